"""Reads the scheduler's state into updates for the peers. It changes nothing in the scheduler."""

import math

from slotwise.model import Allocation, EdgeSpec
from slotwise.scheduling.phases import RUNNING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import UNLIMITED, Replica, Service
from slotwise.sharing.affinity import Affinity
from slotwise.sharing.outliers import Outliers
from slotwise.sharing.routing import has_bound_requests
from slotwise.sharing.updates import (
    LARGEST,
    SILENCES,
    EdgeView,
    Mean,
    ReplicaSpec,
    ReplicaState,
    Update,
    key_of,
)

_FOR_EVER = 1e9
_FAILED_SECONDS = 60.0  # for which a replica that has failed is taken to refuse


class Publisher:
    def __init__(self, name: str, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self.outliers, self.affinity = Outliers(), Affinity()
        self.view = EdgeView(name)
        """The edge as its peers will see it, as of the last `look`."""
        self.changed: set[str] = set()
        """The services of which it has seen a replica change. Whoever follows them empties it."""
        self.bound: set[str] = set()
        """The services for which the last request that entered here could go to no other edge."""
        self.gave_way: set[Replica] = set()
        """The replicas that have stopped for a peer's bid. They do not insist until it is met."""
        self._marks: dict[Replica, tuple[object, ...]] = {}
        self._active: set[Replica] = set()
        self._runs: set[Replica] = set()
        self._unpublished: set[str] = set()
        self._resized: dict[str, ReplicaSpec] = {}
        self._new_specs = False
        self._read_from: EdgeSpec | None = None
        self._published_closed = False

    def follow_specs(self, now: float) -> None:
        """Takes up a resize, a reload, a cordon or a shutdown."""
        scheduler = self._scheduler
        if (closed := scheduler.closing or scheduler.overrides.cordoned) != self.view.closed:
            self.view.closed = closed
            self.changed.update(scheduler.by_name)
        if scheduler.edge is self._read_from:
            return
        is_listed, self._read_from = self._read_from is not None, scheduler.edge
        services, room = scheduler.take_reconfigured(), tuple(scheduler.ledger.capacity.items())
        if is_listed and self._resize(services, room):
            self.changed.update(service.name for service in services)
        else:
            self._list_anew(room, now)
            self.changed.update(scheduler.by_name)

    def _resize(self, services: list[Service], room: Allocation) -> bool:
        """False, with nothing done, if a replica has come, gone or changed its `share`."""
        specs, resized = self.view.specs, {}
        for replica in (each for service in services for each in service.replicas):
            key = key_of(replica.spec.name, replica.number)
            spec = None if replica.spec.retired else self._spec(replica)
            if (spec and spec.shared) != (specs[key].shared if key in specs else None):
                return False
            if spec is not None:
                resized[key] = spec
        if not resized and room != self.view.room:
            return False
        self.view.apply(Update({}, room=room, resized=resized, closed=self.view.closed))
        self._resized |= resized
        for replica in self._marks.keys() & {each for one in services for each in one.replicas}:
            self._marks[replica] = ()
            self._active.add(replica)
        return True

    def _list_anew(self, room: Allocation, now: float) -> None:
        scheduler, view = self._scheduler, self.view
        listed = [each for each in scheduler.replicas if not each.spec.retired]
        specs = {key_of(each.spec.name, each.number): self._spec(each) for each in listed}
        view.apply(Update({}, specs, room, guarded=view.guarded, closed=view.closed))
        self._marks, self._new_specs = {}, True
        for replica in listed:
            if (
                replica.starts
                or replica.failures
                or replica.placed
                or _refuses_until(replica) > now
            ):
                self.look_at(replica, now)
        self._runs = set()

    def _spec(self, replica: Replica) -> ReplicaSpec:
        spec = replica.spec
        return ReplicaSpec(
            self._scheduler.ledger.allowed(replica),
            spec.max_concurrency or 0,
            min(spec.max_wait, _FOR_EVER),
            spec.weight,
            spec.pinned,
            min(spec.queue_timeout, _FOR_EVER),
            spec.max_copies,
            spec.sticky,
            spec.shared,
            spec.interchangeable,
        )

    def look(self, now: float) -> None:
        """Visits only the services that can have changed."""
        self.follow_specs(now)
        scheduler, ledger = self._scheduler, self._scheduler.ledger
        active = {*ledger.placed, *scheduler.line.standings, *scheduler.line.without_permit}
        active |= scheduler.overrides.take_changed()
        runs = set(ledger.runs)
        for replica in sorted(active | self._active | (runs ^ self._runs)):
            self.look_at(replica, now)
        self._active, self._runs = active, runs

    def look_at(self, replica: Replica, now: float) -> None:
        scheduler = self._scheduler
        wants_permit, record = (
            replica in scheduler.line.without_permit,
            self.outliers.record(replica),
        )
        wanted, is_spare = wants_permit or replica in scheduler.line.standings, replica.is_spare
        bound = replica.spec.name in self.bound
        insists = wants_permit and replica not in self.gave_way and has_bound_requests(replica)
        mark = (
            replica.phase,
            replica.since,
            replica.present,
            replica.last_end,
            replica.failures,
            replica.asks,
            wanted,
            wants_permit,
            is_spare,
            record,
            bound,
            insists,
            refuses_until := _refuses_until(replica),
        )
        if self._marks.get(replica) == mark:
            return
        self._marks[replica] = mark
        self._active.add(replica)
        idle = replica.phase is RUNNING and not replica.present
        since = replica.last_end if replica.phase is RUNNING else replica.since
        if replica.phase is RUNNING and replica.serving:
            since = max(since, next(iter(replica.serving)).admitted)
        ahead = (since + silence for silence in SILENCES) if idle else (now,)
        policy, spec = scheduler.policy, replica.spec
        is_a_loss = (replica.placed or wanted) and not is_spare
        jobs = replica.limit - (spec.max_concurrency or UNLIMITED)
        state = ReplicaState(
            replica.phase,
            since,
            replica.present - jobs,
            wanted,
            replica.alloc,
            replica.failures,
            Mean.of(replica.starts, replica.start_seconds),
            Mean.of(replica.wakes, replica.wake_seconds),
            self.outliers.delivery(replica),
            policy.rate(replica, now),
            tuple([min(policy.loss(replica, at), LARGEST) for at in ahead]) if is_a_loss else (),
            replica.asks,
            jobs,
            wants_permit,
            record,
            replica.generation,
            bound,
            insists,
            refuses_until,
        )
        self.view.put(key := key_of(spec.name, replica.number), state)
        self._unpublished.add(key)
        self.changed.add(spec.name)

    def republish(self) -> None:
        """Makes the next update hold everything."""
        self._new_specs = True

    def everything(self, now: float) -> Update:
        """For a peer that has heard nothing yet."""
        self.look(now)
        view, clients = self.view, dict(self.affinity.clients)
        return Update(
            dict(view.states), view.specs, view.room, clients, view.guarded, closed=view.closed
        )

    def update(self, now: float) -> Update | None:
        """What has changed since the last call, if anything has."""
        self.look(now)
        unpublished, view, self._unpublished = self._unpublished, self.view, set()
        clients, resized, self._resized = self.affinity.take_changes(), self._resized, {}
        closed, was_closed, self._published_closed = (
            view.closed,
            self._published_closed,
            view.closed,
        )
        if self._new_specs:
            self._new_specs = False
            return self.everything(now)
        changed = {key: view.states[key] for key in sorted(unpublished) if key in view.states}
        if not (changed or clients or resized or closed != was_closed):
            return None
        room = view.room if resized else ()
        return Update(changed, room=room, clients=clients, resized=resized, closed=closed)


def _refuses_until(replica: Replica) -> float:
    spec, until = replica.spec, replica.service.barred_until
    if replica.is_down or spec.shortage or len(replica.queue) >= spec.max_queue:
        return math.inf
    has_failed = replica.failures and replica.phase is not RUNNING
    return max(until, replica.since + _FAILED_SECONDS) if has_failed else until
