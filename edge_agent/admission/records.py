"""What is kept of a request for the operator: who sent it, how it ended, and perhaps its bodies."""

import asyncio
from collections import deque
from dataclasses import dataclass
from time import monotonic
from typing import Final

from slotwise.sharing.affinity import Client
from slotwise.sharing.leases import LeaseState

RECENT: Final = 300
LONGEST_CAPTURE: Final = 3600.0
KEPT_AFTER_CAPTURE: Final = 600.0
_MOST_OF_A_BODY, _MOST_IN_ALL = 256 * 1024, 32 << 20
_PAST_THE_CUT = 4096  # kept too, so that a key which lies across the cut can still be hidden


@dataclass(slots=True, eq=False, repr=False)
class Record:
    state: LeaseState
    sender: Client | None = None
    """None for a request that entered at a peer."""
    method: bytes = b""
    target: bytes = b""
    tokens: tuple[int, int] | None = None
    """Those of the prompt and of the completion, if its answer counts them."""
    outcome: str = ""
    why: str = ""
    status: int = 0
    ended_at: float = 0.0
    wait: float = 0.0


class Body:
    """The beginning of one."""

    def __init__(self) -> None:
        self.data, self.size, self.encoding = bytearray(), 0, ""

    @property
    def excess(self) -> int:
        """How much of its end must not be shown."""
        return _PAST_THE_CUT if self.size > len(self.data) else 0


class Captures:
    """Bodies are kept only while the operator asks for that, and are deleted soon after."""

    def __init__(self) -> None:
        self.until = 0.0
        """When the capture that is on will end, or else 0."""
        self.bodies: dict[Record, tuple[Body, Body]] = {}
        """Each request's and its answer's, the oldest first."""
        self._size = 0
        self._timer: asyncio.TimerHandle | None = None

    def begin(self, seconds: float) -> None:
        """With 0 it ends, and what was kept is deleted at once."""
        if self._timer is not None:
            self._timer.cancel()
        self.until = monotonic() + seconds if seconds else 0.0
        if seconds:
            self._timer = asyncio.get_running_loop().call_later(seconds, self._end)
        else:
            self.bodies, self._size = {}, 0

    def _end(self) -> None:
        self.until = 0.0
        self._timer = asyncio.get_running_loop().call_later(KEPT_AFTER_CAPTURE, self.begin, 0)

    def open(self, record: Record) -> tuple[Body, Body]:
        self._drop(record)  # it may have been sent once before
        self.bodies[record] = bodies = Body(), Body()
        self._make_room()
        return bodies

    def add(self, record: Record, body: Body, piece: bytes) -> None:
        if body in self.bodies.get(record, ()):
            kept = piece[: _MOST_OF_A_BODY + _PAST_THE_CUT - len(body.data)]
            body.data += kept
            body.size += len(piece)
            self._size += len(kept)
            self._make_room()

    def _make_room(self) -> None:
        while self._size > _MOST_IN_ALL or len(self.bodies) > RECENT:
            self._drop(next(iter(self.bodies)))

    def _drop(self, record: Record) -> None:
        self._size -= sum(len(body.data) for body in self.bodies.pop(record, ()))


Recent = deque[Record]
