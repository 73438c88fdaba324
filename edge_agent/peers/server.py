"""One call from a peer: its messages go to the node, and the node's go back."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from time import monotonic

from edge_agent.http.exchange import Exchange, Handler
from edge_agent.http.messages import AnswerHead
from edge_agent.peers.frames import PROTOCOL, Frames, InOrder, frame
from edge_agent.runtime.runtime import Runtime
from edge_agent.transport.sockets import keep_alive
from slotwise.daemon.tasks import log_failure
from slotwise.errors import InputError
from slotwise.sharing.messages import Call, Order, OrderResult, Reply
from slotwise.sharing.peers import keys_needed
from slotwise.sharing.updates import Update
from slotwise.wire.peers import dated, decode_call, encode

log = logging.getLogger(__name__)

Obey = Callable[[Order], Awaitable[OrderResult]]
"""Carries out an operator's order that a peer has passed on."""

_LONGEST_CALL = 64 * 1024
_LONG_UPDATE = 200  # replicas


class PeerServer(Handler):
    def __init__(self, runtime: Runtime, exchange: Exchange, secret: str, obey: Obey) -> None:
        self._runtime, self._exchange, self.secret, self._obey = runtime, exchange, secret, obey
        self._orders: set[asyncio.Task[None]] = set()
        self._frames, self._in, self._out = (
            Frames(_LONGEST_CALL),
            InOrder(self.end),
            InOrder(self.end),
        )
        head = AnswerHead(101, b"Switching Protocols", {b"upgrade": PROTOCOL}, b"")
        head.framed = False
        keep_alive(exchange.client.transport.get_extra_info("socket"))
        exchange.begin(head, b"")
        self._caller = runtime.node.accept(self, monotonic())
        runtime.flush()
        exchange.hand_to(self)

    def end(self, why: str = "") -> None:
        self._runtime.node.hang_up(self._caller, why, monotonic())
        self._runtime.flush()

    on_gone = end

    # The node's effects.

    def send(self, message: Reply | OrderResult) -> None:
        if isinstance(message, Update):
            known = self._runtime.config.services, self._runtime.descriptions, monotonic()
            size = len(message.specs or message.resized or message.states)
            self._write(lambda: encode(dated(message, *known)), is_long=size > _LONG_UPDATE)
        else:
            self._write(partial(encode, message))

    def _write(self, encoded: Callable[[], bytes], *, is_long: bool = False) -> None:
        def write(data: bytes) -> None:
            self._exchange.write(data)
            self._exchange.flush()

        self._out.add(lambda: frame(encoded()), write, is_long=is_long)
        self._out.run()

    def close(self, why: str) -> None:
        if why:
            name = self._caller.hello.edge or "that called"
            log.warning("closed the stream from the peer %s: %s", name, why)
        for order in self._orders:
            order.cancel()
        self._out.add(self._exchange.end, lambda _: None)
        self._out.run()

    # What the peer sends.

    def on_body(self) -> None:
        body = self._exchange.body
        assert body is not None
        piece = body.peek()
        body.clear()
        try:
            for data in self._frames.feed(piece):
                self._in.add(partial(decode_call, data), self._take)
        except InputError as error:
            self.end(str(error))
        if body.complete:
            self._in.add(str, self.end)
        self._in.run()

    def _take(self, call: Call | Order) -> None:
        if isinstance(call, Order):
            self._orders.add(task := asyncio.create_task(self._carry_out(call)))
            task.add_done_callback(self._orders.discard)
            task.add_done_callback(log_failure)
        else:
            self._runtime.node.receive_call(self._caller, call, monotonic())
            self._runtime.flush()

    async def _carry_out(self, order: Order) -> None:
        if self._runtime.node.callers.is_served(self._caller):
            result = await self._obey(order)
        else:
            why = keys_needed(self._runtime.config.name, self._caller.hello.edge)
            result = OrderResult(403, "peer_keys", why)
        self.send(result._replace(number=order.number))
