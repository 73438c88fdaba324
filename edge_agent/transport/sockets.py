"""A transport for the connections that we make or splice, and waiting on a socket that has none.

The loop's own would not do. It throws away what it has not read once a write fails, and that is
just where a server's early refusal is.
"""

import asyncio
import logging
import select
import socket
import ssl
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

log = logging.getLogger(__name__)

_HIGH, _LOW = 64 * 1024, 16 * 1024  # of unsent bytes
_PIECE = 256 * 1024
NOT_YET = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
IN, OUT, ENDED = select.EPOLLIN, select.EPOLLOUT, select.EPOLLRDHUP
BROKEN = select.EPOLLERR | select.EPOLLHUP


class _Poller:
    """Adding a socket to the loop itself takes several system calls, and to this, one."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.epoll = select.epoll()
        self.watchers: dict[int, SocketTransport | Watch] = {}
        self.buffer = memoryview(bytearray(_PIECE))
        loop.add_reader(self.epoll.fileno(), self._on_ready)

    def _on_ready(self) -> None:
        found = [(each, self.watchers.get(each[0])) for each in self.epoll.poll(0, 256)]
        for (descriptor, events), owner in found:
            # An earlier one of this round may have closed it, and its number be in use again.
            if (watcher := self.watchers.get(descriptor)) is not None and watcher is owner:
                try:
                    watcher.on_ready(events)
                except Exception as error:
                    log.exception("a connection failed")
                    watcher.abort(error)


_pollers: WeakKeyDictionary[asyncio.AbstractEventLoop, _Poller] = WeakKeyDictionary()


def poller() -> _Poller:
    """The first call takes a descriptor, so make it before they can run short."""
    loop = asyncio.get_running_loop()
    return _pollers.get(loop) or _pollers.setdefault(loop, _Poller(loop))


class Watch:
    """Calls back once, when a socket has one of these events or is BROKEN. It reads nothing."""

    def __init__(self, own: socket.socket, events: int, then: Callable[[int], object]) -> None:
        self._descriptor, self._then, self._poller = own.fileno(), then, poller()
        self._poller.epoll.register(self._descriptor, events)
        self._poller.watchers[self._descriptor] = self

    def on_ready(self, events: int) -> None:
        self.abort()
        self._then(events)

    def abort(self, error: Exception | None = None) -> None:
        if self._poller.watchers.get(self._descriptor) is self:
            del self._poller.watchers[self._descriptor]
            self._poller.epoll.unregister(self._descriptor)


class SocketTransport(asyncio.Transport):
    """Unlike the loop's own, it tells of its close within the call that closes it."""

    def __init__(self, own: socket.socket, protocol: asyncio.Protocol) -> None:
        self._socket, self._descriptor, self._protocol = own, own.fileno(), protocol
        self._poller, self._watched = poller(), 0
        self._unsent = bytearray()
        self._reading = True
        self._full = self._closing = self._half_closing = self._has_read_all = False
        self._write_error: OSError | None = None
        with suppress(OSError):  # a Unix socket has no such delay
            own.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        protocol.connection_made(self)
        self._watch()

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._socket if name == "socket" else default

    def is_closing(self) -> bool:
        return self._closing

    def get_write_buffer_size(self) -> int:
        return len(self._unsent)

    def pause_reading(self) -> None:
        self._reading = False
        self._watch()

    def resume_reading(self) -> None:
        self._reading = not (self._has_read_all or self._closing)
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
        if self._unsent and events & ~IN:
            del self._unsent[: self._send(self._unsent)]
            self._after_sending()
            if self._full and len(self._unsent) < _LOW and not (self._write_error or self._closing):
                self._full = False
                self._protocol.resume_writing()
        if self._reading and events & ~OUT:
            self._read()
        elif self._has_read_all and events & BROKEN:
            self.abort(ConnectionResetError("the connection was lost"))

    def _read(self) -> None:
        buffer = self._poller.buffer
        try:
            size = self._socket.recv_into(buffer)
        except NOT_YET:
            return
        except OSError as error:
            self.abort(error)
            return
        if size:
            self._protocol.data_received(buffer[:size].tobytes())
            return
        self._reading, self._has_read_all = False, True
        if self._write_error is None and self._protocol.eof_received():
            self._watch()
        else:  # we do not wait to send what nobody is going to read
            self.abort(self._write_error)

    def _send(self, data: bytes | bytearray | memoryview) -> int:
        """How much of it is dealt with. After a failure, reading goes on."""
        try:
            return self._socket.send(data)
        except NOT_YET:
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
        wanted, own = IN * self._reading | OUT * bool(self._unsent), self._poller
        if self._has_read_all and not (self._closing or self._half_closing):
            wanted |= BROKEN
        if wanted == self._watched or self._descriptor < 0:
            return
        if not self._watched:
            own.epoll.register(self._descriptor, wanted)
            own.watchers[self._descriptor] = self
        elif wanted:
            own.epoll.modify(self._descriptor, wanted)
        else:
            own.epoll.unregister(self._descriptor)
            del own.watchers[self._descriptor]
        self._watched = wanted


def keep_alive(own: socket.socket | None, idle: int = 30, gap: int = 5, *, on: bool = True) -> None:
    """With no heartbeat of ours, the kernel finds a dead connection, and keeps a NAT's entry."""
    with suppress(OSError):
        if own is not None:
            own.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, on)
            own.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, idle)
            own.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, gap)


def reset_at_close(own: socket.socket | None, reset: bool = True) -> None:
    """So that the other end does not take what it has got for the whole."""
    with suppress(OSError):
        if own is not None:
            own.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))


async def ready(own: socket.socket, events: int, seconds: float | None = None) -> bool:
    """Whether it has one of these events, or is BROKEN, within this time."""
    loop = asyncio.get_running_loop()
    outcome: asyncio.Future[bool] = loop.create_future()

    def tell(found: int) -> None:
        if not outcome.done():
            outcome.set_result(bool(found))

    watch = Watch(own, events, tell)
    timer = None if seconds is None else loop.call_later(seconds, tell, 0)
    try:
        return await outcome
    finally:
        watch.abort()
        if timer is not None:
            timer.cancel()


async def receive(own: socket.socket, most: int, flags: int = 0) -> bytes:
    """Nothing at the end. Raises OSError."""
    while True:
        try:
            return own.recv(most, flags)
        except NOT_YET:
            await ready(own, IN)


async def send_all(own: socket.socket, data: bytes) -> None:
    """Raises OSError."""
    left = memoryview(data)
    while left:
        try:
            left = left[own.send(left) :]
        except NOT_YET:
            await ready(own, OUT)


async def shake_hands(own: ssl.SSLSocket, seconds: float) -> ssl.SSLSocket:
    """Raises OSError, and then it is closed."""
    try:
        async with asyncio.timeout(seconds):
            while True:
                try:
                    own.do_handshake()
                    return own
                except (ssl.SSLWantReadError, ssl.SSLWantWriteError) as wish:
                    await ready(own, IN if wish.errno == ssl.SSL_ERROR_WANT_READ else OUT)
    except BaseException:
        own.close()
        raise
