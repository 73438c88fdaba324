"""The peers that have called this agent. They hear its news, and ask it for turns."""

import asyncio
import logging
import secrets
from collections import Counter
from collections.abc import Awaitable, Callable
from weakref import WeakKeyDictionary

from edge_agent.front.browsers import PASSIVE, PLAIN, Kind
from edge_agent.http.exchange import Exchange, Handler
from edge_agent.http.messages import AnswerHead
from edge_agent.peers.frames import PROTOCOL, Frames, frame
from edge_agent.peers.host import Ask, Host
from edge_agent.peers.trust import keys_needed
from edge_agent.transport.sockets import keep_alive
from edge_agent.turns.outcomes import OUTCOMES
from edge_agent.turns.runtime import Runtime
from edge_agent.turns.ticket import Ticket
from slotwise.daemon.tasks import log_failure
from slotwise.errors import InputError
from slotwise.limits import check_name
from slotwise.scheduling.causes import Cause
from slotwise.sharing.routing import Routing, Target
from slotwise.v1 import peer_pb2 as pb
from slotwise.wire.updates import amount, checked_hash

log = logging.getLogger(__name__)

LAPSE_STEP = 1.0
"""Steps are counted, not seconds, so that a freeze of our own lapses no turn."""
# Until a turn that is not taken lapses. A silent caller's must be gone by when it is passed over,
# since what was waiting for that peer then needs the slot.
_SILENT_STEPS, _MOST_STEPS = 3, 16
_LONGEST_CALL = 64 * 1024
_PONG = frame(pb.PeerAnswer(pong=True))


class Callers:
    def __init__(self, runtime: Runtime, host: Host) -> None:
        self.runtime, self.host = runtime, host
        self.open: set[Caller] = set()
        self.granted: dict[str, Claim] = {}
        self.received: Counter[str] = Counter()
        self._inside: WeakKeyDictionary[Exchange, Caller] = WeakKeyDictionary()
        self.guarded = False
        """This edge has API keys."""
        self.on_hello: Callable[[], None] = lambda: None
        self.watch_peers: Callable[[], None] = lambda: None
        self.obey: Callable[[pb.PeerOrder], Awaitable[pb.PeerOrderResult]] | None = None

    def tell(self, message: pb.PeerAnswer) -> None:
        data = frame(message)
        for caller in list(self.open):
            caller.send(data)

    def guard(self, guarded: bool) -> None:
        """Once it has API keys, no request of a caller that has none goes on to a service."""
        self.guarded = guarded
        queued = [turn for caller in self.open for turn in caller.turns.values() if not turn.token]
        for turn in (*queued, *self.granted.values()):  # or a turn that ends would admit the next
            if not turn.caller.is_served:
                turn.withdraw()
                turn.refused(Cause.REMOVED, "")

    def redeem(self, token: str, exchange: Exchange) -> "Claim | None":
        """Each token works once, so no request is run twice."""
        if (turn := self.granted.get(token)) is not None:
            turn.forget()
            self.received[turn.caller.edge] += 1
            self._inside[exchange] = turn.caller
        return turn

    def greet(self, caller: "Caller") -> None:
        """What its earlier boot was sending or reading will never end, and holds a turn."""
        for exchange, other in list(self._inside.items()):
            if other.edge == caller.edge and other.boot_id != caller.boot_id and not exchange.over:
                exchange.client.close(reset=True)
        self.on_hello()


class Caller(Handler):
    def __init__(self, callers: Callers, exchange: Exchange, secret: str) -> None:
        self.callers, self._exchange, self.secret = callers, exchange, secret
        self.edge = self.boot_id = ""
        self._guarded = False
        self.turns: dict[int, Claim] = {}
        self.calls = 0
        self._orders: set[asyncio.Task[None]] = set()
        self._frames = Frames(pb.PeerCall, _LONGEST_CALL)

    @property
    def is_served(self) -> bool:
        """An edge with API keys does nothing for the clients of one that lets anyone in."""
        return self._guarded or not self.callers.guarded

    def begin(self, *first: pb.PeerAnswer) -> None:
        exchange = self._exchange
        head = AnswerHead(101, b"Switching Protocols", {b"upgrade": PROTOCOL}, b"")
        head.framed = False
        keep_alive(exchange.client.transport.get_extra_info("socket"))
        exchange.begin(head, b"")
        self.send(b"".join(map(frame, first)))
        self.callers.open.add(self)
        exchange.hand_to(self)

    def send(self, data: bytes) -> None:
        self._exchange.write(data)
        self._exchange.flush()

    def close(self) -> None:
        """A turn that was granted stays good for a while, since its request may be on its way."""
        self.callers.open.discard(self)
        self._exchange.end()
        for order in self._orders:
            order.cancel()
        for turn in reversed(list(self.turns.values())):
            if not turn.token:
                turn.withdraw()

    on_gone = close

    def on_body(self) -> None:
        body = self._exchange.body
        assert body is not None
        data = body.peek()
        body.clear()
        try:
            for call in self._frames.feed(data):
                self.calls += 1
                self._take(call)
        except InputError as error:
            log.warning("closed the stream from the peer %s: %s", self.edge or "that called", error)
            self.close()
        if body.complete:
            self.close()

    def _take(self, call: pb.PeerCall) -> None:
        kind, host = call.WhichOneof("message"), self.callers.host
        if kind == "ask":
            self.callers.watch_peers()
            self._ask(call.ask)
        elif kind == "look_at_peers":
            self.callers.watch_peers()
        elif kind == "ping":
            self.send(_PONG)
        elif kind == "withdrawal" and (turn := self.turns.get(call.withdrawal.id)) is not None:
            turn.withdraw()
            if call.withdrawal.sent and turn.ticket is not None:
                message = (
                    "a request to %s from %s never came: its client left, or a proxy refused it"
                )
                log.warning(message, turn.service, self.edge)
                host.count_unserved(turn.service, "cancelled", 0, turn.ticket.waited(), turn.client)
        elif kind == "unserved" and (ended := call.unserved).outcome in OUTCOMES:
            waited, client = amount(ended.waited_seconds), checked_hash(ended.client)
            host.count_unserved(
                ended.service, ended.outcome, ended.status, waited, client, ended.why
            )
        elif kind == "order" and not self.is_served:
            why = keys_needed(self.callers.runtime.config.name, self.edge)
            result = pb.PeerOrderResult(id=call.order.id, status=403, code="peer_keys", message=why)
            self.send(frame(pb.PeerAnswer(result=result)))
        elif kind == "order":
            self._orders.add(task := asyncio.create_task(self._obey(call.order)))
            task.add_done_callback(self._orders.discard)
            task.add_done_callback(log_failure)
        elif kind == "hello":
            self._guarded = call.hello.guarded
            if not self.edge:
                self.edge, self.boot_id = check_name(call.hello.edge), call.hello.boot_id
                self.callers.greet(self)

    async def _obey(self, order: pb.PeerOrder) -> None:
        assert self.callers.obey is not None
        result = await self.callers.obey(order)
        result.id = order.id
        self.send(frame(pb.PeerAnswer(result=result)))

    def _ask(self, asked: pb.TurnAsk) -> None:
        if asked.id in self.turns:
            raise InputError("it asked twice for one turn")
        kind = Kind(asked.kind) if 0 <= asked.kind < len(Kind) else PLAIN
        affinity, unattended = (asked.usual.client, asked.usual.copy), kind is Kind.FROM_PAGE
        routing = Routing(
            asked.service, asked.referrals, frozenset(asked.avoid), *affinity, unattended
        )
        routing = routing._replace(bound_to=asked.bound_to)
        ask = Ask(
            routing, asked.settled, amount(asked.waited_seconds), kind, checked_hash(asked.client)
        )
        turn = self.turns[asked.id] = Claim(self, asked.id, routing, ask.client)
        cause = self.callers.host.shuts_out(asked.service) if self.is_served else Cause.REMOVED
        if cause is not None:
            turn.refused(cause, "")
        elif kind is PASSIVE:
            turn.admitted(None)
        else:
            self.callers.host.ask(ask, turn)


class Claim:
    """A peer's request, from its ask until the request itself comes."""

    def __init__(self, caller: Caller, number: int, routing: Routing, client: str) -> None:
        self.caller, self._id, self.client = caller, number, client
        self.service, self.affinity = routing.service, routing.affinity
        self.ticket: Ticket | None = None
        """A passive request never has one."""
        self.token = ""
        self._timer: asyncio.TimerHandle | None = None

    def admitted(self, ticket: Ticket | None) -> None:
        self.ticket, self.token = ticket, secrets.token_hex(16)
        self.caller.callers.granted[self.token] = self
        self._await_request(0, self.caller.calls)
        copy = ticket.request.replica.number if ticket else 0
        verdict = pb.TurnVerdict(id=self._id, token=self.token, copy=copy)
        if ticket is not None and ticket.cause is not None:  # its turn is at the origin
            origin = self.caller.callers.runtime.config.services[self.service].origin
            verdict.served_name = (origin and origin.served_name) or ""
        self._answer(verdict)

    def referred(self, target: Target) -> None:
        self.forget()
        referral = pb.TurnReferral(edge=target.edge, settled=target.settled)
        self._answer(pb.TurnVerdict(id=self._id, referral=referral))

    def refused(self, cause: Cause, trouble: str, copy: int = 0) -> None:
        self.forget()
        refusal = pb.TurnRefusal(code=cause.name.lower(), detail=trouble)
        self._answer(pb.TurnVerdict(id=self._id, refusal=refusal, copy=copy))

    def withdraw(self) -> None:
        self.forget()
        self.caller.callers.host.withdraw(self)
        if self.ticket is not None:
            self.caller.callers.runtime.release(self.ticket)

    def forget(self) -> None:
        self.caller.turns.pop(self._id, None)
        self.caller.callers.granted.pop(self.token, None)
        if self._timer is not None:
            self._timer.cancel()

    def _answer(self, verdict: pb.TurnVerdict) -> None:
        self.caller.send(frame(pb.PeerAnswer(verdict=verdict)))

    def _await_request(self, steps: int, calls: int) -> None:
        is_open = self.caller in self.caller.callers.open
        silent = steps >= _SILENT_STEPS and (self.caller.calls == calls or not is_open)
        if silent and is_open:
            log.warning("the peer %s does not take its turns; they are void", self.caller.edge)
            self.caller.close()
        if silent or steps >= _MOST_STEPS:
            self.withdraw()
        else:
            later = asyncio.get_running_loop().call_later
            self._timer = later(LAPSE_STEP, self._await_request, steps + 1, calls)
