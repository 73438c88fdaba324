"""Whether anyone is using a long-lived connection: a tunnel, or a page's event feed."""

import asyncio
from collections.abc import Callable
from time import monotonic

from edge_agent.http.websocket import GOING_AWAY, Frames

_HEARTBEAT_BYTES = 64
_HEARTBEAT_GAP = 5.0


class Activity:
    """Says when it falls silent, and when it speaks again. Pings and heartbeats are silence."""

    def __init__(
        self, *, websocket: bool, seconds: float, on_change: Callable[[bool], None]
    ) -> None:
        self.websocket = websocket
        self._seconds, self._on_change = seconds, on_change
        self._frames = (Frames(), Frames())  # from the client, and from the service
        self._spoke_at = monotonic()
        self._heard_at = [self._spoke_at] * 2
        self._timer: asyncio.TimerHandle | None = None
        self._look()

    @property
    def said_goodbye(self) -> bool:
        return any(frames.closed for frames in self._frames)

    def goodbye(self) -> bytes:
        """What tells the client that the service is going away, if anything can."""
        frames = self._frames[1]
        return GOING_AWAY * (self.websocket and frames.between_frames and not frames.closed)

    def hear(self, piece: bytes, *, from_service: bool) -> None:
        frames = self._frames[from_service]
        said = frames.feed(piece) if self.websocket else len(piece)
        if not (said or frames.closed):
            return
        now = monotonic()
        gap, self._heard_at[from_service] = now - self._heard_at[from_service], now
        if said > _HEARTBEAT_BYTES or gap < _HEARTBEAT_GAP or frames.closed:
            self._spoke_at = now
            if self._timer is None:
                self._look()
                self._on_change(False)

    def close(self) -> None:
        self._on_change = lambda _: None
        if self._timer is not None:
            self._timer.cancel()

    def _look(self) -> None:
        if (left := self._spoke_at + self._seconds - monotonic()) > 0:
            self._timer = asyncio.get_running_loop().call_later(left + 0.001, self._look)
        else:
            self._timer = None
            self._on_change(True)
