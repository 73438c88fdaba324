"""Simulated edges with their routers, and the network between them. There may be only one.

A hop is what forwarding adds to a request, which is four messages: the ask for a turn, the grant,
the request and its answer. So any message, news too, takes a quarter of a hop.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from heapq import heappop, heappush

import numpy as np

from slotwise.model import objective_value
from slotwise.scheduling.actions import Action
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.services import Request
from slotwise.sessions import Cache, unheeded
from slotwise.sharing.cluster import tag_of
from slotwise.sharing.router import Router
from slotwise.sharing.routing import FINAL, Guest, Routing, Target
from slotwise.sharing.updates import UPDATE_GAP, Update
from slotwise.simulation.simulator import Result, Simulator
from slotwise.simulation.waits import Waits

Entry = tuple[float, str, float, int]
"""A request: its time, its service, its delivery time and the edge that it enters."""
ChoiceTable = Mapping[str, Mapping[str, float]]
"""By name: the services that would do, and how many times its delivery time each would take."""


@dataclass(slots=True, eq=False)
class _Member:
    simulator: Simulator
    router: Router
    slowness: float
    is_routed: bool
    told_at: float = -math.inf
    tells_at: float = math.inf
    reviews_at: float = math.inf


@dataclass(slots=True)
class _Journey:
    entry: _Member
    began: float
    duration: float
    routing: Routing
    answered: Callable[[float], None]
    cache: Cache | None
    refuser: _Member | None = None


def _slower(cache: Cache | None, times: float) -> Cache | None:
    return cache and (cache[0], cache[1] * times)


def has_copies(simulator: Simulator) -> bool:
    """Whether it needs a router even with no peers."""
    return any(spec.max_copies for spec in simulator.scheduler.edge.services)


class Group:
    """Call `feed` with the requests in order, in as many parts as suits, and then `finish`."""

    def __init__(
        self, simulators: Sequence[Simulator], hop: float | None, slowness: Sequence[float] = ()
    ) -> None:
        """With no `hop` the edges are alone. `slowness` multiplies each one's delivery times."""
        self._sharing, self._hop = hop is not None, hop or 0.0
        self._members: dict[str, _Member] = {}
        for number, simulator in enumerate(simulators):
            router = Router(f"edge-{number + 1}", simulator.scheduler)
            is_routed = self._sharing or has_copies(simulator)
            member = _Member(simulator, router, slowness[number] if slowness else 1.0, is_routed)
            self._members[router.name] = member
            simulator.on_end = partial(self._on_end, member)
        self._listed = list(self._members.values())
        self.choices: ChoiceTable = {}
        self.now = 0.0
        self._mail: list[tuple[float, int, Callable[[], None]]] = [(math.inf, 0, lambda: None)]
        self._posted = self._open = self._rejected = self._forwarded = 0
        self._turns = self._switches = 0
        self._journeys: dict[Request, _Journey] = {}
        self._served: dict[str, list[float]] = {}  # weight, count and latency
        names = dict.fromkeys(name for each in simulators for name in each.scheduler.edge.names)
        self._positions = {name: position for position, name in enumerate(names)}
        self._waits = Waits(list(names))
        for member in self._listed:
            self._spread(member, member.router.publisher.everything(0.0))
        for member in self._listed:
            if has_copies(member.simulator):
                self._stir(member)

    def __len__(self) -> int:
        return len(self._listed)

    def feed(self, requests: Iterable[Entry]) -> None:
        for time, service, duration, entry in requests:
            while self._step(time):
                pass
            self.send((time, service, duration, entry), unheeded)

    @property
    def next_at(self) -> float:
        return min(self._mail[0][0], *(member.simulator.next_at for member in self._listed))

    def step(self) -> None:
        """Runs on to `next_at`."""
        self._step(math.inf)

    def send(
        self,
        request: Entry,
        answered: Callable[[float], None],
        client: str = "",
        *,
        is_bound: bool = False,
        cache: Cache | None = None,
    ) -> None:
        """For a request that comes one at a time, no later than `next_at`.

        One that `is_bound` may be served only by the edge that it enters, as an app's is.
        """
        self.now, service, duration, entry = request
        if (choice := self.choices.get(service)) is not None:
            alternatives = self._listed[entry].router.choices
            service = alternatives.pick([*choice], client and f"{service} {client}", self.now)
            duration *= choice[service]
            cache = _slower(cache, choice[service])
        self._waits.fold()
        self._open += 1
        member, client = self._listed[entry], client and f"{service} {client}"
        member.router.enter(service, self.now, is_bound=is_bound)
        routing = Routing(service, client=client, affinity=member.router.affinity.tag_of(client))
        if is_bound:
            routing = routing._replace(bound_to=member.router.name)
        self._enter(_Journey(member, self.now, duration, routing, answered, cache))

    def finish(self) -> Result:
        while self._open:
            self._step(math.inf)
        mean_wait, p99_wait = self._waits.mean_and_p99()
        parts = [member.simulator.finish() for member in self._listed]
        weight, served, latency = np.array([[1.0, 0, 0], *self._served.values()]).T
        starts = [
            sum(part.services[name].starts for part in parts if name in part.services)
            for name in self._positions
        ]
        count, objective = int(served.sum()), self._listed[0].simulator.scheduler.edge.objective
        return Result(
            served=count,
            rejected=self._rejected,
            cost=objective_value(objective, weight, served, latency),
            mean_latency_seconds=float(latency.sum()) / max(count, 1),
            mean_wait_seconds=mean_wait,
            p99_wait_seconds=p99_wait,
            starts=sum(starts),
            pauses=sum(part.pauses for part in parts),
            wakes=sum(part.wakes for part in parts),
            ahead_used=sum(part.ahead_used for part in parts),
            ahead_wasted=sum(part.ahead_wasted for part in parts),
            forwarded=self._forwarded / max(count, 1),
            switched=self._switches / max(self._turns, 1),
            services=self._waits.by_service(starts),
        )

    def _step(self, until: float) -> bool:
        """The next thing that happens, unless that is after `until`."""
        at, first = self._mail[0][0], None
        for member in self._listed:
            if (own := member.simulator.next_at) <= at:
                at, first = own, member
        if at > until:
            return False
        self.now = max(at, self.now)
        if first is None:
            heappop(self._mail)[2]()
        else:
            first.simulator.step()
            self._stir(first)
        return True

    def _post(self, at: float, deliver: Callable[[], None]) -> None:
        self._posted += 1
        heappush(self._mail, (at, self._posted, deliver))

    def _delay(self, sender: _Member, receiver: _Member) -> float:
        return 0.0 if sender is receiver else self._hop / 4

    # Requests.

    def _enter(self, journey: _Journey) -> None:
        if (target := journey.entry.router.route(journey.routing, self.now)) is None:
            self._open -= 1
            self._rejected += 1
            journey.answered(self.now)
            if journey.refuser is not None:
                scheduler = journey.refuser.simulator.scheduler
                scheduler.count(scheduler.by_name[journey.routing.service])
        else:
            self._ask(journey, target)

    def _ask(self, journey: _Journey, target: Target) -> None:
        host = self._members[target.edge]
        if host is journey.entry:
            self._receive(host, journey, target)
        else:
            self._post(self.now + self._hop / 4, partial(self._receive, host, journey, target))

    def _receive(self, host: _Member, journey: _Journey, target: Target) -> None:
        is_own_choice = host is journey.entry and target.settled
        better = (
            target
            if is_own_choice
            else host.router.route(journey.routing, self.now, settled=target.settled)
        )
        if better is None:
            self._turn_away(host, journey, host.router.name)
            return
        if better.edge != target.edge:
            self._refer(host, journey, better)
            return
        service = host.simulator.scheduler.by_name[journey.routing.service].replicas[
            better.copy - 1
        ]
        held = journey.duration * host.slowness + 2 * self._delay(host, journey.entry)
        guest = Guest(service, self.now, held, journey.routing)
        self._journeys[guest], cache = journey, _slower(journey.cache, host.slowness)
        host.simulator.take_in(guest, self.now - journey.began, cache)
        self._stir(host)

    def _turn_away(self, host: _Member, journey: _Journey, edge_or_tag: str) -> None:
        journey.routing, journey.refuser = journey.routing.refused_by(edge_or_tag), host
        back = max(self.now, host.simulator.now) + self._delay(host, journey.entry)
        self._post(back, partial(self._enter, journey))

    def _refer(self, host: _Member, journey: _Journey, target: Target) -> None:
        if not journey.routing.may_be_referred(target.edge):
            self._turn_away(host, journey, host.router.name)
            return
        journey.routing = journey.routing.referred()
        self._post(self.now + self._delay(host, journey.entry), partial(self._ask, journey, target))

    def _on_end(self, host: _Member, request: Request, cause: Cause | None) -> None:
        journey, service = self._journeys.pop(request), request.replica
        back = host.simulator.now + self._delay(host, journey.entry)
        tag = tag_of(service.spec.name, host.router.name, service.number)
        if cause is not None and cause not in FINAL and request.admitted == math.inf:
            self._turn_away(host, journey, tag)
            return
        host.simulator.scheduler.count(service.service)
        self._open -= 1
        journey.answered(back)
        if cause is not None:
            self._rejected += 1
            return
        totals = self._served.setdefault(service.spec.name, [service.spec.weight, 0, 0.0])
        totals[1] += 1
        totals[2] += back - journey.began
        self._waits.fresh.append(back - journey.began - journey.duration * host.slowness)
        self._waits.whose.append(self._positions[service.spec.name])
        self._forwarded += host is not journey.entry
        if (routing := journey.routing).client:
            journey.entry.router.affinity.bind(routing.client, tag, self.now)
            self._turns += bool(routing.affinity)
            self._switches += routing.affinity not in ("", tag)

    # News.

    def _peers_of(self, member: _Member) -> list[_Member]:
        return [each for each in self._listed if each is not member and self._sharing]

    def _stir(self, member: _Member) -> None:
        """Something may have changed there."""
        if member.is_routed and member.tells_at == math.inf:
            member.tells_at = max(self.now, member.told_at + UPDATE_GAP)
            self._post(member.tells_at, partial(self._tell, member))

    def _tell(self, member: _Member) -> None:
        self._rebalancer(member)
        member.tells_at = math.inf
        if self._sharing and (update := member.router.publisher.update(self.now)) is not None:
            member.told_at = self.now
            self._post(self.now + self._hop / 4, partial(self._spread, member, update))

    def _spread(self, sender: _Member, update: Update) -> None:
        for peer in self._peers_of(sender):
            peer.router.hear(sender.router.name, self._hop, update, self.now)
            if peer.router.review_at < math.inf:
                self._stir(peer)

    def _carry_out(self, member: _Member, actions: list[Action]) -> None:
        member.simulator.now = self.now
        member.simulator.carry_out(actions)

    def _move(self, member: _Member, guest: Guest, target: Target) -> None:
        if target.edge == member.router.name:
            copy = guest.replica.service.replicas[target.copy - 1]
            self._carry_out(member, member.simulator.scheduler.move(guest, copy, self.now))
        else:
            member.simulator.withdraw(guest, self.now)
            self._refer(member, self._journeys.pop(guest), target)

    def _rebalancer(self, member: _Member) -> None:
        member.router.review(
            self.now, partial(self._carry_out, member), partial(self._move, member)
        )
        if (due := member.router.review_at) < math.inf and not self.now < member.reviews_at <= due:
            member.reviews_at = due
            self._post(due, partial(self._stir, member))
