"""What the agent's end of any connection does, towards a client or towards a server."""

import asyncio
import logging
from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar, cast
from weakref import WeakKeyDictionary

log = logging.getLogger(__name__)

_SMALL = 16 * 1024
_Event = TypeVar("_Event")


class _Batch:
    """The small reads and writes of one pass of the event loop, which are put off to its end.

    There all are parsed, then all acted on, and then all written. Code that runs many times in a
    row stays in the processor's caches, which under load saves over a third of the CPU.
    """

    def __init__(self) -> None:
        self.readers: list[SocketEnd[Any]] = []
        self.writers: list[SocketEnd[Any]] = []
        self.begun = False

    def begin(self) -> None:
        self.begun = True
        asyncio.get_running_loop().call_soon(self._end)

    def _end(self) -> None:
        for ends, act in (
            (self.readers, SocketEnd.parse_unread),
            (self.readers, SocketEnd.catch_up),
            (self.writers, SocketEnd.flush),
        ):
            for end in ends:
                try:
                    act(end)
                except Exception:
                    log.exception("a connection failed")
                    end.transport.abort()
        self.readers, self.writers, self.begun = [], [], False


_batches: WeakKeyDictionary[asyncio.AbstractEventLoop, _Batch] = WeakKeyDictionary()


class SocketEnd(asyncio.Protocol, ABC, Generic[_Event]):
    def __init__(self) -> None:
        self.transport: asyncio.Transport
        self.blocked = False
        """The other end takes no more for now."""
        self.reading = True
        self.spoke = False
        """Set whenever we send."""
        loop = asyncio.get_running_loop()
        self._batch = _batches.get(loop) or _batches.setdefault(loop, _Batch())
        self._unread = self._unsent = b""
        self._parsed: tuple[bytes, list[_Event]] | None = None

    @abstractmethod
    def parse(self, data: bytes) -> list[_Event]: ...

    @abstractmethod
    def act_on(self, data: bytes, events: list[_Event]) -> None:
        """Other connections may have been acted on since it was parsed, and have closed this."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self._unread or len(data) > _SMALL:
            self.catch_up()
            self.act_on(data, self.parse(data))
        else:
            self._unread = data
            self._batch.readers.append(self)
            if not self._batch.begun:
                self._batch.begin()

    def parse_unread(self) -> None:
        if data := self._unread:
            self._unread = b""
            self._parsed = data, self.parse(data)

    def catch_up(self) -> None:
        """Acts on what has been put off. Call it before acting on the connection's end."""
        if self._unread:
            self.parse_unread()
        if (parsed := self._parsed) is not None:
            self._parsed = None
            self.act_on(parsed[0], parsed[1])

    def send(self, data: bytes) -> None:
        if self._unsent or len(data) > _SMALL:
            self._unsent += data
            self.flush()
        else:
            self._unsent = data
            self._batch.writers.append(self)
            if not self._batch.begun:
                self._batch.begin()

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
