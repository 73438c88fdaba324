"""Follows the frames of a WebSocket as its bytes pass, and changes none of them."""

from typing import Final

GOING_AWAY: Final = b"\x88\x02\x03\xe9"
"""A server's close frame with the code 1001."""

_CLOSE = 8


class Frames:
    """One direction."""

    def __init__(self) -> None:
        self.closed = False
        self._header = b""
        self._left = 0
        self._is_data = False

    @property
    def between_frames(self) -> bool:
        return not (self._header or self._left)

    def feed(self, piece: bytes) -> int:
        """How many of its bytes belong to messages, and not to pings and the like."""
        data, at, said = self._header + piece, 0, 0
        self._header = b""
        while at < len(data):
            if self._left:
                step = min(self._left, len(data) - at)
                self._left -= step
                said += step * self._is_data
            elif not (step := self._begin_frame(data[at : at + 14])):
                self._header = data[at:]
                break
            at += step
        return said

    def _begin_frame(self, header: bytes) -> int:
        """The size of its header, or 0 if more must come."""
        if len(header) < 2:
            return 0
        opcode, length = header[0] & 15, header[1] & 127
        extended = {126: 2, 127: 8}.get(length, 0)
        size = 2 + extended + 4 * (header[1] >> 7)
        if len(header) < size:
            return 0
        self._left = int.from_bytes(header[2 : 2 + extended]) if extended else length
        self._is_data = opcode < _CLOSE
        self.closed = self.closed or opcode == _CLOSE
        return size
