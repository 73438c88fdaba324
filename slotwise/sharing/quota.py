"""Holds each service to its max_copies, and tells the scheduler which of its replicas are needed.

Every edge applies the same rules to the same updates, and acts only on its own replicas. A replica
starts only with a permit. An edge first publishes its bid for one, and waits until any rival bid or
start would have been heard. The service's coordinator gives way to all, and so need not wait. If
there are too many replicas all the same, as after a partition, the oldest stop.

A request that is bound to its edge cannot go to where a replica runs. Its bid then insists: a
replica at another edge stops once it is idle, or after max_wait, and that bid gets the next permit.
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
from slotwise.sharing.updates import UPDATE_GAP

_RIVAL_SECONDS = 5 * UPDATE_GAP  # and a hop. An update there and back takes two gaps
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
        replicas: list[ReplicaView],
        now: float,
        leaving: ReplicaView | None = None,
        *,
        alone: bool = False,
    ) -> list[ReplicaView]:
        """The replicas that requests may use without exceeding max_copies.

        `leaving` is one whose queue may move away. Replicas at lost peers count towards the limit,
        unless the list is one edge's `alone`. Withheld ones always do: they would not make way.
        """
        if not (most := most_copies(replicas)) or not replicas:
            return replicas
        is_offered = any(not replica.is_closed for replica in replicas)
        name = replicas[0].service
        others = self._cluster.withheld(name, now) if alone else self._out_of_reach(name, now)
        counted = [
            replica
            for replica in (*replicas, *others)
            if not (is_offered and replica.is_closed)  # that one would make way
            and (_stays(replica) or (replica is not leaving and self._scorer.is_up(replica, now)))
        ]
        if len(counted) < most:
            return replicas
        kept = sorted(counted, key=_precedence)[:most]
        return [replica for replica in replicas if replica in kept]

    def _out_of_reach(self, name: str, now: float) -> list[ReplicaView]:
        return [*self._cluster.absent(name, now), *self._cluster.withheld(name, now)]

    def tend(self, names: Iterable[str], now: float) -> list[Action]:
        """For the services whose replicas may have changed."""
        due = [name for name, at in self._again.items() if at <= now]
        for name in sorted({*names, *due}):
            self._again.pop(name, None)
            if (service := self._scheduler.by_name.get(name)) is None:
                continue
            if service.spec.max_copies and not service.spec.retired:
                self._tend(service, now)
            elif self._scalings.pop(name, None) is not None:
                for replica in service.replicas:
                    self._advise(replica, is_spare=False, is_needed=False)
                    self._publisher.gave_way.discard(replica)
        changed, self._changed = self._changed, {}
        return self._scheduler.reconsider(changed, now) if changed else []

    def _tend(self, service: Service, now: float) -> None:
        name, cluster = service.spec.name, self._cluster
        replicas = cluster.of(name)
        own = {c: service.replicas[c.number - 1] for c in replicas if c.view is cluster.own}
        known = [*replicas, *self._out_of_reach(name, now)]
        heard = [
            replica for replica in known if cluster.views.get(replica.view.name) is replica.view
        ]
        for replica in known:
            if replica not in heard:
                self._look_again(name, cluster.due_back(replica.view))
        most = most_copies(heard)
        self._give_way(own, heard, most, now)
        self._stop_surplus(own, heard, most)
        self._permit(own, known, most, now)
        able = list(filter(self._shares_load, offered(self.within(replicas, now), cluster.own)))
        if name not in self._scalings:
            self._scalings[name] = Scaling(self._scorer, now)
        advice = self._scalings[name].advise(able, self._rivals_wait(service, now), now)
        self._look_again(name, advice.until)
        for replica, each in own.items():
            self._advise(
                each, is_spare=replica in advice.spares, is_needed=replica is advice.further
            )
            if replica is advice.further and not each.misses:  # its place in line has lapsed
                self._changed[each] = None

    def _shares_load(self, replica: ReplicaView) -> bool:
        """Whether requests can move between this replica and one at this edge, both ways."""
        own, is_bound = (
            self._cluster.own,
            replica.state.bound or replica.service in self._publisher.bound,
        )
        return replica.view is own or (own.serves(replica.view) and not is_bound)

    def _stop_surplus(
        self, own: dict[ReplicaView, Replica], replicas: list[ReplicaView], most: int
    ) -> None:
        existing = [c for c in replicas if c.state.exists and c.state.phase is not STOPPING]
        asking = [c for c in replicas if c.state.wants_permit and c not in existing]
        for replica in sorted([*existing, *asking], key=_precedence)[most:]:
            if replica not in own or replica.state.phase is STOPPED:
                continue
            # A cordoned edge's replica yields to any bid, but first serves those it started for.
            is_awaited = replica.state.phase in COMING and has_bound_requests(own[replica])
            if len(existing) > most or not is_awaited:
                self._stop(own[replica])

    def _give_way(
        self, own: dict[ReplicaView, Replica], replicas: list[ReplicaView], most: int, now: float
    ) -> None:
        """Stops this edge's replicas that keep a peer's bound requests from being served."""
        here = self._cluster.own
        insisting = [
            c.view for c in replicas if c.state.insists and c not in own and here.serves(c.view)
        ]
        if not insisting:
            self._publisher.gave_way.difference_update(own.values())
        holders = [c for c in replicas if c.state.exists and c.state.phase not in _ENDING]
        last_first = sorted(holders, key=_precedence, reverse=True)
        excess = max(len(holders) + len(insisting) - most, 0) if insisting else 0
        in_the_way = [replica for replica in last_first if replica.view not in insisting][:excess]
        for replica, each in own.items():
            state = replica.state
            if replica not in in_the_way or state.phase is STOPPED or state.phase in COMING:
                self._in_the_way_since.pop(each, None)
                continue
            due = self._in_the_way_since.setdefault(each, now) + replica.spec.max_wait
            if (state.present or state.jobs) and now < due:
                self._look_again(replica.service, due)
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
        self, own: dict[ReplicaView, Replica], replicas: list[ReplicaView], most: int, now: float
    ) -> None:
        existing = [replica for replica in replicas if replica.state.exists]
        asking = [
            replica
            for replica in replicas
            if replica.state.wants_permit and replica not in existing
        ]
        asking.sort(key=_standing)
        # A coordinator whose bid goes before another edge's must wait to be heard, like any other.
        rivals = [_standing(replica) for replica in asking if replica not in own]
        overtakes = any(
            _standing(replica) < rival for replica in own if replica in asking for rival in rivals
        )
        coordinates = max(replicas, key=RANK) in own and not overtakes
        unasked = [c for c in own if coordinates and c not in existing and c not in asking]
        # One that is stopping keeps its permit, and so can start again at once, if there is room.
        existing.sort(key=lambda replica: (replica.state.phase in _ENDING, _precedence(replica)))
        allowed = [*existing, *asking, *unasked][:most]
        patience = _RIVAL_SECONDS + max(replica.view.hop for replica in replicas)
        newest = self._newest[replicas[0].service] = max(
            [self._newest.get(replicas[0].service, 0), *(c.state.generation for c in existing)]
        )
        for replica, each in own.items():
            if replica not in existing:
                each.generation = newest + 1
            may_start = (
                each not in self._publisher.gave_way and each.stop_reason is not Cause.TOO_MANY
            )
            if replica not in asking or coordinates:
                self._asked_at.pop(each, None)
            elif now < (heard_at := self._told_at(replica, each, now) + patience):
                may_start = False
                self._look_again(replica.service, heard_at)
            has_permit = len(replicas) <= most or (replica in allowed and may_start)
            if has_permit != each.has_permit:
                each.has_permit, self._changed[each] = has_permit, None

    def _told_at(self, replica: ReplicaView, each: Replica, now: float) -> float:
        """When its bid began, or last changed its place among the others."""
        if each not in self._asked_at or self._asked_at[each][0] != _standing(replica):
            self._asked_at[each] = _standing(replica), now
        return self._asked_at[each][1]


def _standing(replica: ReplicaView) -> _Standing:
    """Of several bids, the lowest gets the next permit."""
    return not replica.state.insists, replica.is_closed, replica.rank


def _stays(replica: ReplicaView) -> bool:
    return replica.state.phase is not STOPPED and replica.state.phase not in _ENDING


def _precedence(replica: ReplicaView) -> tuple[object, ...]:
    """The first are kept. An edge with no max_copies of its own would not give its replica up."""
    spec, exists = replica.spec, replica.state.exists
    order = -replica.rank if exists else replica.rank
    return (
        replica.is_closed,
        not exists,
        spec.max_copies > 0,
        -replica.state.generation * exists,
        order,
        replica.number,
    )
