"""One call to a peer: the node's messages go out on it, and the peer's come in."""

import asyncio
import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import count
from time import monotonic

from edge_agent.http.connection import Connection, Listener
from edge_agent.http.messages import AnswerHead
from edge_agent.http.readers import AnswerEvent
from edge_agent.http.upstream import Upstream
from edge_agent.peers.frames import PROTOCOL, Frames, InOrder, frame
from edge_agent.runtime.runtime import Runtime
from slotwise.errors import InputError
from slotwise.limits import MAX_MESSAGE_BYTES
from slotwise.sharing.messages import Call, Order, OrderResult, Reply
from slotwise.sharing.peers import SILENT, Peer
from slotwise.wire.peers import decode_reply, encode

_CONNECT_SECONDS, _CONNECT_HOPS = 1.5, 5  # for a request's connection: enough for a second try
_LONG_FRAME = 16 * 1024
_UPGRADE = f", and this one only {PROTOCOL.decode()}; run one version of Slotwise on both"


class PeerClient(Listener):
    def __init__(
        self,
        runtime: Runtime,
        peer: Peer,
        connection: Connection,
        upstream: Upstream,
        on_reply: Callable[[Reply], None],
    ) -> None:
        """`on_reply` is told of each message after the node."""
        self._runtime, self._peer, self._on_reply = runtime, peer, on_reply
        self._connection, self.upstream = connection, upstream
        self.ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        """Says why."""
        self._results: dict[int, asyncio.Future[OrderResult]] = {}
        self._numbers, self._status, self._called_at = count(1), 0, monotonic()
        self._frames, self._jobs = Frames(MAX_MESSAGE_BYTES), InOrder(self.end)

    def begin(self, token: str | None) -> None:
        upstream = self.upstream
        lines = b"Connection: Upgrade\r\nUpgrade: %b\r\n" % PROTOCOL
        lines += b"Authorization: Bearer %b\r\n" % token.encode() if token else b""
        head = b"GET %b/ HTTP/1.1\r\nHost: %b\r\n%b\r\n" % (upstream.path, upstream.host, lines)
        self._connection.ask(b"GET", head, self)

    def end(self, why: str) -> None:
        if self._peer.connection is self:
            self._runtime.node.disconnected(self._peer, why, monotonic())
            self._runtime.flush()
        self.close(why)

    async def order(self, order: Order) -> OrderResult | None:
        """An operator's. None if the call ends first."""
        order = order._replace(number=next(self._numbers))
        result = self._results[order.number] = asyncio.get_running_loop().create_future()
        self.send(order)
        try:
            while not (result.done() or self.ended.done()):
                self._runtime.node.watch_peers(monotonic())
                self._runtime.flush()
                await asyncio.wait([result], timeout=0.25)
            return result.result() if result.done() else None
        finally:
            del self._results[order.number]

    # The node's effects.

    def send(self, message: Call | Order) -> None:
        if not self.ended.done():
            self._connection.send(frame(encode(message)))

    def close(self, why: str) -> None:
        if not self.ended.done():
            self.ended.set_result(why)
            self._connection.close(flush=True)

    # What the connection calls.

    def on_answer(self, events: list[AnswerEvent]) -> None:
        try:
            for event in events:
                if type(event) is AnswerHead:
                    self._status = event.status
                    if event.status == 101:
                        self._runtime.node.connected(self._peer, self, self._called_at, monotonic())
                        self._runtime.flush()
                elif self._status == 101 and type(event) is bytes:
                    for data in self._frames.feed(event):
                        decode = partial(decode_reply, data, monotonic() - self._peer.hop / 4)
                        self._jobs.add(decode, self._take, is_long=len(data) > _LONG_FRAME)
                else:
                    raise InputError(_refusal(self._status, event))
        except InputError as error:
            self.end(str(error))
        self._jobs.run()

    def _take(self, message: Reply | OrderResult) -> None:
        if isinstance(message, OrderResult):
            if (result := self._results.get(message.number)) is not None and not result.done():
                result.set_result(message)
        elif not self.ended.done():
            self._runtime.node.receive_reply(self._peer, message, monotonic())
            self._runtime.flush()
            self.upstream.patience = _CONNECT_SECONDS + _CONNECT_HOPS * self._peer.hop
            self._on_reply(message)

    def on_closed(self, error: Exception | None, *, heard: bool) -> None:
        why = SILENT if isinstance(error, TimeoutError) else "it closed the connection"
        self._jobs.add(lambda: why, self.end)  # behind its last words
        self._jobs.run()


def _refusal(status: int, body: AnswerEvent) -> str:
    with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
        if type(body) is bytes and (error := json.loads(body)["error"])["code"].startswith("peer_"):
            advice = _UPGRADE if error["code"] == "peer_version" else ""
            return str(error["message"])[:300] + advice
    if status in (502, 503, 504):
        return f"a proxy answered {status}, so the agent behind it may be down"
    said = f"answered {status}" if status else "does not speak HTTP"
    return f"it {said}, so it is no agent that can share, or a proxy there drops Upgrade"
