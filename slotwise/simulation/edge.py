"""One simulated edge among others. It drives a `Node` as the agent does, for one boot."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

from slotwise.refusals import Refusal
from slotwise.scheduling.actions import Action
from slotwise.scheduling.services import Request
from slotwise.sessions import Cache
from slotwise.sharing.affinity import Client
from slotwise.sharing.agenda import Close, Send, Timeouts
from slotwise.sharing.leases import LeaseState
from slotwise.sharing.messages import Ask, Hello, Unserved
from slotwise.sharing.node import Node
from slotwise.sharing.peers import Peer
from slotwise.simulation.network import Connection, Network
from slotwise.simulation.simulator import Simulator

_REDIAL_SECONDS = 1.0


@dataclass(slots=True, eq=False)
class Journey:
    """One client's request."""

    duration: float
    cache: Cache | None
    on_end: Callable[["Journey"], None]
    runs: int = 0
    """How often it has reached a server."""
    refusal: Refusal | None = None
    served_by: "Edge | None" = None
    has_switched: bool | None = None
    """Whether another replica served it than its client's last, if it had one."""

    def end(self, refusal: Refusal | None) -> None:
        self.refusal = refusal
        self.on_end(self)


@dataclass(slots=True)
class _Holder:
    journey: Journey
    end: Callable[[Refusal | None], None]
    """Tells its client, or the peer that sent it."""
    connection: Connection | None = None
    """On which it has been sent to a peer."""
    is_sent: bool = False


@dataclass(slots=True)
class _Stream:
    """One end of a call between peers, as the node is given it."""

    connection: Connection
    receive: Callable[[Any], None] = lambda message: None
    """At the other end."""


class Edge:
    def __init__(
        self,
        name: str,
        simulator: Simulator,
        slowness: float,
        network: Network,
        edges: Mapping[str, "Edge"],
        timeouts: Timeouts,
    ) -> None:
        """`edges` has the present boot of each of its peers, unless that is down."""
        self.name, self.simulator, self.slowness = name, simulator, slowness
        self._network, self._edges, self.is_up = network, edges, True
        boot = f"{name} {network.now}"
        tokens = (f"{boot} {number}" for number in count())
        parts = simulator.scheduler, network.now, timeouts, lambda *_: "", partial(next, tokens)
        self.node = Node(Hello(name, boot), *parts)
        self.frozen_until = -math.inf
        self._held: dict[LeaseState, _Holder] = {}

    def boot(self, peers: list[str]) -> None:
        self.node.configure(peers, {}, self._network.now, guarded=False)
        self.node.is_routing = True  # so a request counts at its end, whatever else the edge has
        for peer in self.node.peers.others:
            self._dial(peer)

    def kill(self) -> None:
        """It says nothing more, and its own clients' requests fail."""
        self.is_up, held, self._held = False, self._held, {}
        self._network.lose(self.name)
        for lease in filter(self.node.entry.searches.__contains__, held):
            held[lease].end(Refusal("crashed", "the edge was killed"))

    # Time.

    @property
    def next_at(self) -> float:
        return max(min(self.simulator.next_at, self.node.wake_at), self.frozen_until)

    def step(self) -> None:
        simulator = self.simulator
        if simulator.next_at <= self.node.wake_at:
            simulator.now = self._network.now
            simulator.advance(self.apply, self._deliver)
            self.apply([])
        else:
            self._do(self.node.wake)

    def _do(self, event: Callable[[float], object]) -> None:
        """Gives the node an event, and carries out its effects."""
        if not self.is_up:
            return
        self.simulator.now = self._network.now
        event(self._network.now)
        while self.node.effects:
            if isinstance(effect := self.node.effects.popleft(), Action):
                self.simulator.carry_out([effect])
            elif isinstance(effect, LeaseState):
                self._follow(effect)
            elif isinstance(effect, Send):
                stream: _Stream = effect.connection
                stream.connection.send(self.name, partial(stream.receive, effect.message))
            elif isinstance(effect, Close):
                effect.connection.connection.close(self.name)

    def apply(self, actions: list[Action]) -> None:
        """After an event that was given to its scheduler itself."""
        self._do(partial(self.node.apply, actions))

    # Calls between peers.

    def _dial(self, peer: Peer) -> None:
        def redial(*, is_down: bool = False) -> None:
            why = "it closed the connection"
            if peer.connection in (None, stream):
                self._do(partial(self.node.disconnected, peer, why, is_down=is_down))
            if self.is_up:
                self._network.after(_REDIAL_SECONDS, partial(self._dial, peer))

        def hear(message: Any) -> None:
            if peer.connection is stream:
                self._do(partial(self.node.receive_reply, peer, message))

        def arrive() -> None:
            if (other := self._edges.get(peer.url)) is None:
                connection.on_close[self.name] = partial(redial, is_down=True)
                connection.close(peer.url)
            elif self.name in connection.on_close:
                self._network.send((peer.url, self.name), connect)
                stream.receive = other._accept(_Stream(connection, hear))

        def connect() -> None:
            if self.name in connection.on_close:
                self._do(partial(self.node.connected, peer, stream, called_at))

        if self.is_up:
            called_at = self._network.now
            stream = _Stream(connection := Connection(self._network, self.name, peer.url))
            connection.on_close[self.name] = redial
            connection.send(self.name, arrive)

    def _accept(self, stream: _Stream) -> Callable[[Any], None]:
        def hear(message: Any) -> None:
            self._do(partial(self.node.receive_call, caller, message))
            if isinstance(message, Ask):
                self.simulator.count_event(self.apply)

        caller = self.node.accept(stream, self._network.now)
        stream.connection.on_close[self.name] = lambda: self._do(
            partial(self.node.hang_up, caller, "")
        )
        self.apply([])
        return hear

    # Requests.

    def enter(self, lease: LeaseState, journey: Journey, *, any_edge: bool) -> None:
        self._held[lease] = _Holder(journey, journey.end)
        known = Client(b"", key=lease.client.encode()) if lease.client else None
        self._do(lambda _: self.node.acquire(lease, known, any_edge=any_edge))
        self.simulator.count_event(self.apply)

    def _follow(self, lease: LeaseState) -> None:
        if (holder := self._held.get(lease)) is None:
            return
        if lease.refusal is not None:
            self._end(lease, lease.refusal)
        elif lease.token and not holder.is_sent:
            self._forward(lease, holder)
        elif lease.request and lease.granted_at < math.inf and not holder.is_sent:
            journey, holder.is_sent = holder.journey, True
            journey.runs, journey.served_by = journey.runs + 1, self
            cache = journey.cache and (journey.cache[0], journey.cache[1] * self.slowness)
            self.simulator.serve(lease.request, journey.duration * self.slowness, cache)

    def _deliver(self, request: Request) -> None:
        if request.payload is not None:
            self._end(request.payload, None)

    def _end(self, lease: LeaseState, refusal: Refusal | None) -> None:
        def end(now: float) -> None:
            if holder.connection is not None:
                error = str(refusal or "")
                self.node.forwarded(lease, now, error, was_taken=not error)
                holder.connection.close(self.name)
            if (search := self.node.entry.searches.get(lease)) and search.first.affinity:
                holder.journey.has_switched = search.tag != search.first.affinity
            self.node.reached(lease)
            if lease.counts and not lease.is_counted:
                outcome = refusal.outcome if refusal else "served"
                self.node.count_elsewhere(lease, Unserved(lease.service, outcome, 0, 0.0, ""))
            holder.end(refusal)
            self.node.release(lease, now, delivered=refusal is None)

        if lease in self._held:
            holder = self._held.pop(lease)
            self._do(end)

    def _forward(self, lease: LeaseState, holder: _Holder) -> None:
        def turn_back() -> None:
            if holder.connection is connection and lease in self._held:
                holder.connection, holder.is_sent = None, False
                connection.close(self.name)
                self._do(partial(self.node.retry, lease, "its lease had lapsed"))

        def broken() -> None:
            if holder.connection is connection:
                self._end(lease, Refusal("peer_failed", "the connection to the peer failed"))

        def arrive() -> None:
            answer = partial(self._end, lease)
            other, waited = self._edges.get(name), self._network.now - lease.came
            if not (other and other._redeem(token, waited, holder.journey, connection, answer)):
                self._network.send((name, self.name), turn_back)

        name, token = self.node.entry.searches[lease].edge, lease.token
        connection = holder.connection = Connection(self._network, self.name, name)
        connection.on_close[self.name], holder.is_sent = broken, True
        self.node.sent(lease, self._network.now)
        connection.send(self.name, arrive)

    def _redeem(
        self,
        token: str,
        waited: float,
        journey: Journey,
        connection: Connection,
        answer: Callable[[Refusal | None], None],
    ) -> bool:
        if (lease := self.node.redeem(token, waited, self._network.now)) is not None:
            self._held[lease] = _Holder(
                journey, lambda refusal: connection.send(self.name, partial(answer, refusal))
            )
            left = Refusal("cancelled", "the peer that sent it has left")
            connection.on_close[self.name] = partial(self._end, lease, left)
            self._do(lambda _: self._follow(lease))
        return lease is not None
