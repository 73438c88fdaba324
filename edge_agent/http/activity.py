"""Whether anyone is using a long-lived connection: a tunnel, or a page's event feed."""

import re
from collections.abc import Callable
from time import monotonic

from edge_agent.http.websocket import GOING_AWAY, Frames, Messages
from edge_agent.transport.silence import Silence

_HEARTBEAT_BYTES = 64
_HEARTBEAT_GAP = 5.0
# It is a mere mark, or an event stream's comment, or it says what it is.
_HEARTBEAT = re.compile(
    rb'(?is)\A\s*(?:.?\s*\Z|:)|(?:\A|[":\0]\s*)(?:ping|pong|heart-?beat|keep-?alive)\b(?! [a-z])'
)


class _Speaker:
    """One direction. A message that is taken for a heartbeat may be lost, so doubt goes its way."""

    def __init__(self, websocket: bool) -> None:
        self.frames, self._messages = Frames(), Messages() if websocket else None
        self._heard_at = monotonic()
        self._last, self._repeats = b"", 0

    def speaks(self, piece: bytes) -> bool:
        said = [piece] if self._messages is None else self.frames.feed(piece)
        if not said:
            return self.frames.closed
        now = monotonic()
        gap, self._heard_at = now - self._heard_at, now
        text = self._read(said[0]) if gap >= _HEARTBEAT_GAP and len(said) == 1 else None
        if text is None:
            self._repeats = 0
            if self._messages is not None:
                self._messages.skip()
            return True
        self._last, self._repeats = text, self._repeats + 1 if text == self._last else 1
        return self._repeats < 3 and not _HEARTBEAT.search(text)

    def _read(self, said: bytes) -> bytes | None:
        if self._messages is None:
            return said if len(said) <= _HEARTBEAT_BYTES else None
        return self._messages.read(said, _HEARTBEAT_BYTES) if said else None


class Activity:
    """Says when it falls silent, and when it speaks again. Pings and heartbeats are silence."""

    def __init__(
        self,
        *,
        websocket: bool,
        seconds: float,
        on_change: Callable[[bool], None],
        clock: Callable[[], float] = monotonic,
    ) -> None:
        self.websocket = websocket
        self._speakers = _Speaker(websocket), _Speaker(websocket)  # the client, and the service
        self._silence = Silence(seconds, on_change, clock)

    @property
    def said_goodbye(self) -> bool:
        return any(each.frames.closed for each in self._speakers)

    def goodbye(self) -> bytes:
        """What tells the client that the service is going away, if anything can."""
        frames = self._speakers[1].frames
        return GOING_AWAY * (self.websocket and frames.between_frames and not frames.closed)

    def hear(self, piece: bytes, *, from_service: bool) -> None:
        if self._speakers[from_service].speaks(piece):
            self._silence.hear()

    def close(self) -> None:
        self._silence.close()
