"""What the agent's end of any connection does, towards a client or towards a server."""

import asyncio
import logging
from abc import ABC, abstractmethod
from typing import cast
from weakref import WeakKeyDictionary

log = logging.getLogger(__name__)

_SMALL = 16 * 1024


class _Turn:
    """The small reads and writes of one turn of a loop, which are put off to its end.

    Under load the system calls then come together, and so does our own work between them. That
    takes a third less CPU than doing the two in turns.
    """

    def __init__(self) -> None:
        self.readers: list[SocketEnd] = []
        self.writers: list[SocketEnd] = []
        self.begun = False

    def begin(self) -> None:
        self.begun = True
        asyncio.get_running_loop().call_soon(self._end)

    def _end(self) -> None:
        for ends, act in ((self.readers, SocketEnd.catch_up), (self.writers, SocketEnd.flush)):
            for end in ends:
                try:
                    act(end)
                except Exception:
                    log.exception("a connection failed")
                    end.transport.abort()
            ends.clear()
        self.begun = False


_turns: WeakKeyDictionary[asyncio.AbstractEventLoop, _Turn] = WeakKeyDictionary()


class SocketEnd(asyncio.Protocol, ABC):
    def __init__(self) -> None:
        self.transport: asyncio.Transport
        self.blocked = False
        """The other end takes no more for now."""
        self.reading = True
        self.spoke = False
        """Set whenever we send."""
        loop = asyncio.get_running_loop()
        self._turn = _turns.get(loop) or _turns.setdefault(loop, _Turn())
        self._unread = self._unsent = b""

    @abstractmethod
    def receive(self, data: bytes) -> None: ...

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self._unread or len(data) > _SMALL:
            self.catch_up()
            self.receive(data)
        else:
            self._unread = data
            self._turn.readers.append(self)
            if not self._turn.begun:
                self._turn.begin()

    def catch_up(self) -> None:
        """Call it before acting on the connection's end."""
        if data := self._unread:
            self._unread = b""
            self.receive(data)

    def send(self, data: bytes) -> None:
        if self._unsent or len(data) > _SMALL:
            self._unsent += data
            self.flush()
        else:
            self._unsent = data
            self._turn.writers.append(self)
            if not self._turn.begun:
                self._turn.begin()

    def flush(self) -> None:
        """Call it before closing."""
        data, self._unsent = self._unsent, b""
        if self.transport.is_closing():
            self.blocked = True
        elif data:
            self.spoke = True
            self.transport.write(data)

    def set_reading(self, reading: bool) -> None:
        if reading != self.reading and not self.transport.is_closing():
            self.reading = reading
            (self.transport.resume_reading if reading else self.transport.pause_reading)()
