"""Sharing the event loop: background tasks, waits, and long work in short steps."""

import asyncio
import logging
from collections.abc import AsyncIterator, Coroutine, Iterable
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

log = logging.getLogger(__name__)

_Item = TypeVar("_Item")
_ITEMS_A_STEP = 100


def log_failure(task: "asyncio.Task[Any]") -> None:
    """A done callback, so that no task dies unseen."""
    if not task.cancelled() and (error := task.exception()) is not None:
        log.error("a background task failed", exc_info=error)


@asynccontextmanager
async def background(*work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    tasks = [asyncio.create_task(coroutine) for coroutine in work]
    for task in tasks:
        task.add_done_callback(log_failure)
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def wait_for(event: asyncio.Event, seconds: float) -> bool:
    """Whether the event is set within this time."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()


async def paced(items: Iterable[_Item]) -> AsyncIterator[_Item]:
    """The items, with a pass of the loop after each hundred, so that no long list stalls it."""
    for count, item in enumerate(items, 1):
        yield item
        if count % _ITEMS_A_STEP == 0:
            await asyncio.sleep(0)
