"""The stream between two agents: an upgraded HTTP connection with messages in it.

Each message follows its length, in four big-endian bytes.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, Final, TypeVar

from slotwise.errors import InputError
from slotwise.wire.peers import VERSION

FAMILY: Final = b"slotwise-peer/"
PROTOCOL: Final = FAMILY + b"%d" % VERSION

_MOST_AT_ONCE = 100  # jobs in one pass of the event loop
_Result = TypeVar("_Result")


def frame(data: bytes) -> bytes:
    return len(data).to_bytes(4) + data


class Frames:
    def __init__(self, longest: int) -> None:
        self._longest, self._data = longest, bytearray()

    def feed(self, piece: bytes) -> Iterator[bytes]:
        """Raises InputError."""
        data = self._data
        data += piece
        while len(data) >= 4:
            if (length := int.from_bytes(data[:4])) > self._longest:
                raise InputError(f"it sent a message of over {self._longest:,} bytes")
            if len(data) < 4 + length:
                return
            yield bytes(data[4 : 4 + length])
            del data[: 4 + length]


class InOrder:
    """Does one stream's jobs in order. Neither a long one nor a flood of them holds up requests."""

    def __init__(self, on_error: Callable[[str], None]) -> None:
        self._on_error, self._is_busy = on_error, False
        self._jobs: deque[tuple[Callable[[], Any], Callable[[Any], None], bool]] = deque()

    def add(
        self, work: Callable[[], _Result], then: Callable[[_Result], None], *, is_long: bool = False
    ) -> None:
        """Either may raise InputError. Work that `is_long` is done in a thread."""
        self._jobs.append((work, then, is_long))

    def run(self) -> None:
        if not self._is_busy:
            self._go_on()

    def _go_on(self) -> None:
        loop, self._is_busy = asyncio.get_running_loop(), True
        for _ in range(_MOST_AT_ONCE):
            if not self._jobs:
                self._is_busy = False
                return
            work, then, is_long = self._jobs.popleft()
            if is_long:
                done = loop.run_in_executor(None, work)
                self._jobs.appendleft((done.result, then, False))
                done.add_done_callback(lambda _: self._go_on())
                return
            try:
                then(work())
            except InputError as error:
                self._jobs.clear()
                self._on_error(str(error))
        loop.call_soon(self._go_on)
