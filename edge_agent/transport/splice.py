"""Copies bytes both ways between two sockets, with their back-pressure, half closes and resets."""

import asyncio
import socket
from collections.abc import Callable
from typing import Protocol, cast

from edge_agent.transport.backlog import Backlog, backlog_of
from edge_agent.transport.sockets import SocketTransport, reset_at_close

# How long nothing must move before the agent exits: with no backlog, with bytes that the client has
# but has not read, and with bytes that it does not have yet.
_SETTLED_SECONDS, _UNREAD_SECONDS, _UNSENT_SECONDS = 0.1, 2.0, 600.0


class Observer(Protocol):
    def on_data(self, is_from_client: bool, /) -> bool:
        """One end has sent something. Returns whether that may be passed on."""

    def on_server_closed(self) -> None:
        """The server has closed its half, and the client has not."""

    def on_over(self, splice: "Splice") -> None: ...


class End(asyncio.Protocol):
    def __init__(self, splice: "Splice", edit: Callable[[bytes], bytes] | None = None) -> None:
        self._splice, self._edit = splice, edit
        self.transport: SocketTransport
        self.other: End
        self.pieces = 0
        """How many it has sent."""
        self.has_closed = False
        self.error: Exception | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(SocketTransport, transport)

    def data_received(self, data: bytes) -> None:
        self.pieces += 1
        if self._edit is not None:
            try:
                data = self._edit(data)
            except ValueError as error:
                self.transport.abort(error)
                return
        splice = self._splice
        if splice.observer is None or splice.observer.on_data(self is splice.client):
            self.other.transport.write(data)

    def eof_received(self) -> bool:
        self.has_closed, other = True, self.other
        if other.has_closed or not other.transport.can_write_eof():
            other.transport.close()
        else:
            other.transport.write_eof()
            if self is self._splice.server and self._splice.observer is not None:
                self._splice.observer.on_server_closed()
        return True

    def pause_writing(self) -> None:
        self.other.transport.pause_reading()

    def resume_writing(self) -> None:
        self.other.transport.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self.error = exc
        self._splice.lose(self)


class Splice:
    def __init__(
        self,
        client: socket.socket,
        server: socket.socket,
        among: set["Splice"],
        observer: Observer | None = None,
        edit: Callable[[bytes], bytes] | None = None,
    ) -> None:
        """It is `among` those for as long as either end is open.

        `edit` changes what the client sends, or raises ValueError to cut the connection.
        """
        self.client, self.server, self.observer = End(self, edit), End(self), observer
        self.client.other, self.server.other = self.server, self.client
        self._open = {self.client, self.server}
        self._among = among
        among.add(self)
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
        self.observer = None

    def lose(self, end: End) -> None:
        self._open.remove(end)
        if not self._open:
            self._among.discard(self)
            if self.observer is not None:
                self.observer.on_over(self)
        elif end.error is not None:
            self.cut()
        else:
            end.other.transport.close()


async def deliver(splices: set[Splice], patience: float, hurry: asyncio.Event) -> None:
    """Returns when these have passed on all that they were sent, so that the agent may exit.

    It gives up at a `hurry`, after `patience`, or when no client has read anything for long.
    """
    loop, before = asyncio.get_running_loop(), None
    deadline, moved_at = loop.time() + patience, loop.time()
    while splices and not hurry.is_set() and loop.time() < deadline:
        state = [(backlog_of(each.client.transport), each.server.pieces) for each in splices]
        if state != before:
            before, moved_at = state, loop.time()
        if loop.time() > moved_at + max(_patience_for(backlog) for backlog, _ in state):
            break
        await asyncio.sleep(0.02)
    for splice in [each for each in splices if each.client.transport.get_write_buffer_size()]:
        splice.cut()  # so that the client does not take what it has for the whole


def _patience_for(backlog: Backlog) -> float:
    if backlog.unsent:
        return _UNSENT_SECONDS
    return _UNREAD_SECONDS if backlog.unread else _SETTLED_SECONDS
