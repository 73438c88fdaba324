"""The event loop and the signals of a command that runs for a while."""

import asyncio
import gc
import logging
import os
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any, Generic, TypeVar

import uvloop

from slotwise.daemon.logs import fields
from slotwise.daemon.ports import raise_file_limit
from slotwise.daemon.tasks import background
from slotwise.errors import SlotwiseError
from slotwise_cli import early_hangups

log = logging.getLogger(__name__)

PARENT_VARIABLE = "SLOTWISE_EXIT_WITH"
"""The demo sets it to its own pid, so that even a SIGKILL of the demo leaves nothing running."""

_Result = TypeVar("_Result")


def run(work: Coroutine[Any, Any, _Result]) -> _Result:
    raise_file_limit()
    # A full collection stalls every request, so what was imported is kept out of them.
    gc.freeze()
    return uvloop.run(work)


def on_interrupt(handler: Callable[[], object]) -> None:
    """Calls `handler` at each SIGINT or SIGTERM."""
    loop = asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, handler)

    def check_parent(parent: str) -> None:
        if str(os.getppid()) != parent:
            handler()
        loop.call_later(0.5, check_parent, parent)

    if parent := os.environ.get(PARENT_VARIABLE):
        check_parent(parent)


class Reloader(Generic[_Result]):
    """One reload at a time, whoever asks for it. One asked for during the start waits for it."""

    def __init__(self, reload: Callable[[], Awaitable[_Result]]) -> None:
        self._reload, self._turn = reload, asyncio.Lock()
        self._wanted, self._has_started = asyncio.Event(), asyncio.Event()

    async def now(self, instead: Callable[[], Awaitable[_Result]] | None = None) -> _Result:
        """It may run another kind of reload `instead`. Raises SlotwiseError, which is logged."""
        await self._has_started.wait()
        async with self._turn:
            try:
                return await (instead or self._reload)()
            except SlotwiseError as error:
                extra = fields(event="not_reloaded")
                log.error("not reloaded, so nothing changes: %s", error, extra=extra)
                raise

    def soon(self) -> None:
        self._wanted.set()

    async def keep_reloading(self) -> None:
        self._has_started.set()
        while await self._wanted.wait():
            self._wanted.clear()
            with suppress(SlotwiseError):
                await self.now()


@asynccontextmanager
async def on_hangup(reloader: Reloader[Any]) -> AsyncIterator[None]:
    """Reloads at each SIGHUP, also for one that came while the program was starting."""
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reloader.soon)
    if early_hangups:
        reloader.soon()
    async with background(reloader.keep_reloading()):
        yield
