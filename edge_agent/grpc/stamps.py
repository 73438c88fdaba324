"""Adds to each call, as one more header, what grpcio would not tell us of it.

It hides a call's authority, its compression, and whether more messages follow. And behind our gate
it cannot know the client.
"""

import json
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import hpack

from edge_agent.transport.mismatch import PREFACE

HEADER = "slotwise-stamp"
LONGEST_HEADERS = 256 * 1024
_WANTED = (b":authority", b"grpc-encoding")

# RFC 9113, sections 4.1 and 6.2.
_FRAME_HEAD, _MESSAGE_HEAD = 9, 5
_DATA, _HEADERS, _CONTINUATION = 0, 1, 9
_END_STREAM, _END_HEADERS, _PADDED, _PRIORITY = 0x01, 0x04, 0x08, 0x20


class Stamp(NamedTuple):
    address: str = ""
    """The client's."""
    service: str = ""
    """Whose own port it came to, if any's."""
    authority: str = ""
    encoding: str = ""
    is_single: bool = False
    """It was seen to be one message and no more, which takes a quarter less CPU to relay."""


@lru_cache(256)
def read(text: str) -> Stamp:
    return Stamp(*json.loads(text))


@lru_cache(256)
def _field(stamp: Stamp) -> bytes:
    """It leaves the connection's table of headers as it is."""
    field = hpack.NeverIndexedHeaderTuple(HEADER, json.dumps(stamp))
    return hpack.Encoder().encode([field], huffman=False)


def _frame(stream: bytes, stamp: Stamp) -> bytes:
    field = _field(stamp)
    return len(field).to_bytes(3) + bytes((_CONTINUATION, _END_HEADERS)) + stream + field


def _is_one_last_message(data: bytes, at: int, end: int) -> bool:
    body = at + _FRAME_HEAD + _MESSAGE_HEAD
    is_last = data[at + 3] == _DATA and data[at + 4] == _END_STREAM
    return is_last and body <= len(data) and int.from_bytes(data[body - 4 : body]) == end - body


class Stamper:
    """For what one client sends. The last frame of a call's headers gets one more behind it."""

    def __init__(self, address: str, service: Callable[[], str]) -> None:
        self._address, self._service = address, service
        self._decoder = hpack.Decoder(LONGEST_HEADERS)
        self._to_pass = len(PREFACE)  # the rest of a frame that is of no interest
        self._unread = self._block = b""

    def feed(self, data: bytes) -> bytes:
        """What is to be passed on. Raises ValueError."""
        data, pieces, passed = self._unread + data, list[bytes](), 0
        fresh: dict[bytes, tuple[int, Stamp]] = {}  # streams with no data yet, and their pieces
        at = min(self._to_pass, len(data))
        self._to_pass -= at
        while at + _FRAME_HEAD <= len(data):
            end = at + _FRAME_HEAD + int.from_bytes(data[at : at + 3])
            kind, stream = data[at + 3], data[at + 5 : at + _FRAME_HEAD]
            if kind == _DATA and stream in fresh:
                piece, stamp = fresh.pop(stream)
                if _is_one_last_message(data, at, end):
                    pieces[piece] = _frame(stream, stamp._replace(is_single=True))
            if kind not in (_HEADERS, _CONTINUATION):
                self._to_pass, at = max(end - len(data), 0), min(end, len(data))
                continue
            if end - at + len(self._block) > LONGEST_HEADERS:
                raise ValueError("its headers are too large")
            if end > len(data):
                break
            if whole := self._read_headers(data[at:end]):
                flags = bytes((data[at + 4] & ~_END_HEADERS,))
                pieces += data[passed : at + 4], flags, data[at + 5 : end], _frame(stream, whole)
                fresh[stream], passed = (len(pieces) - 1, whole), end
            at = end
        self._unread = data[at:]
        return b"".join([*pieces, data[passed:at]])

    def _read_headers(self, frame: bytes) -> Stamp | None:
        """None until their last frame."""
        flags, block = frame[4], frame[_FRAME_HEAD:]
        if frame[3] == _HEADERS:
            if flags & _PADDED and block:
                block = block[1 : len(block) - block[0]]
            block = block[5:] if flags & _PRIORITY else block
        self._block += block
        if not flags & _END_HEADERS:
            return None
        try:
            headers = dict(self._decoder.decode(self._block, raw=True))
        except hpack.HPACKError as error:
            raise ValueError("its headers cannot be read") from error
        self._block = b""
        authority, encoding = (headers.get(name, b"")[:300].decode("latin-1") for name in _WANTED)
        return Stamp(self._address, self._service(), authority, encoding)
