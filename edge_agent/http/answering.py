"""Answers that are given by a coroutine, and not by a relay."""

import asyncio
from collections.abc import Coroutine
from typing import Any

from edge_agent.http.exchange import Exchange
from edge_agent.http.replies import Reply, error_reply
from slotwise.daemon.tasks import log_failure
from slotwise.refusals import Refusal

Answer = Coroutine[Any, Any, Reply | None]
"""It returns the reply, or None if it has answered otherwise. It may raise Refusal."""


class Answering:
    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[None]] = set()

    def start(self, exchange: Exchange, answer: Answer) -> asyncio.Task[None]:
        """Unless it is cancelled, it runs to its end even if the client leaves."""
        self._tasks.add(task := asyncio.create_task(_give(exchange, answer)))
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(log_failure)
        task.add_done_callback(lambda _: answer.close())  # it may never have begun
        return task

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)


async def _give(exchange: Exchange, answer: Answer) -> None:
    try:
        if (reply := await answer) is not None:
            exchange.reply(reply)
    except Refusal as refusal:
        exchange.reply(error_reply(refusal))
    except BaseException:
        exchange.break_off()
        raise
