"""The event loop and the signals of a command that runs for a while."""

import asyncio
import gc
import os
import signal
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

import uvloop

from slotwise.service.ports import raise_file_limit

PARENT_VARIABLE = "SLOTWISE_EXIT_WITH"
"""The demo sets it to its own pid, so that even a SIGKILL of the demo leaves nothing running."""

_Result = TypeVar("_Result")


def run(work: Coroutine[Any, Any, _Result]) -> _Result:
    raise_file_limit()
    # A full collection stalls every request, so what was imported is kept out of them.
    gc.freeze()
    gc.set_threshold(10_000, 10, 10)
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
