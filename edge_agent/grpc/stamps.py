"""Adds to each call, as one more header, what grpcio would not tell us of it.

It hides a call's authority and its compression, and behind our gate it cannot know the client.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import quote, unquote

import hpack

from edge_agent.transport.mismatch import PREFACE

HEADER = "slotwise-stamp"
LONGEST_HEADERS = 256 * 1024

# RFC 9113, sections 4.1 and 6.2.
_FRAME_HEAD = 9
_HEADERS, _CONTINUATION = 1, 9
_END_HEADERS, _PADDED, _PRIORITY = 0x04, 0x08, 0x20


class Stamp(NamedTuple):
    address: str
    """The client's."""
    service: str
    """Whose own port it came to, if any's."""
    authority: str
    encoding: str


@lru_cache(256)
def read(text: str) -> Stamp:
    return Stamp(*map(unquote, text.split(",")))


@lru_cache(256)
def _field(address: str, service: str, authority: bytes, encoding: bytes) -> bytes:
    """It leaves the connection's table of headers as it is."""
    text = ",".join(map(quote, (address.encode(), service.encode(), authority, encoding)))
    return hpack.Encoder().encode([hpack.NeverIndexedHeaderTuple(HEADER, text)], huffman=False)


class Stamper:
    """For what one client sends."""

    def __init__(self, address: str, service: Callable[[], str]) -> None:
        self._address, self._service = address, service
        self._decoder = hpack.Decoder(LONGEST_HEADERS)
        self._to_pass = len(PREFACE)  # the rest of a frame that is of no interest
        self._unread = self._block = b""

    def feed(self, data: bytes) -> bytes:
        """What is to be passed on. Raises ValueError."""
        data, pieces, passed = self._unread + data, list[bytes](), 0
        at = min(self._to_pass, len(data))
        self._to_pass -= at
        while at + _FRAME_HEAD <= len(data):
            end = at + _FRAME_HEAD + int.from_bytes(data[at : at + 3])
            if data[at + 3] not in (_HEADERS, _CONTINUATION):
                self._to_pass, at = max(end - len(data), 0), min(end, len(data))
            elif end - at + len(self._block) > LONGEST_HEADERS:
                raise ValueError("its headers are too large")
            elif end > len(data):
                break
            else:
                pieces += data[passed:at], self._stamped(data[at:end])
                passed = at = end
        self._unread = data[at:]
        return b"".join([*pieces, data[passed:at]])

    def _stamped(self, frame: bytes) -> bytes:
        """The last frame of a block is followed by one more, which has the stamp."""
        flags, block = frame[4], frame[_FRAME_HEAD:]
        if frame[3] == _HEADERS:
            if flags & _PADDED and block:
                block = block[1 : len(block) - block[0]]
            block = block[5:] if flags & _PRIORITY else block
        self._block += block
        if not flags & _END_HEADERS:
            return frame
        try:
            headers = dict(self._decoder.decode(self._block, raw=True))
        except hpack.HPACKError as error:
            raise ValueError("its headers cannot be read") from error
        self._block = b""
        authority, encoding = headers.get(b":authority", b""), headers.get(b"grpc-encoding", b"")
        field = _field(self._address, self._service(), authority[:300], encoding[:30])
        head = len(field).to_bytes(3) + bytes((_CONTINUATION, _END_HEADERS)) + frame[5:_FRAME_HEAD]
        return b"".join((frame[:4], bytes((flags & ~_END_HEADERS,)), frame[5:], head, field))
