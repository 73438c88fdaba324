"""Holds each service to its max_copies, and tells the scheduler which of its copies are needed.

Every edge applies the same rules to the same news, and acts only on its own copies. A copy starts
only with a permit. An edge first tells of its claim, and waits until any rival claim or start would
have been heard. The service's home gives way to all, and so need not wait. If there are too many
copies all the same, as after a partition, the oldest stop.

A request that is bound to its edge cannot go to where a copy runs. Its claim then insists: a copy
at another edge stops once it is idle, or after max_wait, and that claim gets the next permit.
"""

import math
from collections.abc import Iterable

from slotwise.scheduling.actions import Action
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.line import LOOK_AHEAD
from slotwise.scheduling.phases import COMING, DRAINING, STOPPED, STOPPING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Replica, Service
from slotwise.sharing.cluster import ClusterView, ReplicaView, most_copies, offered
from slotwise.sharing.publisher import Publisher
from slotwise.sharing.routing import has_bound_requests
from slotwise.sharing.scaling import Scaling
from slotwise.sharing.scorer import RANK, Scorer
from slotwise.sharing.updates import CLOSED, UPDATE_GAP

_RIVAL_SECONDS = 5 * UPDATE_GAP  # and a hop. News there and back takes two gaps
_ENDING = (DRAINING, STOPPING)
_Standing = tuple[bool, bool, float]


class Quota:
    def __init__(
        self, scheduler: Scheduler, publisher: Publisher, cluster: ClusterView, scorer: Scorer
    ) -> None:
        self._scheduler, self._cluster, self._scorer = scheduler, cluster, scorer
        self._publisher = publisher
        self._asked_at: dict[Replica, tuple[_Standing, float]] = {}
        self._in_the_way_since: dict[Replica, float] = {}
        self._scalings: dict[str, Scaling] = {}
        self._changed: dict[Replica, None] = {}
        self._newest: dict[str, int] = {}  # the highest generation that it has seen
        self._again: dict[str, float] = {}

    @property
    def due_at(self) -> float:
        return min(self._again.values(), default=math.inf)

    def within(
        self,
        copies: list[ReplicaView],
        now: float,
        leaving: ReplicaView | None = None,
        *,
        alone: bool = False,
    ) -> list[ReplicaView]:
        """Of a service's copies, those that requests may use. One's queue may be `leaving`.

        Those at lost peers count too, unless these are one edge's `alone`. Those that are withheld
        from this edge always count, since they would not make way.
        """
        if not (most := most_copies(copies)) or not copies:
            return copies
        is_offered = any(copy.spec.offer is not CLOSED for copy in copies)
        name = copies[0].service
        others = self._cluster.withheld(name, now) if alone else self._out_of_reach(name, now)
        counted = [
            copy
            for copy in (*copies, *others)
            if not (is_offered and copy.spec.offer is CLOSED)  # that one would make way
            and (_stays(copy) or (copy is not leaving and self._scorer.is_up(copy, now)))
        ]
        if len(counted) < most:
            return copies
        kept = sorted(counted, key=_precedence)[:most]
        return [copy for copy in copies if copy in kept]

    def _out_of_reach(self, name: str, now: float) -> list[ReplicaView]:
        return [*self._cluster.absent(name, now), *self._cluster.withheld(name, now)]

    def tend(self, names: Iterable[str], now: float) -> list[Action]:
        """For the services whose copies may have changed."""
        due = [name for name, at in self._again.items() if at <= now]
        for name in sorted({*names, *due}):
            self._again.pop(name, None)
            if (service := self._scheduler.by_name.get(name)) is None:
                continue
            if service.spec.max_copies and not service.spec.retired:
                self._tend(service, now)
            elif self._scalings.pop(name, None) is not None:
                for copy in service.replicas:
                    self._advise(copy, is_spare=False, is_needed=False)
                    self._publisher.gave_way.discard(copy)
        changed, self._changed = self._changed, {}
        return self._scheduler.reconsider(changed, now) if changed else []

    def _tend(self, service: Service, now: float) -> None:
        name, cluster = service.spec.name, self._cluster
        copies = cluster.of(name)
        own = {c: service.replicas[c.number - 1] for c in copies if c.view is cluster.own}
        known = [*copies, *self._out_of_reach(name, now)]
        heard = [copy for copy in known if cluster.views.get(copy.view.name) is copy.view]
        for copy in known:
            if copy not in heard:
                self._look_again(name, cluster.due_back(copy.view))
        most = most_copies(heard)
        self._give_way(own, heard, most, now)
        self._stop_surplus(own, heard, most)
        self._permit(own, known, most, now)
        able = list(filter(self._shares_load, offered(self.within(copies, now), cluster.own)))
        if name not in self._scalings:
            self._scalings[name] = Scaling(self._scorer, now)
        advice = self._scalings[name].advise(able, self._rivals_wait(service, now), now)
        self._look_again(name, advice.until)
        for copy, each in own.items():
            self._advise(each, is_spare=copy in advice.spares, is_needed=copy is advice.further)
            if copy is advice.further and not each.misses:  # its place in line has lapsed
                self._changed[each] = None

    def _shares_load(self, copy: ReplicaView) -> bool:
        """Whether requests can move between this copy and one at this edge, both ways."""
        own, is_bound = self._cluster.own, copy.state.bound or copy.service in self._publisher.bound
        return copy.view is own or (own.serves(copy.view) and not is_bound)

    def _stop_surplus(
        self, own: dict[ReplicaView, Replica], copies: list[ReplicaView], most: int
    ) -> None:
        existing = [c for c in copies if c.state.exists and c.state.phase is not STOPPING]
        asking = [c for c in copies if c.state.wants_permit and c not in existing]
        for copy in sorted([*existing, *asking], key=_precedence)[most:]:
            if copy not in own or copy.state.phase is STOPPED:
                continue
            # A cordoned edge's copy gives way to any claim, but first serves those it started for.
            is_awaited = copy.state.phase in COMING and has_bound_requests(own[copy])
            if len(existing) > most or not is_awaited:
                self._stop(own[copy])

    def _give_way(
        self, own: dict[ReplicaView, Replica], copies: list[ReplicaView], most: int, now: float
    ) -> None:
        """Stops those of this edge's copies that keep a peer's bound requests from being served."""
        here = self._cluster.own
        insisting = [
            c.view for c in copies if c.state.insists and c not in own and here.serves(c.view)
        ]
        if not insisting:
            self._publisher.gave_way.difference_update(own.values())
        holders = [c for c in copies if c.state.exists and c.state.phase not in _ENDING]
        last_first = sorted(holders, key=_precedence, reverse=True)
        excess = max(len(holders) + len(insisting) - most, 0) if insisting else 0
        in_the_way = [copy for copy in last_first if copy.view not in insisting][:excess]
        for copy, each in own.items():
            state = copy.state
            if copy not in in_the_way or state.phase is STOPPED or state.phase in COMING:
                self._in_the_way_since.pop(each, None)
                continue
            due = self._in_the_way_since.setdefault(each, now) + copy.spec.max_wait
            if (state.present or state.jobs) and now < due:
                self._look_again(copy.service, due)
            else:
                self._publisher.gave_way.add(each)
                self._stop(each)

    def _rivals_wait(self, service: Service, now: float) -> float:
        """In its own weighted seconds, of the other services that wait for a slot here."""
        waiters = (each[3] for each in self._scheduler.line.order[-LOOK_AHEAD:])
        waits = (
            each.spec.weight * (each.present + 1) / 2 * (now - each.waiting_since())
            for each in waiters
            if each.queue and each.service is not service
        )
        return sum(waits) / service.spec.weight

    def _advise(self, replica: Replica, *, is_spare: bool, is_needed: bool) -> None:
        if (replica.is_spare, replica.is_needed) != (is_spare, is_needed):
            replica.is_spare, replica.is_needed = is_spare, is_needed
            self._changed[replica] = None

    def _stop(self, replica: Replica) -> None:
        if replica.stop_reason is not Cause.TOO_MANY:
            replica.stop_for(Cause.TOO_MANY)
            self._changed[replica] = None

    def _look_again(self, name: str, when: float) -> None:
        if when < self._again.get(name, math.inf):
            self._again[name] = when

    def _permit(
        self, own: dict[ReplicaView, Replica], copies: list[ReplicaView], most: int, now: float
    ) -> None:
        existing = [copy for copy in copies if copy.state.exists]
        asking = [copy for copy in copies if copy.state.wants_permit and copy not in existing]
        asking.sort(key=_standing)
        # A home whose claim goes before another edge's has to wait to be heard, as any other does.
        rivals = [_standing(copy) for copy in asking if copy not in own]
        overtakes = any(
            _standing(copy) < rival for copy in own if copy in asking for rival in rivals
        )
        coordinates = max(copies, key=RANK) in own and not overtakes
        unasked = [c for c in own if coordinates and c not in existing and c not in asking]
        # One that is stopping keeps its permit, and so can start again at once, if there is room.
        existing.sort(key=lambda copy: (copy.state.phase in _ENDING, _precedence(copy)))
        allowed = [*existing, *asking, *unasked][:most]
        patience = _RIVAL_SECONDS + max(copy.view.hop for copy in copies)
        newest = self._newest[copies[0].service] = max(
            [self._newest.get(copies[0].service, 0), *(c.state.generation for c in existing)]
        )
        for copy, each in own.items():
            if copy not in existing:
                each.generation = newest + 1
            may_start = (
                each not in self._publisher.gave_way and each.stop_reason is not Cause.TOO_MANY
            )
            if copy not in asking or coordinates:
                self._asked_at.pop(each, None)
            elif now < (heard_at := self._told_at(copy, each, now) + patience):
                may_start = False
                self._look_again(copy.service, heard_at)
            has_permit = len(copies) <= most or (copy in allowed and may_start)
            if has_permit != each.has_permit:
                each.has_permit, self._changed[each] = has_permit, None

    def _told_at(self, copy: ReplicaView, each: Replica, now: float) -> float:
        """When its claim began, or last changed its place among the others."""
        if each not in self._asked_at or self._asked_at[each][0] != _standing(copy):
            self._asked_at[each] = _standing(copy), now
        return self._asked_at[each][1]


def _standing(copy: ReplicaView) -> _Standing:
    """Of several claims, the lowest gets the next permit."""
    return not copy.state.insists, copy.spec.offer is CLOSED, copy.rank


def _stays(copy: ReplicaView) -> bool:
    return copy.state.phase is not STOPPED and copy.state.phase not in _ENDING


def _precedence(copy: ReplicaView) -> tuple[object, ...]:
    """The first are kept. An edge with no max_copies of its own would not give its copy up."""
    spec, exists = copy.spec, copy.state.exists
    order = -copy.rank if exists else copy.rank
    return (
        spec.offer is CLOSED,
        not exists,
        spec.max_copies > 0,
        -copy.state.generation * exists,
        order,
        copy.number,
    )
