"""One HTTP/1.1 connection to a service or an origin, with back-pressure both ways.

aiohttp's client takes nearly half of a proxied request's time, much of it on things that a proxy
must not do: retries, redirects, cookies and default headers. So this is only a transport around
httptools, the binding of the parser that aiohttp itself uses.
"""

import asyncio
from collections.abc import AsyncIterable

import httptools
from multidict import CIMultiDict

_BUFFERED = 256 * 1024
_LONGEST_HEAD = 256 * 1024


class UpstreamError(ConnectionError):
    """The other end broke off, or does not speak HTTP."""


class Connection(asyncio.Protocol):
    """After `send`, await `head` and then `read` until it gives nothing."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._parser = httptools.HttpResponseParser(self)
        self.transport: asyncio.Transport
        self.status, self.reason = 0, ""
        self.headers: CIMultiDict[str] = CIMultiDict()
        self.complete = True
        """The whole answer has come, though some of it may be unread."""
        self.reusable = False
        self._bodiless = False
        self._chunks: list[bytes] = []
        self._received = 0
        self._error: BaseException | None = None
        self._news: asyncio.Future[None] | None = None
        self._writable: asyncio.Event | None = None
        self._upload: asyncio.Task[None] | None = None

    def send(self, head: bytes, body: AsyncIterable[bytes] | None, *, chunked: bool) -> None:
        self.status, self.reason, self.headers, self._received = 0, "", CIMultiDict(), 0
        self.complete = self.reusable = False
        self._bodiless = head.startswith(b"HEAD ")
        if self.transport.is_closing():
            raise UpstreamError("the connection was closed at once")
        self.transport.write(head)
        # The answer may begin, and even end, before the body has.
        self._upload = None if body is None else self._loop.create_task(self._pour(body, chunked))

    async def _pour(self, body: AsyncIterable[bytes], chunked: bool) -> None:
        try:
            async for chunk in body:
                if self.transport.is_closing():
                    self.reusable = False
                    return
                if chunk:
                    self.transport.write(
                        b"%x\r\n%b\r\n" % (len(chunk), chunk) if chunked else chunk
                    )
                if self._writable is not None:
                    await self._writable.wait()
            if chunked and not self.transport.is_closing():
                self.transport.write(b"0\r\n\r\n")
        except Exception as error:  # the client's body is broken
            self._fail(error)

    async def head(self) -> None:
        while not self.status:
            await self._more()

    async def read(self) -> bytes:
        while not (self._chunks or self.complete):
            await self._more()
        data, self._chunks = b"".join(self._chunks), []
        if self._received > _BUFFERED and not self.transport.is_closing():
            self.transport.resume_reading()
        self._received = 0
        return data

    def _more(self) -> "asyncio.Future[None]":
        if self._error is not None:
            raise self._error
        self._news = self._loop.create_future()
        return self._news

    def finish(self) -> bool:
        """Ends the exchange. Returns whether another may follow; if not, the peer sees a close."""
        uploading = self._upload is not None and self._upload.cancel()
        unread = self._chunks or self._received > _BUFFERED
        if self.reusable and not (uploading or unread or self.transport.is_closing()):
            return True
        self.transport.abort()
        return False

    def _wake(self) -> None:
        if self._news is not None and not self._news.done():
            self._news.set_result(None)

    def _fail(self, error: BaseException) -> None:
        self._error, self.reusable = self._error or error, False
        self.transport.abort()
        self._wake()

    # What the transport calls.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        self._received += len(data)
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            self._fail(UpstreamError(f"the answer is not valid HTTP: {error}"))
        else:
            if not self.status and self._received > _LONGEST_HEAD:
                self._fail(UpstreamError("the answer's headers are too long"))
            elif self._received > _BUFFERED and self._chunks:
                self.transport.pause_reading()
            self._wake()

    def connection_lost(self, exc: Exception | None) -> None:
        framed = "Content-Length" in self.headers or "Transfer-Encoding" in self.headers
        if self.status and exc is None and self._error is None and not framed:
            self.complete = True
        self._fail(UpstreamError("the connection was closed before the answer was whole"))
        self.resume_writing()

    def pause_writing(self) -> None:
        self._writable = asyncio.Event()

    def resume_writing(self) -> None:
        if self._writable is not None:
            self._writable.set()
            self._writable = None

    # What the parser calls.

    def on_message_begin(self) -> None:
        if self.complete:
            raise UpstreamError("an answer came that was not asked for")

    def on_status(self, reason: bytes) -> None:
        self.reason += reason.decode(errors="replace")

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.status:  # otherwise it is a trailer
            self.headers.add(name.decode(), value.decode(errors="replace"))

    def on_headers_complete(self) -> None:
        if (status := self._parser.get_status_code()) < 200:
            self.reason, self.headers = "", CIMultiDict()
        else:
            # The parser cannot be told that an answer to HEAD has no body, so that one ends here.
            self.status, self.complete = status, self._bodiless

    def on_body(self, chunk: bytes) -> None:
        if not self._bodiless:
            self._chunks.append(chunk)

    def on_message_complete(self) -> None:
        if self.status:
            self.complete, self.reusable = True, self._parser.should_keep_alive()
