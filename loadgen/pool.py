"""A pool of HTTP/1.1 connections that does only what load needs.

aiohttp's client spends too long on each request to keep to a schedule of thousands a second. The
answers are parsed by httptools, which is the parser that aiohttp and Node use.
"""

import asyncio
import ssl
from collections.abc import Callable
from time import monotonic

import httptools

Done = Callable[[int | str, float], None]
"""Gets the status, or a word for what went wrong, and the queue time that the server stated."""

_IDLE_SECONDS = 1.0  # a server may be about to close an older connection


class _Connection(asyncio.Protocol):
    def __init__(self, pool: "Pool") -> None:
        self._pool = pool
        self._parser = httptools.HttpResponseParser(self)
        self.transport: asyncio.Transport
        self.done: Done | None = None
        self.since = 0.0
        self._waited, self._ends_at_close = 0.0, False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport  # type: ignore[assignment]

    def send(self, request: bytes, done: Done) -> None:
        self.done, self.since = done, monotonic()
        self._waited, self._framed, self._ends_at_close = 0.0, False, False
        self._pool.busy[self] = None
        self.transport.write(request)

    def data_received(self, data: bytes) -> None:
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self.abandon("not HTTP")

    def on_header(self, name: bytes, value: bytes) -> None:
        name = name.lower()
        if name in (b"content-length", b"transfer-encoding"):
            self._framed = True
        elif name == b"server-timing" and value.startswith(b"queue;dur="):
            self._waited += float(value[10:].partition(b",")[0]) / 1000

    def on_headers_complete(self) -> None:
        self._ends_at_close = not self._framed

    def on_message_complete(self) -> None:
        if (status := self._parser.get_status_code()) < 200:
            return
        self._finish(status)
        if self._parser.should_keep_alive():
            self.since = monotonic()
            self._pool.idle[self] = None
        else:
            self.transport.close()

    def connection_lost(self, exc: Exception | None) -> None:
        self._pool.idle.pop(self, None)
        whole = self._ends_at_close and exc is None
        self._finish(self._parser.get_status_code() if whole else "connection lost")

    def abandon(self, why: str) -> None:
        self._finish(why)
        self.transport.abort()

    def _finish(self, result: int | str) -> None:
        if (done := self.done) is not None:
            self.done = None
            del self._pool.busy[self]
            done(result, self._waited)


class Pool:
    """Opens a connection whenever none is idle, so that no request waits for another."""

    def __init__(self, host: str, port: int, tls: ssl.SSLContext | None, timeout: float) -> None:
        self._host, self._port, self._tls, self._timeout = host, port, tls, timeout
        self._address = host
        self.idle: dict[_Connection, None] = {}
        self.busy: dict[_Connection, None] = {}
        self._opening: set[asyncio.Task[None]] = set()

    @property
    def outstanding(self) -> int:
        return len(self.busy) + len(self._opening)

    async def check(self) -> None:
        """Raises OSError if the server cannot be reached. Its name is looked up only here."""
        connection = await self._connect(min(self._timeout, 10))
        self._address = connection.transport.get_extra_info("peername")[0]
        connection.transport.close()

    async def _connect(self, seconds: float) -> _Connection:
        async with asyncio.timeout(seconds):
            _, connection = await asyncio.get_running_loop().create_connection(
                lambda: _Connection(self),
                self._address,
                self._port,
                ssl=self._tls,
                server_hostname=self._host if self._tls else None,
            )
        return connection

    def send(self, request: bytes, done: Done) -> None:
        while self.idle:
            connection = self.idle.popitem()[0]
            is_fresh = monotonic() < connection.since + _IDLE_SECONDS
            if is_fresh and not connection.transport.is_closing():
                connection.send(request, done)
                return
            connection.transport.close()
        task = asyncio.create_task(self._open_and_send(request, done))
        self._opening.add(task)
        task.add_done_callback(self._opening.discard)

    async def _open_and_send(self, request: bytes, done: Done) -> None:
        try:
            connection = await self._connect(self._timeout)
        except OSError as error:
            self._address = self._host  # it may come back at another address
            done(f"cannot connect ({error.strerror or 'timed out'})", 0.0)
            return
        if connection.transport.is_closing():
            done("connection lost", 0.0)
        else:
            connection.send(request, done)

    async def keep_expiring(self) -> None:
        while True:
            await asyncio.sleep(0.25)
            now = monotonic()
            for connection in [c for c in self.busy if now > c.since + self._timeout]:
                connection.abandon("timed out")
            for connection in [c for c in self.idle if now > c.since + _IDLE_SECONDS]:
                connection.transport.close()

    def close(self) -> None:
        for task in self._opening:
            task.cancel()
        for connection in [*self.idle, *self.busy]:
            connection.abandon("interrupted")
