"""One client's connection: its requests in order, back-pressure both ways, and its time limits."""

import asyncio
import logging
import select
from collections import deque
from collections.abc import Callable

from edge_agent.http.exchange import IN_MEMORY, Exchange, Inflow
from edge_agent.http.messages import Malformed, RequestHead
from edge_agent.http.readers import RequestEvent, RequestReader
from edge_agent.http.replies import HttpError, error_reply
from edge_agent.transport import mismatch
from edge_agent.transport.backlog import Backlog, backlog_of
from edge_agent.transport.socket_end import SocketEnd
from edge_agent.transport.sockets import reset_at_close

log = logging.getLogger(__name__)

HEAD_SECONDS = 30.0
IDLE_SECONDS = 120.0  # longer than proxies and SDKs keep theirs, so that they close first
SILENT_SECONDS = 60.0
_LINGER_SECONDS, _SILENT_LINGER_SECONDS = 30.0, 5.0
_STALLED_READER = 10  # times as long; `curl --limit-rate` reads in bursts, minutes apart
_MOST_PIPELINED = 16
_LARGE_READ = 128 * 1024


class Client(SocketEnd[RequestEvent]):
    def __init__(self, handle: Callable[[Exchange], None], everyone: set["Client"]) -> None:
        super().__init__()
        self._handle, self._everyone = handle, everyone
        self._reader = RequestReader()
        self.address = b"unknown"
        self.secure = False
        self._closing = False
        """No more is answered. What the client still sends is thrown away."""
        self._current: Exchange | None = None  # the request that is being answered
        self._pipelined: deque[Exchange] = deque()
        self._inflow: Inflow | None = None  # of the last request read
        self._upgraded = b""  # the protocol that it asked for
        self._refusal: HttpError | None = None  # for after the pipelined ones
        self._advancing = self._sent_all = False
        self._is_new = True
        # Seconds, counted by `tick` so that a request need not read the clock.
        self._silent = self._idle = self._in_head = self._stuck = 0.0
        self._backlog = Backlog()

    # What the transport calls.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if peer := transport.get_extra_info("peername"):
            self.address = peer[0].encode()
        self.secure = transport.get_extra_info("sslcontext") is not None
        self._everyone.add(self)

    def parse(self, data: bytes) -> list[RequestEvent]:
        return [] if self._closing else self._reader.feed(data)

    def act_on(self, data: bytes, events: list[RequestEvent]) -> None:
        self._silent = 0.0
        if self._closing:
            return
        for event in events:
            if type(event) is RequestHead:
                self._upgraded, self._is_new = event.upgrade, False
                has_body = event.length != 0 or event.upgrade
                self._inflow = Inflow(self._regulate) if has_body else None
                self._pipelined.append(Exchange(self, event, self._inflow))
            elif type(event) is Malformed:
                self._refuse_malformed(event)
                if self._is_new:
                    self._tell_of_mismatch(data)
            elif self._inflow is not None:
                if type(event) is bytes:
                    self._inflow.add(event)
                else:
                    self._inflow.complete = True
        self._is_new = False
        if self._current is None:
            self._advance()
        elif self._current.body is not None:
            self._current.handler.on_body()
        if len(data) > _LARGE_READ:  # the loop would read on, up to 32 times in one pass
            self.set_reading(False)
            asyncio.get_running_loop().call_soon(self._regulate)
        elif self._inflow is not None or self._pipelined:
            self._regulate()

    def eof_received(self) -> bool:
        """Only in a tunnel can a client close its half and still mean to listen."""
        self.catch_up()
        self._sent_all, current = True, self._current
        if current is None or current.body is None or current.status != 101 or self.secure:
            self.close()
            return False
        current.body.complete = True
        current.handler.on_body()
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        self._everyone.discard(self)
        self._stop_reading()

    def pause_writing(self) -> None:
        self.blocked = True
        if self._current is not None:
            self._current.handler.on_flow()

    def resume_writing(self) -> None:
        self.blocked, self._stuck = False, 0.0
        if self._current is not None:
            self._current.handler.on_flow()
        else:
            self._advance()

    # What an exchange calls.

    def answered(self, exchange: Exchange) -> None:
        self._current, self._idle, self._in_head = None, 0.0, 0.0
        if not exchange.keep_alive:
            if exchange.ends_at_close:
                self.reset_at_close(False)
            self.close()
        elif self._pipelined or self._refusal or not self.reading:
            self._advance()

    def reset_at_close(self, reset: bool) -> None:
        reset_at_close(self.transport.get_extra_info("socket"), reset)

    def close(self, *, reset: bool = False) -> None:
        """Unless it is to `reset`, it lingers: a close with unread bytes could lose the answer."""
        uploading = self._inflow is not None and not (self._inflow.complete or self._upgraded)
        current, transport = self._current, self.transport
        reset = reset or (current is not None and not current.over and current.ends_at_close)
        self._stop_reading()
        self.flush()
        if reset:
            self.reset_at_close(True)
            transport.abort()
        elif not transport.is_closing():
            self._silent = self._idle = 0.0
            self._regulate()
            if self._sent_all or (self.secure and not uploading):
                transport.close()
            elif not self.secure:
                transport.write_eof()

    # What the server calls.

    def close_if_idle(self) -> bool:
        """Returns whether it was closed. If not, the request under way is its last."""
        if self._current is not None:
            self._current.keep_alive = False
        elif not (self.blocked or self.transport.get_write_buffer_size()):
            self._stop_reading()
            self.flush()
            self.transport.close()
            return True
        return False

    def is_work(self) -> bool:
        """Whether to cut it off would lose an answer, which is being made or still being sent."""
        return self._current is None or self._current.handler.is_work()

    def abort(self) -> None:
        if not self.close_if_idle():
            self.close(reset=True)

    def tick(self, seconds: float) -> None:
        self._silent, self.spoke = 0.0 if self.spoke else self._silent + seconds, False
        current = self._current
        if self.blocked or self.transport.get_write_buffer_size():
            self._watch_unsent(seconds)
        elif self._closing:
            self._idle += seconds
            if self._idle > _LINGER_SECONDS or self._silent > _SILENT_LINGER_SECONDS:
                self.transport.close()
        elif current is None:
            self._idle += seconds
            self._in_head += seconds * self._reader.in_head
            if self._is_new and self._idle > mismatch.MUTE_SECONDS and (port := self._port()):
                mismatch.tell_of_mute(port, mismatch.HTTP)
            if self._in_head > HEAD_SECONDS:
                self._refuse(HttpError(408, "head_timeout", "the head took too long to arrive"))
            elif self._idle > IDLE_SECONDS and not self._reader.in_head:
                self.transport.close()
        elif not self.reading:
            self._silent = 0.0
            if current.status != 101 and self._has_hung_up():
                self.close(reset=True)
        elif self._silent > SILENT_SECONDS and self._is_awaited(current):
            self._refuse(HttpError(408, "body_timeout", "the rest of the body did not come"))

    # The rest.

    def _advance(self) -> None:
        """In a loop, since a request that is answered at once would otherwise recurse."""
        if self._advancing:
            return
        self._advancing = True
        try:
            while self._pipelined and self._current is None and not (self.blocked or self._closing):
                self._current = exchange = self._pipelined.popleft()
                self._handle(exchange)
        finally:
            self._advancing = False
        if self._refusal is not None and not (self._closing or self._current or self._pipelined):
            self._refuse(self._refusal)
        if not self.reading:
            self._regulate()

    def _regulate(self) -> None:
        inflow, full = self._inflow, len(self._pipelined) > _MOST_PIPELINED
        if inflow is not None and inflow.size > IN_MEMORY:
            full = self._current is not None or bool(self._pipelined)
        elif len(self._pipelined) > 1:
            full = full or sum(each.body.size for each in self._pipelined if each.body) > IN_MEMORY
        self.set_reading(not full)

    def _is_awaited(self, current: Exchange) -> bool:
        if current.body is None or current.awaits_continue:
            return False
        return self._sent_all if current.head.upgrade else not current.body.complete

    def _refuse_malformed(self, malformed: Malformed) -> None:
        in_body = self._inflow is not None and not self._inflow.complete
        if malformed.too_large and not in_body:
            self._refusal = HttpError(431, "head_too_large", malformed.why)
        else:
            code = "bad_body" if in_body else "bad_request"
            self._refusal = HttpError(400, code, f"this is not valid HTTP: {malformed.why}")
        if in_body and self._pipelined:
            self._pipelined.pop()  # no service need hear of it
        elif in_body:
            self._refuse(self._refusal)

    def _tell_of_mismatch(self, first: bytes) -> None:
        if (heard := mismatch.protocol_of(first)) != mismatch.HTTP and (port := self._port()):
            mismatch.tell(port, mismatch.HTTP, heard)

    def _port(self) -> int:
        """0 once it is closed."""
        place = self.transport.get_extra_info("sockname")
        return int(place[1]) if place else 0

    def _refuse(self, error: HttpError) -> None:
        """Answers with this error if it still can, and closes the connection."""
        current, self._refusal = self._current, None
        if self._closing or (current is not None and current.status):
            self.close()
            return
        last = Exchange(self, RequestHead(b"GET", b"/", True, {}, b""), None)
        if current is not None:
            last.cors, current.status = current.cors, error.status
        last.reply(error_reply(error))
        if current is not None:
            current.lose()

    def _stop_reading(self) -> None:
        current, self._current, self._inflow = self._current, None, None
        self._closing, self._handle = True, lambda _: None
        self._pipelined.clear()
        self._reader.close()
        if current is not None:
            current.lose()

    def _watch_unsent(self, seconds: float) -> None:
        """TCP shows a slow reader's progress only once it has emptied most of its own buffer."""
        left = backlog_of(self.transport)
        self._stuck = self._stuck + seconds if left == self._backlog else 0.0
        self._backlog = left
        if self._stuck > _STALLED_READER * SILENT_SECONDS:
            log.warning("a client has read nothing for %.0f s, so it is cut off", self._stuck)
            self.close(reset=True)

    def _has_hung_up(self) -> bool:
        """Asks the kernel, since the loop reports no hang-up while reading is paused."""
        if (own := self.transport.get_extra_info("socket")) is None or own.fileno() < 0:
            return True
        watch = select.poll()
        watch.register(own.fileno(), select.POLLRDHUP)
        return bool(watch.poll(0))
