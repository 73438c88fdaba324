"""The peers that this edge calls: whether each is up, how far off it is, and what it was asked."""

import math
from collections import deque
from itertools import count, permutations
from typing import Any, Final

from slotwise.errors import InputError
from slotwise.refusals import Refusal
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.scheduler import Scheduler
from slotwise.sharing.agenda import Agenda, Alarm, Close, Send
from slotwise.sharing.leases import LeaseState
from slotwise.sharing.messages import Answer, Ask, Call, Denial, Hello, Reply, Signal, Withdrawal
from slotwise.sharing.router import Router
from slotwise.sharing.updates import EdgeView, Update

SILENT: Final = "it does not answer"
# Ticks are counted, and not seconds, so that a freeze of our own loses no peer.
_PATIENCE = 4  # of silence after a ping
_TICKS_A_PING = 4  # if it is not silent: to measure the hop, and to show that we are here
_TICKS_AFTER_TRAFFIC = 12  # longer than a waiting page may hold a lease
_FIRST_TRIPS = 5  # the first round trips are slow, since both ends are busy with the call


class Peer:
    """One URL in the edge file's `peers`."""

    def __init__(self, url: str) -> None:
        self.url = url
        self.connection: Any = None
        """While a call to it is open. It belongs to whoever drives the node."""
        self.hello = Hello("", "")
        """The last that it sent."""
        self.view: EdgeView | None = None
        """As it last was. It outlasts the call, so its services are unavailable, not unknown."""
        self.is_up = self.is_self = False
        self.is_tried = False
        """It has listed its services and its hop is known, or a call to it has failed."""
        self.last_error = "it has not answered yet"
        self.asks: dict[int, LeaseState] = {}
        """The leases that wait for its verdict, by number."""
        self.inside: dict[LeaseState, None] = {}
        """Those whose requests have been sent to it."""
        self.awaited_by: set[LeaseState] = set()
        """Those that wait for it to come back."""
        self.forwarded = self.failed = self.passed_over = 0
        self.last_failure = ""
        self.round_trips: deque[float] = deque(maxlen=8)
        self.pinged_at: float | None = None
        self.ticks = self.silent_ticks = 0
        self.give_up = Alarm()

    @property
    def name(self) -> str:
        """For people: its edge's, or its URL until it has answered."""
        return self.hello.edge or self.url

    @property
    def hop(self) -> float:
        """Two round trips. The least of the last few, since a busy loop only ever adds to one."""
        return 2 * min(self.round_trips, default=0.0)


class Peers:
    def __init__(self, agenda: Agenda, scheduler: Scheduler, router: Router, hello: Hello) -> None:
        self._agenda, self._scheduler, self._router = agenda, scheduler, router
        self.hello = hello
        """This edge's own."""
        self.by_url: dict[str, Peer] = {}
        self.by_edge: dict[str, Peer] = {}
        """Those that are up."""
        self._booted, self._numbers, self._ticks_left = agenda.now, count(1), 0
        self._is_ticking = False

    @property
    def others(self) -> list[Peer]:
        """All that are listed, less this edge itself."""
        return [peer for peer in self.by_url.values() if not peer.is_self]

    def offer_of(self, peer: Peer) -> EdgeView | None:
        """What it last listed, unless it keeps that from this edge's clients."""
        return peer.view if peer.view and peer.view.serves(self._router.cluster.own) else None

    def may_have(self, peer: Peer, service: str) -> bool:
        """One that has never answered may have any."""
        view = self.offer_of(peer)
        return peer.view is None or (view is not None and view.shares(service))

    def warning_of(self, peer: Peer) -> str:
        """If only one of the two edges has API keys: who is not served, and the step to take."""
        views = (self._router.cluster.own, peer.view) if peer.view else ()
        for host, other in permutations(views, 2):
            if not host.serves(other) and any(map(host.shares, host.specs)):
                return keys_needed(host.name, other.name)
        return ""

    def is_booting(self, now: float, *, patient: bool = False) -> bool:
        """Whether this edge has only just booted, and has yet to hear from some peer.

        Unless it is `patient`, it does not wait for one whose first call has failed.
        """
        timeouts = self._agenda.timeouts
        if now > self._booted + (timeouts.boot if patient else timeouts.first_call):
            return False
        return any(not each.is_tried or (patient and not each.view) for each in self.others)

    # Connections.

    def send(self, peer: Peer, message: Call) -> None:
        if peer.connection is not None:
            self._agenda.effects.append(Send(peer.connection, message))

    def connected(self, peer: Peer, connection: Any, round_trip: float) -> None:
        peer.connection = connection
        peer.round_trips.clear()
        peer.round_trips.append(round_trip)
        self.send(peer, self.hello)
        self._ping(peer)

    def disconnect(self, peer: Peer, why: str) -> None:
        """Ends the call to it, or notes that a call has failed."""
        agenda, asks = self._agenda, peer.asks
        peer.asks, peer.last_error, peer.is_tried = {}, why, True
        for number, lease in asks.items():
            self.send(peer, Withdrawal(number))  # for a frozen peer to find behind the asks
            agenda.decide(lease, Denial(None, why))
        if peer.connection is not None:
            agenda.effects.append(Close(peer.connection, why))
        was_up, peer.is_up, peer.connection = peer.is_up, False, None
        if was_up:
            del self.by_edge[peer.name]
            self._router.lose(peer.name, agenda.now)
        if was_up and why == SILENT:  # otherwise the requests' own connections show how they fare
            peer.give_up = agenda.after(agenda.timeouts.absence, lambda: self._cut(peer, SILENT))
            for other in self.by_edge.values():
                self.send(other, Signal.CHECK_PEERS)

    def _cut(self, peer: Peer, why: str) -> None:
        for lease in peer.inside:
            lease.refusal = connection_failed(lease.service, peer, why)
            self._agenda.effects.append(lease)

    def cut_silent(self) -> None:
        """A forwarded connection that is silent does not hold up a shutdown."""
        for lease in (each for peer in self.others for each in peer.inside if each.is_silent):
            lease.refusal = Cause.SHUTDOWN.refusal(lease.service)
            self._agenda.effects.append(lease)

    def receive(self, peer: Peer, message: Reply) -> None:
        """Raises InputError, and then the call is to be ended."""
        agenda, peer.silent_ticks = self._agenda, 0
        if isinstance(message, Answer):
            if (lease := peer.asks.pop(message.number, None)) is not None:
                agenda.decide(lease, message.verdict)
        elif isinstance(message, Hello):
            self._on_hello(peer, message)
        elif isinstance(message, Update) and peer.is_up:
            peer.view = self._router.apply(peer.name, peer.hop, message, agenda.now)
        elif message is Signal.PONG and peer.pinged_at is not None:
            peer.round_trips.append(agenda.now - peer.pinged_at)
            peer.pinged_at = None
            if len(peer.round_trips) < _FIRST_TRIPS:
                self._ping(peer)
            else:
                peer.is_tried = True
            if peer.is_up and peer.view is not None:
                peer.view.hop = peer.hop

    def _on_hello(self, peer: Peer, hello: Hello) -> None:
        edge, peer.is_self = hello.edge, hello.boot_id == self.hello.boot_id
        if edge == self.hello.edge:
            raise InputError(f"it is called {edge!r}, as this edge is; give each its own `name`")
        if (other := self.by_edge.get(edge)) is not None or peer.is_up:
            raise InputError(f"it is called {edge!r}, as {(other or peer).url} is")
        peer.give_up.cancel()
        if hello.boot_id != peer.hello.boot_id:
            self._cut(peer, "it has restarted")
        peer.hello, peer.is_up, peer.last_error = hello, True, ""
        self.by_edge[edge] = peer

    def ask(self, peer: Peer, lease: LeaseState, *, settled: bool) -> int:
        """Returns the ask's number. One verdict follows, unless it is withdrawn."""
        peer.asks[number := next(self._numbers)], waited = lease, self._agenda.now - lease.came
        whose = lease.client, lease.key, lease.id, lease.weight, lease.held_for
        self.send(peer, Ask(number, lease.routing, settled, waited, *whose, lease.counts))
        return number

    # Finding silent peers. An edge with no traffic sends nothing, and sets no alarm.

    def watch(self) -> None:
        """There is traffic, so it matters whether the peers answer."""
        self._ticks_left = _TICKS_AFTER_TRAFFIC
        if not self._is_ticking and self.by_url and self._agenda.timeouts.tick < math.inf:
            self._is_ticking = True
            self._agenda.after(self._agenda.timeouts.tick, self._tick)

    def _tick(self) -> None:
        peers, line = list(self.by_edge.values()), self._scheduler.line
        self._ticks_left -= 1
        is_queued = any(each.queue for each in (*self._scheduler.ledger.placed, *line.standings))
        if is_queued or line.without_permit or any(each.asks or each.inside for each in peers):
            self._ticks_left = _TICKS_AFTER_TRAFFIC
        watched = [each for each in peers if self._ticks_left > 0 or each.pinged_at is not None]
        for peer in watched:
            peer.ticks, peer.silent_ticks = peer.ticks + 1, peer.silent_ticks + 1
            if peer.pinged_at is None:
                if peer.silent_ticks > 1 or peer.ticks % _TICKS_A_PING == 0:
                    self._ping(peer)
            elif peer.silent_ticks > _PATIENCE + peer.hop / self._agenda.timeouts.tick:
                self.disconnect(peer, SILENT)
        self._is_ticking = bool(watched)
        if watched:
            self._agenda.after(self._agenda.timeouts.tick, self._tick)

    def _ping(self, peer: Peer) -> None:
        peer.pinged_at, peer.silent_ticks = self._agenda.now, 0
        self.send(peer, Signal.PING)


def connection_failed(service: str, peer: Peer, why: str) -> Refusal:
    return Refusal("peer_failed", f"{service}: the connection to {peer.name} failed: {why}")


def keys_needed(guarded: str, unguarded: str) -> str:
    """Why one edge does nothing for another's clients, and the step to take."""
    return (
        f"{guarded} has API keys and {unguarded} has none, so {guarded} does not serve "
        f"{unguarded}'s clients; set security.api_keys_file on {unguarded}, and reload it"
    )
