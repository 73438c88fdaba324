"""A transport for the connections that we make.

The loop's own would not do. It throws away what it has not read once a write fails, and that is
just where a server's early refusal is.
"""

import asyncio
import logging
import select
import socket
import ssl
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

log = logging.getLogger(__name__)

_HIGH, _LOW = 64 * 1024, 16 * 1024  # of unsent bytes
_PIECE = 256 * 1024
_NOT_YET = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_IN, _OUT = select.EPOLLIN, select.EPOLLOUT


class _Poller:
    """Adding a socket to the loop itself takes several system calls, and to this, one."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.epoll = select.epoll()
        self.transports: dict[int, SocketTransport] = {}
        self.buffer = memoryview(bytearray(_PIECE))
        loop.add_reader(self.epoll.fileno(), self._on_ready)

    def _on_ready(self) -> None:
        for descriptor, events in self.epoll.poll(0, 256):
            if (transport := self.transports.get(descriptor)) is not None:
                try:
                    transport.on_ready(events)
                except Exception as error:
                    log.exception("a connection failed")
                    transport.abort(error)


_pollers: WeakKeyDictionary[asyncio.AbstractEventLoop, _Poller] = WeakKeyDictionary()


def poller() -> _Poller:
    """The first call takes a descriptor, so make it before they can run short."""
    loop = asyncio.get_running_loop()
    return _pollers.get(loop) or _pollers.setdefault(loop, _Poller(loop))


class SocketTransport(asyncio.Transport):
    """Unlike the loop's own, it tells of its close within the call that closes it."""

    def __init__(self, own: socket.socket, protocol: asyncio.Protocol) -> None:
        self._socket, self._descriptor, self._protocol = own, own.fileno(), protocol
        self._poller, self._watched = poller(), 0
        self._unsent = bytearray()
        self._reading = True
        self._full = self._closing = self._half_closing = False
        self._write_error: OSError | None = None
        own.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        protocol.connection_made(self)
        self._watch()

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._socket if name == "socket" else default

    def is_closing(self) -> bool:
        return self._closing

    def pause_reading(self) -> None:
        self._reading = False
        self._watch()

    def resume_reading(self) -> None:
        self._reading = True
        self._watch()

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if self._write_error is None:
            sent = 0 if self._unsent else self._send(data)
            if sent < len(data):
                self._unsent += memoryview(data)[sent:]
                self._watch()
        if not self._full and (len(self._unsent) > _HIGH or self._write_error):
            self._full = True
            self._protocol.pause_writing()

    def can_write_eof(self) -> bool:
        return not isinstance(self._socket, ssl.SSLSocket)

    def write_eof(self) -> None:
        self._half_closing = True
        self._after_sending()

    def close(self) -> None:
        self._closing, self._reading = True, False
        self._after_sending()

    def abort(self, error: Exception | None = None) -> None:
        if self._descriptor >= 0:
            self._closing, self._reading = True, False
            self._unsent.clear()
            self._watch()
            self._socket.close()
            protocol, self._descriptor = self._protocol, -1
            del self._protocol  # it refers back to us, and so would wait for a collection
            protocol.connection_lost(error)

    def on_ready(self, events: int) -> None:
        if self._unsent and events & ~_IN:
            del self._unsent[: self._send(self._unsent)]
            self._after_sending()
            if self._full and len(self._unsent) < _LOW and not (self._write_error or self._closing):
                self._full = False
                self._protocol.resume_writing()
        if self._reading and events & ~_OUT:
            self._read()

    def _read(self) -> None:
        buffer = self._poller.buffer
        try:
            size = self._socket.recv_into(buffer)
        except _NOT_YET:
            return
        except OSError as error:
            self.abort(error)
            return
        if size:
            self._protocol.data_received(buffer[:size].tobytes())
        else:  # we do not wait to send what nobody is going to read
            self.abort(self._write_error)

    def _send(self, data: bytes | bytearray | memoryview) -> int:
        """How much of it is dealt with. After a failure, reading goes on."""
        try:
            return self._socket.send(data)
        except _NOT_YET:
            return 0
        except OSError as error:
            self._write_error = error
            return len(data)

    def _after_sending(self) -> None:
        if self._closing and not self._unsent:
            if isinstance(self._socket, ssl.SSLSocket):
                with suppress(OSError, ValueError):
                    self._socket.unwrap()  # says goodbye, and does not wait for the reply
            self.abort()
            return
        if self._half_closing and not self._unsent:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_WR)
        self._watch()

    def _watch(self) -> None:
        """One that wants nothing is taken out, or a hang-up would be reported without end."""
        wanted, own = _IN * self._reading | _OUT * bool(self._unsent), self._poller
        if wanted == self._watched or self._descriptor < 0:
            return
        if not self._watched:
            own.epoll.register(self._descriptor, wanted)
            own.transports[self._descriptor] = self
        elif wanted:
            own.epoll.modify(self._descriptor, wanted)
        else:
            own.epoll.unregister(self._descriptor)
            del own.transports[self._descriptor]
        self._watched = wanted


def keep_alive(own: socket.socket | None) -> None:
    """With no heartbeat of ours, the kernel finds a dead connection, and keeps a NAT's entry."""
    with suppress(OSError):
        if own is not None:
            own.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            own.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 30)
            own.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 5)
