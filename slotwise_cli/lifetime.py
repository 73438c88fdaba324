"""The event loop and the signals of a command that runs for a while."""

import asyncio
import gc
import logging
import os
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import Any, TypeVar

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


@asynccontextmanager
async def on_hangup(reload: Callable[[], Awaitable[None]]) -> AsyncIterator[None]:
    """Calls `reload` at each SIGHUP, also for one that came while the program was starting."""
    hung_up = asyncio.Event()

    async def keep_reloading() -> None:
        while await hung_up.wait():
            hung_up.clear()
            try:
                await reload()
            except SlotwiseError as error:
                extra = fields(event="not_reloaded")
                log.error("not reloaded, so nothing changes: %s", error, extra=extra)

    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hung_up.set)
    if early_hangups:
        hung_up.set()
    async with background(keep_reloading()):
        yield
