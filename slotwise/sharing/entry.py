"""Seeks a lease for each request that enters at this edge, here or at a peer.

The request stays here until some edge grants it a lease, and only then is it sent. So up to that
moment it can go anywhere else, with no fear that it is run twice.
"""

import math
from dataclasses import dataclass, field
from functools import partial

from slotwise.model import ServiceSpec
from slotwise.refusals import Refusal
from slotwise.scheduling.causes import Cause
from slotwise.sharing.affinity import Client, KnownClient
from slotwise.sharing.agenda import Agenda, Alarm
from slotwise.sharing.binding import edge_for
from slotwise.sharing.cluster import tag_of
from slotwise.sharing.host import Host
from slotwise.sharing.key_limits import AT_ITS_LIMIT, KeyLimits
from slotwise.sharing.leases import LeaseState
from slotwise.sharing.messages import Denial, Grant, Verdict, Withdrawal
from slotwise.sharing.peers import Peer, Peers, keys_needed
from slotwise.sharing.router import Router
from slotwise.sharing.routing import MOST_REFERRALS, PASSIVE, Intent, Routing, Target

_FINAL = (Cause.MISS, Cause.LEFT_IDLE, Cause.QUEUE_TIMEOUT, Cause.CANCELLED)
"""A request that is refused for any other cause is tried at the next best replica."""
_ABSENCES = (None, Cause.SHUTDOWN, Cause.CORDONED, Cause.TOO_MANY)
"""A request that has met only these waits, for as long as an edge is expected back."""
_USUAL = ServiceSpec("")
_BOOT_LOOK_SECONDS = 0.02
_SHORTEST_LOOK, _LONGEST_LOOK = 0.1, 1.0  # between two looks for an edge that is away
_NOTICE_SECONDS = 10.0  # for another edge to notice an absence too
_VERDICT_SECONDS = 0.5  # an ask that is not refused by then is in some queue


@dataclass(slots=True)
class Search:
    """One lease's way from edge to edge."""

    first: Routing
    """As it was before anything refused it."""
    client: KnownClient | None = None
    edge: str = ""
    """Where it last asked."""
    peer: Peer | None = None
    """The last peer that it asked."""
    number: int = 0
    """Of its ask there, until it withdraws or asks elsewhere."""
    tag: str = ""
    """Of the replica that granted it."""
    denial: Denial = field(default=Denial(None))
    """The one that says most, of those so far."""
    hopes_until: float = math.inf
    alarm: Alarm = field(default_factory=Alarm)
    awaits: Peer | None = None


class Entry:
    def __init__(self, agenda: Agenda, router: Router, host: Host, peers: Peers) -> None:
        self._agenda, self._router, self._host, self._peers = agenda, router, host, peers
        self.searches: dict[LeaseState, Search] = {}
        self.limits = KeyLimits(agenda, self._refuse_at_limit)

    def enter(
        self, lease: LeaseState, client: Client | None, intent: Intent, *, any_edge: bool
    ) -> None:
        """With `any_edge`, as for a model, the request does not depend on one edge's data."""
        begin = partial(self._begin, lease, client, intent, any_edge=any_edge)
        if lease.key.max_concurrency and lease.counts:
            self.searches[lease], own = (
                Search(Routing(lease.service)),
                self._host.listed(lease.service),
            )
            self.limits.enter(lease, own.spec if own else _USUAL, begin)
        else:
            begin()

    def _refuse_at_limit(self, lease: LeaseState, cause: Cause) -> None:
        lease.is_over_its_limit = True
        self._refuse(lease, cause.refusal(lease.service, AT_ITS_LIMIT))

    def _begin(
        self, lease: LeaseState, client: Client | None, intent: Intent, *, any_edge: bool
    ) -> None:
        agenda, router, peers, name = self._agenda, self._router, self._peers, lease.service
        search = self.searches[lease] = Search(Routing(name, intent=intent))
        own, refusal, edge = self._host.listed(name), None, router.name
        peers.watch()
        if is_shared := own is None or own.spec.shared:
            try:
                edge = "" if any_edge else edge_for(name, own, peers)
            except Refusal as error:
                refusal = error
        if is_shared and peers.is_booting(agenda.now, patient=refusal is not None):
            search.alarm = agenda.after(
                _BOOT_LOOK_SECONDS, lambda: self._begin(lease, client, intent, any_edge=any_edge)
            )
            return
        if refusal is not None:
            lease.counts = False
            self._refuse(lease, refusal)
            return
        search.first = search.first._replace(bound_to=edge)
        if client is not None and (edge != router.name or (own and own.spec.max_copies)):
            sticky = any(each.spec.sticky for each in router.listed(name, agenda.now))
            search.client = known = KnownClient(client, name, router.affinity, sticky=sticky)
            search.first = search.first._replace(
                client=known.mark, affinity=known.tag, may_be_many=known.may_be_many
            )
        lease.routing = search.first
        if lease.counts:
            router.enter(name, agenda.now, is_bound=bool(edge))
        self._seek(lease)

    def _seek(self, lease: LeaseState) -> None:
        router, now = self._router, self._agenda.now
        if lease.routing.intent is PASSIVE:
            self._seek_running(lease)
        elif (target := router.route(lease.routing, now)) is not None:
            self._ask(lease, target, replica=target.replica * target.settled)
        elif self.searches[lease].denial.cause in _ABSENCES:
            self._outwait(lease)
        else:
            self._give_up(lease)

    def _seek_running(self, lease: LeaseState) -> None:
        """If no replica runs, an edge that lists the service says what state it is in."""
        router, routing, now = self._router, lease.routing, self._agenda.now
        target = router.running(routing, now)
        if not (target or self._host.listed(lease.service)):
            target = next((Target(r.view.name, True) for r in router.eligible(routing, now)), None)
        if target is not None and target.edge != router.name:
            self._ask(lease, target)
        elif self._host.listed(lease.service):
            self._host.pass_by(lease)
            self._agenda.effects.append(lease)
        else:
            self._give_up(lease)

    def _ask(self, lease: LeaseState, target: Target, replica: int = 0) -> None:
        search = self.searches[lease]
        search.edge, search.number = target.edge, 0
        if target.edge == self._router.name:
            self._host.ask(lease, settled=target.settled, replica=replica)
        elif (peer := self._peers.by_edge.get(target.edge)) is not None:
            search.peer, search.number = peer, self._peers.ask(peer, lease, settled=target.settled)
        else:
            self._pass_over(lease, target.edge)

    def _pass_over(self, lease: LeaseState, edge_or_tag: str) -> None:
        lease.routing = lease.routing.refused_by(edge_or_tag)
        self._seek(lease)

    def on_verdict(self, lease: LeaseState, verdict: Verdict) -> bool:
        """Returns whether peers must hear at once which replica a client now has."""
        search, routing = self.searches[lease], lease.routing
        if isinstance(verdict, Grant):
            self._stop_waiting(lease)
            search.tag = tag_of(lease.service, search.edge, verdict.replica)
            if verdict.token:
                lease.token, lease.served_name = verdict.token, verdict.served_name
                lease.start_wait, lease.turn_wait = verdict.start_wait, verdict.turn_wait
                lease.granted_at = self._agenda.now
            self._agenda.effects.append(lease)
            client = search.client if lease.counts else None
            return client is not None and client.stays_with(search.tag, self._agenda.now)
        if isinstance(verdict, Denial):
            self._on_denial(lease, search, verdict)
        elif routing.may_be_referred(verdict.edge):
            lease.routing = routing._replace(referrals=routing.referrals + 1)
            self._ask(lease, verdict)
        else:
            lease.routing = routing._replace(referrals=MOST_REFERRALS)
            self._pass_over(lease, search.edge)
        return False

    def _on_denial(self, lease: LeaseState, search: Search, denial: Denial) -> None:
        cause = denial.cause
        is_repeat = search.awaits is not None and cause is Cause.TOO_MANY
        if search.peer is not None and search.number and not (cause in _FINAL or is_repeat):
            search.peer.passed_over += 1
        search.number = 0
        if cause not in _ABSENCES or search.denial.cause in _ABSENCES:
            search.denial = denial
        if cause in _FINAL:
            self._give_up(lease)
        elif denial.replica:
            self._pass_over(lease, tag_of(lease.service, search.edge, denial.replica))
        else:
            self._pass_over(lease, search.edge)

    def retry(self, lease: LeaseState, why: str) -> None:
        """The replica that granted it has had none of its request, which is to go elsewhere."""
        search = self.searches[lease]
        if search.peer is not None and search.number:
            search.peer.passed_over += 1
        self.withdraw(lease)
        if search.client is not None:
            search.client.answered(search.tag, self._agenda.now, well=False)
        lease.granted_at, lease.token, lease.refusal = math.inf, "", None
        search.denial = search.denial._replace(detail=why)
        self._pass_over(lease, search.tag)

    def withdraw(self, lease: LeaseState, *, sent: bool = False) -> None:
        """Gives up whatever it has asked for or been granted."""
        search = self.searches[lease]
        self._stop_waiting(lease)
        self._host.release(lease)
        if (peer := search.peer) is not None:
            peer.inside.pop(lease, None)
            if search.number:
                peer.asks.pop(search.number, None)
                self._peers.send(peer, Withdrawal(search.number, sent))
        search.number = 0

    def leave(self, lease: LeaseState) -> None:
        """Its request has ended."""
        self.withdraw(lease)
        del self.searches[lease]
        if lease.key.name:
            self.limits.leave(lease)

    # When no edge can be asked.

    def _outwait(self, lease: LeaseState) -> None:
        """Waits for an edge that is expected back, or for one that may yet take the service on."""
        agenda, router, search = self._agenda, self._router, self.searches[lease]
        now, name, waited = agenda.now, lease.service, agenda.now - lease.came - lease.held_for
        if expected := router.expected_back(search.first, now):
            search.hopes_until = math.inf
        elif search.hopes_until == math.inf:
            search.hopes_until = now + agenda.timeouts.absence + _NOTICE_SECONDS
        lost = [p for p in self._peers.others if not p.is_up and self._peers.may_have(p, name)]
        if not (expected or (now < search.hopes_until and router.eligible(search.first, now))):
            if search.denial.cause is Cause.TOO_MANY and lost:
                names = ", ".join(peer.name for peer in lost)
                why = f"{router.name} cannot reach {names}, which may hold it"
                search.denial = Denial(Cause.TOO_MANY, why)
            self._give_up(lease)
        elif waited > min(each.spec.queue_timeout for each in router.listed(name, now)):
            self._refuse(lease, Cause.QUEUE_TIMEOUT.refusal(name, "its edge is away"))
        else:
            self._stop_waiting(lease)
            hoped = [peer for edge in expected for peer in self._peers.others if peer.name == edge]
            if (peer := next(iter(hoped or lost), None)) is not None:
                search.awaits = peer
                peer.awaited_by.add(lease)
            lease.routing, search.denial = search.first, Denial(None)
            gap = min(max(waited / 10, _SHORTEST_LOOK), _LONGEST_LOOK)
            search.alarm = agenda.after(gap, lambda: self._look_again(lease))

    def _look_again(self, lease: LeaseState) -> None:
        alarm = self._agenda.after(_VERDICT_SECONDS, lambda: self._stop_waiting(lease))
        self.searches[lease].alarm = alarm
        self._seek(lease)

    def _stop_waiting(self, lease: LeaseState) -> None:
        search = self.searches[lease]
        search.alarm.cancel()
        if search.awaits is not None:
            search.awaits.awaited_by.discard(lease)
            search.awaits = None

    def _give_up(self, lease: LeaseState) -> None:
        name, (cause, detail, _) = lease.service, self.searches[lease].denial
        if cause is None and self._host.is_closing and self._host.listed(name):
            cause = Cause.SHUTDOWN
        elif cause is None and not (self._host.listed(name) or self._peers.others):
            cause = Cause.REMOVED
        self._refuse(lease, self.no_peer(name) if cause is None else cause.refusal(name, detail))

    def _refuse(self, lease: LeaseState, refusal: Refusal) -> None:
        self._stop_waiting(lease)
        lease.refusal = refusal
        lease.counts &= refusal.code != "left_idle"
        self._agenda.effects.append(lease)

    def no_peer(self, name: str) -> Refusal:
        router, now = self._router, self._agenda.now
        message = f"{name}: no edge that has this service can be reached"
        listed = router.listed(name, now)
        if closed := sorted({each.view.name for each in listed if each.is_closed}):
            message += f"; cordoned or leaving: {', '.join(closed)}"
        for each in router.cluster.withheld(name, now)[:1]:
            message += f"; {keys_needed(each.view.name, router.name)}"
        return Refusal("no_peer", message)
