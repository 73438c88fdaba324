"""Moves one request's bytes to a server, and its answer's back. It knows nothing of leases."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from enum import Enum, auto
from time import monotonic
from typing import Protocol

from edge_agent.http.activity import Activity
from edge_agent.http.connection import Connection
from edge_agent.http.exchange import Exchange, Handler
from edge_agent.http.expectation import EXPECT
from edge_agent.http.forwarding import outgoing_head
from edge_agent.http.messages import SAFE_METHODS, AnswerHead, End, Malformed, chunk, without
from edge_agent.http.readers import AnswerEvent
from edge_agent.http.upstream import Upstream
from edge_agent.transport import conversation
from edge_agent.transport.ending import WHOLE, Ending
from edge_agent.transport.shortage import is_shortage

_LAST_BYTES_SECONDS = 1.0
_NONE: Mapping[str, str] = {}


class State(Enum):
    CONNECTING = auto()
    EXPECTING = auto()
    """The head has gone, and the body is held back until the server asks for it."""
    SENDING = auto()
    """The body is going up, and the answer may come meanwhile."""
    ANSWERED = auto()
    """The answer is whole, and the server may still want the rest of the body."""
    SENT = auto()
    """Only the answer is left."""
    OVER = auto()


CONNECTING, EXPECTING, SENDING, ANSWERED, SENT, OVER = State
_MOVING = (SENDING, ANSWERED)


class Owner(Protocol):
    """Whoever started a relay. It ends the exchange once it is told how the relay ended."""

    activity: Activity | None
    """Read after `on_head`. It follows an answer that has no end in sight."""

    def on_head(self, head: AnswerHead) -> bytes:
        """The answer is beginning. Returns the headers to add to it."""

    def on_ending(self, ending: Ending, why: str) -> None: ...


class Tap(Protocol):
    """Reads a request's body and its answer as they are relayed."""

    def hear_client(self, piece: bytes) -> None: ...
    def begin(self, head: AnswerHead) -> None: ...
    def hear(self, piece: bytes) -> None: ...
    def close(self) -> None: ...


class Relay(Handler):
    def __init__(
        self,
        exchange: Exchange,
        upstream: Upstream,
        owner: Owner,
        headers: Mapping[str, str] = _NONE,
        tap: Tap | None = None,
        on_connected: Callable[[], None] | None = None,
    ) -> None:
        """`headers` are the server's own, such as its key, and replace the client's."""
        self._exchange, self._upstream, self._owner = exchange, upstream, owner
        self._headers, self._tap, self._on_connected = headers, tap, on_connected
        self._state = CONNECTING
        self._activity: Activity | None = None
        self._connection: Connection | None = None
        self._waiting: asyncio.Task[None] | asyncio.Handle | None = None
        self._held: Iterator[bytes] | None = None
        self._head, self._carried_at, self._is_a_feed = b"", monotonic(), False
        self._keeps = self._expects = self._chunks = self._may_repeat = self._repeated = False

    def start(self, target: bytes, prefix: bytes, added: bytes = b"") -> None:
        """`added` has headers for the server."""
        exchange, upstream, head = self._exchange, self._upstream, self._exchange.head
        exchange.handler = self
        safe = exchange.body is None and head.method in SAFE_METHODS
        whole = exchange.held is not None and exchange.held.whole
        # A peer closes no connection that it has offered to keep.
        self._keeps = safe or (upstream.is_peer and not head.upgrade)
        self._expects = whole and not self._keeps and upstream.expectation.pays()
        self._chunks = head.length is None and not whole
        self._head = outgoing_head(exchange, upstream, target, prefix, self._headers) + added
        reuses = self._keeps or (self._expects and upstream.expectation.is_met)
        if reuses and (connection := upstream.kept()) is not None:
            self._may_repeat = safe or self._expects
            self._ask(connection)
        else:
            self._connect()

    def cancel(self) -> None:
        """Ends it without telling the owner."""
        self._state = OVER
        if self._waiting is not None:
            self._waiting.cancel()
        if self._connection is not None:
            self._connection.close()
        if self._activity is not None:
            self._activity.conversation.close()
        if self._tap is not None:
            self._tap.close()
        self._connection = self._waiting = self._held = self._tap = None

    def _end(self, ending: Ending, why: str = "") -> None:
        if self._state is not OVER:
            self.cancel()
            self._owner.on_ending(ending, why)

    def is_work(self) -> bool:
        if self._activity is not None:
            return self._activity.conversation.is_work()
        return not self._is_a_feed and monotonic() < self._carried_at + conversation.LONGEST_QUIET

    def turned_back(self, why: str) -> None:
        """Whoever answered has refused the request without running it."""
        exchange = self._exchange
        whole = exchange.body is None or (exchange.held and exchange.held.whole)
        self._end(Ending.UNREACHED if whole and not self._repeated else Ending.BROKEN, why)

    # To the server.

    def _connect(self) -> None:
        self._state, self._may_repeat = CONNECTING, False
        if self._waiting is not None:
            self._waiting.cancel()
        if (connection := self._upstream.connect_now()) is not None:
            self._ask(connection)
        else:
            self._waiting = asyncio.create_task(self._connect_soon())

    async def _connect_soon(self) -> None:
        try:
            connection = await self._upstream.connect()
        except OSError as error:
            self._waiting = None
            why = error.strerror or str(error) or "it took too long"
            ending = Ending.BROKEN if self._repeated else Ending.UNREACHED
            self._end(Ending.SHORTAGE if is_shortage(error) else ending, why)
        else:
            self._waiting = None
            self._ask(connection)

    def _ask(self, connection: Connection) -> None:
        exchange, self._connection = self._exchange, connection
        if self._on_connected is not None:
            self._on_connected()
        if self._expects:
            self._state, data = EXPECTING, self._head + EXPECT + b"\r\n"
            later = asyncio.get_running_loop().call_later
            self._waiting = later(self._upstream.expectation.patience(), self._send_unasked)
        else:
            self._state = SENT if exchange.body is None else SENDING
            stays = self._keeps or exchange.head.upgrade
            data = self._head + (b"\r\n" if stays else b"Connection: close\r\n\r\n")
            if exchange.held is not None:
                self._held = exchange.held.pieces()
                data += self._frame(next(self._held, b""))
        connection.ask(exchange.head.method, data, self)
        if exchange.client.blocked:
            self.on_flow()
        if self._state is SENDING:
            exchange.ask_for_body()
            self.on_body()

    def _send_unasked(self) -> None:
        self._upstream.expectation.fail()
        self._release_body()

    def _release_body(self) -> None:
        assert self._waiting is not None and self._exchange.held is not None
        self._waiting.cancel()
        self._state, self._may_repeat, self._held = SENDING, False, self._exchange.held.pieces()
        self.on_body()

    def _frame(self, piece: bytes) -> bytes:
        if self._tap is not None:
            self._tap.hear_client(piece)
        return chunk(piece) if self._chunks and piece else piece

    def on_body(self) -> None:
        exchange, connection, body = self._exchange, self._connection, self._exchange.body
        if self._state not in _MOVING or connection is None or body is None or exchange.over:
            return
        if exchange.head.upgrade and exchange.status != 101:
            return  # until the server agrees, it would take these bytes for another request
        first, self._carried_at = True, monotonic()
        while self._held is not None and not connection.blocked:
            if (piece := next(self._held, None)) is None:
                self._held = None
                break
            connection.send(self._frame(piece))
            if not first:  # a server that reads fast must not have the loop to itself
                self._waiting = asyncio.get_running_loop().call_soon(self.on_body)
                return
            first = False
        if connection.blocked:
            return
        if piece := body.peek():
            if self._activity is not None and not self._activity.hear_client(piece):
                return  # its owner is about to end it
            connection.send(self._frame(piece))
            body.clear()
        if body.complete:
            answered, self._state = self._state is ANSWERED, SENT
            if exchange.head.upgrade:
                connection.close_our_half()
            elif self._chunks:
                connection.send(b"0\r\n\r\n")
            if answered:
                self._finish(connection)

    on_writable = on_body

    # To the client.

    def on_answer(self, events: list[AnswerEvent]) -> None:
        exchange, connection = self._exchange, self._connection
        self._carried_at = monotonic()
        for event in events:
            if self._connection is not connection:
                return
            if type(event) is bytes:
                if exchange.over and not event.isspace():
                    self._end(Ending.LEFT)
                elif self._activity is not None:
                    self._activity.hear_service(event)
                exchange.write(event)
                if self._tap is not None:
                    self._tap.hear(event)
            elif type(event) is AnswerHead:
                self._begin(event)
            elif type(event) is End:
                self._on_end(event)
            elif type(event) is Malformed:
                self._end(Ending.BROKEN, f"its answer is not valid HTTP: {event.why}")
        exchange.flush()

    def _begin(self, head: AnswerHead) -> None:
        exchange = self._exchange
        if self._expects and self._heeds_expectation(head):
            return
        if head.status == 101 and not exchange.head.upgrade:
            self._end(Ending.BROKEN, "it switched protocols unasked")
        elif head.status < 200 and head.status != 101:
            exchange.inform(head)
        else:
            if head.status >= 500:
                self._upstream.server_errors += 1
            added = self._owner.on_head(head)
            self._activity = self._owner.activity
            if self._state is OVER:
                return
            if exchange.overrules_cors:
                theirs = [name for name in head.fields if name.startswith(b"access-control-")]
                head.lines = without(head.lines, theirs) + exchange.cors
            exchange.begin(head, added)
            self._is_a_feed = not head.framed and _is_a_subscription(exchange, head)
            if self._tap is not None:
                self._tap.begin(head)
            if head.status == 101:
                self.on_body()

    def _heeds_expectation(self, head: AnswerHead) -> bool:
        """Returns whether the head was only the reply to our `Expect`, and so is not passed on."""
        expectation, held_back = self._upstream.expectation, self._state is EXPECTING
        if head.status == 417 and not self._keeps and self._connection is not None:
            expectation.fail()
            self._connection.close()
            self._connection, self._expects = None, False
            self._connect()
            return True
        if head.status == 100:
            self._keeps = expectation.is_met = True
        if held_back and (head.status == 100 or head.status >= 200):
            self._release_body()
        return head.status == 100

    def _on_end(self, end: End) -> None:
        exchange, connection = self._exchange, self._connection
        assert connection is not None
        exchange.end_body(end.trailers)
        if self._state is SENT or exchange.status >= 300 or exchange.head.upgrade or exchange.over:
            self._finish(connection)
        else:
            self._state = ANSWERED

    def _finish(self, connection: Connection) -> None:
        self._connection, sent = None, self._state is SENT
        if connection.reader.reusable and self._keeps and sent:
            if not connection.reading:
                connection.set_reading(True)
            self._upstream.keep(connection)
        else:
            connection.close(flush=sent)
        self._end(WHOLE)

    def on_closed(self, error: Exception | None, *, heard: bool) -> None:
        connection, self._connection, activity = self._connection, None, self._activity
        assert connection is not None
        if self._state is ANSWERED or (activity is not None and activity.said_goodbye):
            self._end(WHOLE)
        elif self._may_repeat and not heard:
            self._repeated = self._state is not EXPECTING
            self._connect()
        elif activity is not None and activity.websocket and self._state is SENT:
            self._end(Ending.LEFT)
        elif self._exchange.status and connection.reader.ends_at_close and error is None:
            self._end(Ending.CLOSED)
        else:
            self._end(Ending.BROKEN, "it closed the connection before its answer was whole")

    def on_flow(self) -> None:
        if self._connection is not None:
            self._connection.set_reading(not self._exchange.client.blocked)

    def on_gone(self) -> None:
        activity, connection = self._activity, self._connection
        if activity is not None:
            # A page ends its feed by leaving. A WebSocket says goodbye first.
            self._end(WHOLE if activity.said_goodbye or not activity.websocket else Ending.LEFT)
        elif self._state is ANSWERED:
            self._end(WHOLE)
        elif self._exchange.status and self._state is SENT and connection and connection.reading:
            # An SDK hangs up at the last event. If the stream then ends, nothing was missed.
            later = asyncio.get_running_loop().call_later
            self._waiting = later(_LAST_BYTES_SECONDS, self._end, Ending.LEFT)
        else:
            self._end(Ending.LEFT)


def _is_a_subscription(exchange: Exchange, streamed: AnswerHead) -> bool:
    """A streamed GET is one, and can be asked for again. A download is not."""
    is_a_download = b"attachment" in streamed.fields.get(b"content-disposition", b"")
    return exchange.head.method == b"GET" and exchange.body is None and not is_a_download
