"""An emulated service's side of a request."""

import asyncio
from contextlib import suppress
from urllib.parse import parse_qs

from edge_agent.admission.carrier import Emulator
from edge_agent.http.exchange import Exchange, Handler
from edge_agent.http.messages import AnswerHead
from edge_agent.http.relay import Owner
from edge_agent.http.replies import HttpError, json_reply
from edge_agent.transport.ending import Ending


def asked_seconds(target: bytes) -> float | None:
    if b"seconds=" not in target:
        return None
    query = parse_qs(target.partition(b"?")[2].decode(errors="replace"), keep_blank_values=True)
    if "seconds" not in query:
        return None
    with suppress(ValueError):
        if 0 <= (seconds := float(query["seconds"][0])) <= 1e6:
            return seconds
    raise HttpError(400, "bad_seconds", "seconds must be a number from 0 to 1000000")


class Emulation(Handler):
    """Stands where a Relay would."""

    def __init__(self, exchange: Exchange, emulator: Emulator, owner: Owner) -> None:
        self._exchange, self._emulator, self._owner = exchange, emulator, owner
        self._task: asyncio.Task[None] | None = None
        self._seconds: float | None = None

    def start(self, target: bytes) -> None:
        with suppress(HttpError):  # it was checked, unless a reload has changed the service since
            self._seconds = asked_seconds(target)
        self._exchange.handler = self
        self._exchange.ask_for_body()
        self.on_body()

    def cancel(self) -> None:
        if self._task is not None:
            self._task.cancel()

    def on_body(self) -> None:
        if (body := self._exchange.body) is not None:
            body.clear()
        if self._task is None and (body is None or body.complete or self._exchange.head.upgrade):
            self._task = asyncio.create_task(self._deliver())

    async def _deliver(self) -> None:
        seconds, self._task = await self._emulator.deliver(self._seconds), None
        reply = json_reply({"service": self._emulator.name, "seconds": seconds})
        self._exchange.begin_reply(reply.plus(self._owner.on_head(AnswerHead(200, b"", {}, b""))))
        self._owner.on_ending(Ending.WHOLE, "")

    def is_work(self) -> bool:
        return True

    def on_gone(self) -> None:
        self.cancel()
        self._owner.on_ending(Ending.LEFT, "")
