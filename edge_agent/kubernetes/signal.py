"""A wake-up for any number of waiters."""

import asyncio
from collections.abc import AsyncIterator


class Signal:
    def __init__(self) -> None:
        self._next: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def fire(self) -> None:
        self._next.set_result(None)
        self._next = asyncio.get_running_loop().create_future()

    async def turns(self, seconds: float | None = None) -> AsyncIterator[None]:
        """Yields now, and again once it has fired since the last turn began, or after `seconds`."""
        while True:
            upcoming = self._next
            yield
            await asyncio.wait([upcoming], timeout=seconds)
