"""Moves one request's bytes to a server, and its answer's back. It knows nothing of turns."""

import asyncio
from collections.abc import Iterator
from enum import Enum, auto
from typing import Protocol

from edge_agent.front.browsers import is_event_feed
from edge_agent.front.routing import Route
from edge_agent.http.activity import Standing
from edge_agent.http.connection import Connection
from edge_agent.http.exchange import Exchange
from edge_agent.http.forwarding import outgoing_head
from edge_agent.http.headers import without
from edge_agent.http.messages import SAFE_METHODS, AnswerHead, End, Malformed, chunk
from edge_agent.http.readers import AnswerEvent
from edge_agent.http.upstream import Upstream

_LAST_BYTES_SECONDS = 1.0


class Ending(Enum):
    WHOLE = auto()
    CLOSED = auto()
    """The answer ended at the close, so it is whole only if the server is still there."""
    LEFT = auto()
    """The client did, with some of the answer still to come."""
    UNREACHED = auto()
    """No service has seen any of it, and all of it can be sent again."""
    BROKEN = auto()


WHOLE = Ending.WHOLE  # a look-up on an Enum class is slow enough to show


class Owner(Protocol):
    """It ends the exchange, once it has heard how the relay ended."""

    def own_lines(self) -> bytes:
        """The headers that the agent adds to the answer."""

    def on_ending(self, ending: Ending, why: str) -> None: ...

    def stands(self, *, websocket: bool) -> Standing | None:
        """The answer that is beginning has no end in sight."""


class Relay:
    __slots__ = (
        "_answered",
        "_connection",
        "_exchange",
        "_held",
        "_keeps",
        "_may_repeat",
        "_owner",
        "_repeated",
        "_reused",
        "_route",
        "_sent",
        "_standing",
        "_upstream",
        "_waiting",
    )

    def __init__(self, exchange: Exchange, route: Route, upstream: Upstream, owner: Owner) -> None:
        self._exchange, self._route, self._upstream = exchange, route, upstream
        self._owner: Owner | None = owner
        self._connection: Connection | None = None
        self._waiting: asyncio.Task[None] | asyncio.TimerHandle | None = None
        self._held: Iterator[bytes] | None = None
        self._standing: Standing | None = None
        self._sent = exchange.body is None
        self._may_repeat = self._sent and exchange.head.method in SAFE_METHODS
        # A peer closes no connection that it has offered to keep.
        self._keeps = self._may_repeat or (upstream.is_peer and not exchange.head.upgrade)
        self._answered = self._reused = self._repeated = False

    def start(self) -> None:
        self._exchange.on_gone, self._exchange.on_flow = self._on_gone, self._on_flow
        if self._keeps and (connection := self._upstream.kept()) is not None:
            self._reused = self._may_repeat
            self._ask(connection)
        else:
            self._waiting = asyncio.create_task(self._connect())

    def cancel(self) -> None:
        """The owner hears no more."""
        self._owner = None
        if self._waiting is not None:
            self._waiting.cancel()
        if self._connection is not None:
            self._connection.close()
        if self._standing is not None:
            self._standing.close()
        self._connection = self._waiting = self._held = None

    def _end(self, ending: Ending, why: str = "") -> None:
        owner = self._owner
        self.cancel()
        if owner is not None:
            owner.on_ending(ending, why)

    # To the server.

    async def _connect(self) -> None:
        try:
            connection = await self._upstream.connect()
        except OSError as error:
            self._waiting = None
            why = error.strerror or str(error) or "it took too long"
            self._end(Ending.BROKEN if self._repeated else Ending.UNREACHED, why)
        else:
            self._waiting = None
            self._ask(connection)

    def _ask(self, connection: Connection) -> None:
        exchange, route, upstream = self._exchange, self._route, self._upstream
        self._connection, body = connection, exchange.body
        data = outgoing_head(exchange, route, upstream, self._keeps)
        if body is not None:
            self._held = route.held_pieces()
            data += self._frame(next(self._held, b""))
            body.on_more = self.on_writable
        connection.ask(exchange.head.method, data, self)
        if exchange.client.blocked:
            self._on_flow()
        if connection.lost:
            self.on_closed(None)
        elif body is not None:
            exchange.ask_for_body()
            self.on_writable()

    def _frame(self, piece: bytes) -> bytes:
        chunked = self._exchange.head.length is None and not self._route.read_whole
        return chunk(piece) if chunked and piece else piece

    def on_writable(self) -> None:
        exchange, connection, body = self._exchange, self._connection, self._exchange.body
        if self._sent or connection is None or body is None:
            return
        if exchange.head.upgrade and exchange.status != 101:
            return  # until the server agrees, it would take these bytes for another request
        while self._held is not None and not connection.blocked:
            if (piece := next(self._held, None)) is None:
                self._held = None
            else:
                connection.send(self._frame(piece))
        if connection.blocked:
            return
        if piece := body.peek():
            connection.send(self._frame(piece))
            body.clear()
            if self._standing is not None:
                self._standing.hear(piece, from_service=False)
        if body.complete:
            self._finish_sending(connection)

    def _finish_sending(self, connection: Connection) -> None:
        self._sent = True
        if self._exchange.head.upgrade:
            connection.close_our_half()
        elif self._exchange.head.length is None and not self._route.read_whole:
            connection.send(b"0\r\n\r\n")
        if self._answered:
            self._finish(connection)

    # To the client.

    def on_answer(self, events: list[AnswerEvent]) -> None:
        exchange = self._exchange
        for event in events:
            if self._owner is None:
                return
            if type(event) is bytes:
                if exchange.over and not event.isspace():
                    self._end(Ending.LEFT)
                elif self._standing is not None:
                    self._standing.hear(event, from_service=True)
                exchange.write(event)
            elif type(event) is AnswerHead:
                self._begin(event, self._owner)
            elif type(event) is End:
                self._on_end(event)
            elif type(event) is Malformed:
                self._end(Ending.BROKEN, f"its answer is not valid HTTP: {event.why}")
        exchange.flush()

    def _begin(self, head: AnswerHead, owner: Owner) -> None:
        exchange = self._exchange
        if head.status == 503 and self._has_lapsed(head):
            whole = not self._repeated and (exchange.body is None or self._route.read_whole)
            self._end(Ending.UNREACHED if whole else Ending.BROKEN, "its turn had lapsed")
            return
        if head.status == 101:
            if not exchange.head.upgrade:
                self._end(Ending.BROKEN, "it switched protocols unasked")
                return
            protocol = head.fields[b"upgrade"].strip().lower()
            self._standing = owner.stands(websocket=protocol == b"websocket")
        elif head.status < 200:
            exchange.inform(head)
            return
        elif not head.framed and is_event_feed(exchange.head):
            self._standing = owner.stands(websocket=False)
        if exchange.cors is not None:
            theirs = [name for name in head.fields if name.startswith(b"access-control-")]
            head.lines = without(head.lines, theirs)
        exchange.begin(head, owner.own_lines())
        if head.status == 101:
            self.on_writable()

    def _has_lapsed(self, head: AnswerHead) -> bool:
        """A peer says so with the turn's token, which no service has seen."""
        token = self._route.turn.partition(b" ")[0]
        return self._upstream.is_peer and head.fields.get(b"slotwise-lapsed") == token

    def _on_end(self, end: End) -> None:
        exchange, connection = self._exchange, self._connection
        assert connection is not None
        exchange.end_body(end.trailers)
        self._answered = True
        # A server that has said yes early may still want the rest of the body.
        if self._sent or exchange.status >= 300 or exchange.head.upgrade or exchange.over:
            self._finish(connection)

    def _finish(self, connection: Connection) -> None:
        self._connection = None
        if connection.reader.reusable and self._keeps and self._sent:
            if not connection.reading:
                connection.set_reading(True)
            self._upstream.keep(connection)
        else:
            connection.close(flush=self._sent)
        self._end(WHOLE)

    def on_closed(self, error: Exception | None) -> None:
        connection, self._connection = self._connection, None
        exchange, standing = self._exchange, self._standing
        assert connection is not None
        if self._answered or (standing is not None and standing.said_goodbye):
            self._end(WHOLE)
        elif self._reused and not connection.heard:
            self._reused, self._repeated = False, True
            self._waiting = asyncio.create_task(self._connect())
        elif standing is not None and standing.websocket and self._sent:
            self._end(Ending.LEFT)
        elif exchange.status and connection.reader.ends_at_close and error is None:
            self._end(Ending.CLOSED)
        else:
            self._end(Ending.BROKEN, "it closed the connection before its answer was whole")

    def _on_flow(self) -> None:
        if self._connection is not None:
            self._connection.set_reading(not self._exchange.client.blocked)

    def _on_gone(self) -> None:
        exchange, standing = self._exchange, self._standing
        if standing is not None:
            # A page ends its feed by leaving. A WebSocket says goodbye first.
            self._end(WHOLE if standing.said_goodbye or not standing.websocket else Ending.LEFT)
        elif self._answered:
            self._end(WHOLE)
        elif exchange.status and self._sent and self._connection and self._connection.reading:
            # An SDK hangs up at the last event. If the stream then ends, nothing was missed.
            later = asyncio.get_running_loop().call_later
            self._waiting = later(_LAST_BYTES_SECONDS, self._end, Ending.LEFT)
        else:
            self._end(Ending.LEFT)
