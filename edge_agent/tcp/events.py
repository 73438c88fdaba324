"""Wyoming's events. Each is a line of JSON, and then as many bytes as that line announces."""

import json
import socket
from typing import Any

from edge_agent.transport.waiting import receive

_PIECE, _LONGEST_LINE, _LONGEST = 4096, 64 * 1024, 4 << 20


def event(kind: str, **data: str) -> bytes:
    return json.dumps({"type": kind, "data": data}).encode() + b"\n"


class Reader:
    """Its methods raise OSError at the connection's end, and ValueError if it is not Wyoming."""

    def __init__(self, own: socket.socket) -> None:
        self._socket = own
        self.unread = b""
        self._length = 0

    async def next_type(self) -> str:
        """The event stays `unread`."""
        while self.unread[:1] in b"{" and b"\n" not in self.unread:
            if len(self.unread) > _LONGEST_LINE:  # which no client or server reads either
                break
            await self._read(_PIECE)
        line = self.unread.partition(b"\n")[0]
        try:
            head: Any = json.loads(line)
            lengths = [int(head.get(key) or 0) for key in ("data_length", "payload_length")]
            self._length = len(line) + 1 + sum(max(length, 0) for length in lengths)
            return str(head["type"])
        except (AttributeError, KeyError, OverflowError, RecursionError, TypeError, ValueError):
            raise ValueError("it does not speak Wyoming") from None

    async def take(self, most: int = _LONGEST) -> bytes:
        """The whole of the event whose type was last asked for."""
        if self._length > most:
            raise ValueError("its event is too large")
        while len(self.unread) < self._length:
            await self._read(self._length - len(self.unread))
        taken, self.unread = self.unread[: self._length], self.unread[self._length :]
        return taken

    async def _read(self, most: int) -> None:
        if not (piece := await receive(self._socket, most)):
            raise ConnectionError("it closed the connection")
        self.unread += piece
