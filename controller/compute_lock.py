"""Shares the event loop between computing and calls.

Under load, grpc.aio takes about one event from its queue in each pass of the event loop. If the
passes were long, that queue would grow until new calls timed out. So edges compute one at a time,
with enough empty passes between them for reports and queries to come first.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

_PASSES_BETWEEN = 12


async def let_others_run() -> None:
    for _ in range(_PASSES_BETWEEN):
        await asyncio.sleep(0)


class ComputeLock:
    def __init__(self) -> None:
        self._lock, self._wanting = asyncio.Lock(), 0

    @asynccontextmanager
    async def take(self) -> AsyncIterator[None]:
        """Holds the lock for a few milliseconds of computing, and then lets calls be served."""
        self._wanting += 1
        try:
            async with self._lock:
                yield
                await (let_others_run() if self._wanting > 1 else asyncio.sleep(0))
        finally:
            self._wanting -= 1
