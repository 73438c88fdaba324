"""Follows the frames of a WebSocket as its bytes pass, and changes none of them."""

import zlib
from itertools import cycle
from operator import xor
from typing import Final

GOING_AWAY: Final = b"\x88\x02\x03\xe9"
"""A server's close frame with the code 1001."""

_CLOSE = 8
_FINAL, _COMPRESSED, _MASKED = 0x80, 0x40, 0x80
_FLUSH = b"\0\0\xff\xff"  # RFC 7692 leaves it off each message


class Frames:
    """One direction."""

    def __init__(self) -> None:
        self.closed = False
        self._begun = b""
        self._left = 0
        self._is_data = False

    @property
    def between_frames(self) -> bool:
        return not (self._begun or self._left)

    def feed(self, piece: bytes) -> list[bytes]:
        """Each short message, as its frame, and an empty item for each piece of any other."""
        data, at, said = self._begun + piece, 0, []
        self._begun = b""
        while at < len(data):
            if self._left:
                step = min(self._left, len(data) - at)
                self._left -= step
                said += [b""] * self._is_data
            elif not (step := self._begin_frame(data, at)):
                self._begun = data[at:]
                break
            elif self._is_data and not self._left:
                said.append(data[at : at + step] if data[at] & _FINAL and data[at] & 15 else b"")
            at += step
        return said

    def _begin_frame(self, data: bytes, at: int) -> int:
        """The size of a short frame, or of another's header; or 0 if more must come."""
        if len(data) < at + 2:
            return 0
        opcode, length = data[at] & 15, data[at + 1] & 127
        extended = {126: 2, 127: 8}.get(length, 0)
        size = 2 + (extended or length) + 4 * (data[at + 1] >> 7)
        if len(data) < at + size:
            return 0
        self._left = int.from_bytes(data[at + 2 : at + 2 + extended])
        self._is_data = opcode < _CLOSE and (self._left > 0 or not extended)
        self.closed = self.closed or opcode == _CLOSE
        return size


class Messages:
    """Reads the short messages of one direction, compressed or not."""

    def __init__(self) -> None:
        self._inflater: zlib._Decompress | None = None

    def skip(self) -> None:
        """One was not read. What later ones copy from it or from earlier ones reads as NULs."""
        self._inflater = None

    def read(self, frame: bytes, most: int) -> bytes | None:
        """None if it is longer than `most`."""
        payload = frame[2:]
        if frame[1] & _MASKED:
            payload = bytes(map(xor, frame[6:], cycle(frame[2:6])))
        if frame[0] & _COMPRESSED:
            self._inflater = self._inflater or zlib.decompressobj(-zlib.MAX_WBITS, bytes(1 << 15))
            try:
                payload = self._inflater.decompress(payload + _FLUSH, most + 1)
            except zlib.error:
                return None
            if self._inflater.eof:
                self.skip()
        return payload if len(payload) <= most else None
