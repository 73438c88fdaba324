"""Copies bytes both ways between two sockets, with their back-pressure, half closes and resets."""

import asyncio
import socket
from collections.abc import Callable
from typing import cast

from edge_agent.transport.silence import Silence
from edge_agent.transport.sockets import SocketTransport, reset_at_close


class End(asyncio.Protocol):
    def __init__(self, splice: "Splice") -> None:
        self._splice = splice
        self.transport: SocketTransport
        self.other: End
        self.edit: Callable[[bytes], bytes] | None = None
        """Changes what it sends. To raise ValueError is to cut the connection."""
        self.has_spoken = self.has_closed = False
        self.error: Exception | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(SocketTransport, transport)

    def data_received(self, data: bytes) -> None:
        self.has_spoken = True
        if self.edit is not None:
            try:
                data = self.edit(data)
            except ValueError as error:
                self.transport.abort(error)
                return
        self.other.transport.write(data)
        if (silence := self._splice.silence) is not None:
            silence.hear()

    def eof_received(self) -> bool:
        self.has_closed, other = True, self.other
        if other.has_closed or not other.transport.can_write_eof():
            other.transport.close()
        else:
            other.transport.write_eof()
            self._splice.on_half_close(self)
        return True

    def pause_writing(self) -> None:
        self.other.transport.pause_reading()

    def resume_writing(self) -> None:
        self.other.transport.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self.error = exc
        self._splice.lose(self)


class Splice:
    def __init__(self, client: socket.socket, server: socket.socket) -> None:
        self.client, self.server = End(self), End(self)
        self.client.other, self.server.other = self.server, self.client
        self.silence: Silence | None = None
        """It hears every byte."""
        self.on_half_close: Callable[[End], None] = _ignore
        """For the first of the two."""
        self.on_over: Callable[[], None] = _ignore
        self._open = {self.client, self.server}
        SocketTransport(client, self.client)
        SocketTransport(server, self.server)

    def cut(self) -> None:
        """Both ends are reset."""
        for end in self._open:
            reset_at_close(end.transport.get_extra_info("socket"))
        for end in list(self._open):
            end.transport.abort()

    def let_be(self) -> None:
        """It tells nobody any more, and goes on for as long as its ends do."""
        self.on_half_close = self.on_over = _ignore
        if self.silence is not None:
            self.silence.close()

    def lose(self, end: End) -> None:
        self._open.remove(end)
        if not self._open:
            on_over = self.on_over
            self.let_be()
            on_over()
        elif end.error is not None:
            self.cut()
        else:
            end.other.transport.close()


def _ignore(*_: object) -> None:
    pass
