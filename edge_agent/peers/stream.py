"""One call to a peer: its news comes in, and asks for turns go out."""

import asyncio
import json
from collections import deque
from contextlib import suppress
from itertools import count
from time import monotonic
from typing import Any, Protocol

from edge_agent.http.connection import Connection, Listener
from edge_agent.http.messages import AnswerHead
from edge_agent.http.readers import AnswerEvent
from edge_agent.http.upstream import Upstream
from edge_agent.peers.frames import PROTOCOL, Frames, frame
from edge_agent.peers.host import Ask
from slotwise.errors import InputError
from slotwise.limits import MAX_MESSAGE_BYTES
from slotwise.scheduling.causes import Cause
from slotwise.sharing.routing import Target
from slotwise.v1 import peer_pb2 as pb

TICK = 0.5
_PATIENCE = 4  # ticks of silence after a ping. Ticks are counted, so our own freeze loses nobody
_TICKS_A_PING = 4  # if it is not silent: to measure the hop, and to show that we are here
_FIRST_PINGS = 3
_PING = frame(pb.PeerCall(ping=True))
_CAUSES = {cause.name.lower(): cause for cause in Cause}
_UPGRADE = f", and this one only {PROTOCOL.decode()}; run one version of Slotwise on both"
SILENT = "it does not answer"


class Seeker(Protocol):
    """It hears one of these, unless it withdraws."""

    def granted(self, token: str, copy: int, served_name: str) -> None: ...

    def referred(self, target: Target) -> None: ...

    def refused(self, cause: Cause | None, trouble: str, copy: int = 0) -> None:
        """With no cause, the stream has ended."""


class Owner(Protocol):
    def on_word(self, answer: pb.PeerAnswer) -> None:
        """The hello, or news. It may raise InputError."""

    def on_hop(self) -> None: ...
    def on_end(self) -> None: ...


class Stream(Listener):
    def __init__(self, connection: Connection, upstream: Upstream, owner: Owner) -> None:
        self._connection, self.upstream, self._owner = connection, upstream, owner
        self.ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        """Says why."""
        self.seekers: dict[int, Seeker] = {}
        self._orders: dict[int, asyncio.Future[pb.PeerOrderResult]] = {}
        self._ids = count(1)
        self._frames = Frames(pb.PeerAnswer, MAX_MESSAGE_BYTES)
        self._status = 0
        self._trips: deque[float] = deque(maxlen=8)
        self.pinged_at: float | None = None
        self._ticks = self._silent_ticks = 0

    @property
    def hop(self) -> float:
        """Two round trips. The least of the last few, since a busy loop only ever adds to one."""
        return 2 * min(self._trips, default=0.0)

    @property
    def is_measured(self) -> bool:
        """The first round trips are slow, since both ends are busy with the call."""
        return len(self._trips) > _FIRST_PINGS

    def begin(self, token: str | None, hello: pb.PeerHello) -> None:
        upstream, self._hello = self.upstream, hello
        lines = b"Connection: Upgrade\r\nUpgrade: %b\r\n" % PROTOCOL
        lines += b"Authorization: Bearer %b\r\n" % token.encode() if token else b""
        head = b"GET %b/ HTTP/1.1\r\nHost: %b\r\n%b\r\n" % (upstream.path, upstream.host, lines)
        self.pinged_at = monotonic()
        self._connection.ask(b"GET", head, self)

    def greet(self) -> None:
        """Says hello, once the call has been taken, and again whenever the hello changes."""
        if self._status == 101:
            self.call(pb.PeerCall(hello=self._hello))

    def end(self, why: str) -> None:
        if not self.ended.done():
            seekers = dict(self.seekers)
            for number in seekers:  # for a frozen peer to find behind the asks
                self.withdraw(number)
            self.ended.set_result(why)
            self._connection.close(flush=True)
            self._owner.on_end()
            for seeker in seekers.values():
                seeker.refused(None, why)

    def tick(self) -> None:
        """While the edge has traffic."""
        self._ticks += 1
        self._silent_ticks += 1
        if self.pinged_at is None:
            if self._silent_ticks > 1 or self._ticks % _TICKS_A_PING == 0:
                self._ping()
        elif self._silent_ticks > _PATIENCE + self.hop / TICK:
            self.end(SILENT)

    def _ping(self) -> None:
        self.pinged_at, self._silent_ticks = monotonic(), 0
        self._connection.send(_PING)

    # Turns.

    def ask(self, ask: Ask, seeker: Seeker) -> int:
        number, routing = next(self._ids), ask.routing
        self.seekers[number] = seeker
        asked = pb.TurnAsk(
            id=number,
            service=routing.service,
            referrals=routing.referrals,
            avoid=routing.avoid,
            settled=ask.settled,
            waited_seconds=ask.waited,
            kind=pb.TurnKind.ValueType(ask.kind),
            client=ask.client,
            usual=pb.PeerClient(client=routing.client, copy=routing.affinity),
            bound_to=routing.bound_to,
        )
        self.call(pb.PeerCall(ask=asked))
        return number

    def withdraw(self, number: int, *, sent: bool = False) -> None:
        self.seekers.pop(number, None)
        self.call(pb.PeerCall(withdrawal=pb.TurnWithdrawal(id=number, sent=sent)))

    async def order(self, order: pb.PeerOrder) -> pb.PeerOrderResult | None:
        """None if the stream ends first."""
        order.id = number = next(self._ids)
        result = self._orders[number] = asyncio.get_running_loop().create_future()
        self.call(pb.PeerCall(order=order))
        try:
            either: list[asyncio.Future[Any]] = [result, self.ended]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            return result.result() if result.done() else None
        finally:
            self._orders.pop(number, None)

    @property
    def is_awaited(self) -> bool:
        return bool(self.seekers or self._orders)

    def call(self, message: pb.PeerCall) -> None:
        if not self.ended.done():
            self._connection.send(frame(message))

    def _on_verdict(self, verdict: pb.TurnVerdict) -> None:
        kind = verdict.WhichOneof("verdict")
        if kind == "token" and not (verdict.token.isascii() and verdict.token.isalnum()):
            raise InputError("it sent a token that is not of letters and digits")
        if (seeker := self.seekers.pop(verdict.id, None)) is None:
            return
        if kind == "token":
            seeker.granted(verdict.token, verdict.copy, verdict.served_name)
        elif kind == "referral":
            seeker.referred(Target(verdict.referral.edge, verdict.referral.settled))
        else:
            seeker.refused(_CAUSES.get(verdict.refusal.code), verdict.refusal.detail, verdict.copy)

    # What the connection calls.

    def on_answer(self, events: list[AnswerEvent]) -> None:
        self._silent_ticks = 0
        try:
            for event in events:
                if type(event) is AnswerHead:
                    self._on_head(event)
                elif self._status == 101 and type(event) is bytes:
                    self._read(event)
                else:
                    raise InputError(_refusal(self._status, event))
        except InputError as error:
            self.end(str(error))

    def _on_head(self, head: AnswerHead) -> None:
        self._status = head.status
        if head.status == 101:
            self.greet()
            self._on_pong()

    def _read(self, piece: bytes) -> None:
        for answer in self._frames.feed(piece):
            if self.ended.done():
                return
            if (kind := answer.WhichOneof("message")) == "verdict":
                self._on_verdict(answer.verdict)
            elif kind == "pong":
                self._on_pong()
            elif kind == "result":
                if (result := self._orders.pop(answer.result.id, None)) is not None:
                    result.set_result(answer.result)
            elif kind is not None:
                self._owner.on_word(answer)

    def _on_pong(self) -> None:
        if self.pinged_at is not None:
            self._trips.append(monotonic() - self.pinged_at)
            self.pinged_at = None
            self._owner.on_hop()
            if not self.is_measured:
                self._ping()

    def on_closed(self, error: Exception | None, *, heard: bool) -> None:
        self.end(SILENT if isinstance(error, TimeoutError) else "it closed the connection")


def _refusal(status: int, body: AnswerEvent) -> str:
    with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
        if type(body) is bytes and (error := json.loads(body)["error"])["code"].startswith("peer_"):
            advice = _UPGRADE if error["code"] == "peer_version" else ""
            return str(error["message"])[:300] + advice
    if status in (502, 503, 504):
        return f"a proxy answered {status}, so the agent behind it may be down"
    said = f"answered {status}" if status else "does not speak HTTP"
    return f"it {said}, so it is no agent that can share, or a proxy there drops Upgrade"
