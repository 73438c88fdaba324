"""Reads an edge's news off its scheduler. It changes nothing there."""

from slotwise.model import EdgeSpec
from slotwise.scheduling.phases import RUNNING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import UNLIMITED, Replica
from slotwise.sharing.affinity import Affinity
from slotwise.sharing.errands import has_bound_requests
from slotwise.sharing.news import (
    CLOSED,
    OPEN,
    PRIVATE,
    SILENCES,
    Mean,
    News,
    State,
    Terms,
    View,
    key_of,
)
from slotwise.sharing.outliers import Outliers

_FOR_EVER = 1e9


class Herald:
    def __init__(self, name: str, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self.outliers, self.affinity = Outliers(), Affinity()
        self.view = View(name)
        """The edge as its peers will see it, as of the last `look`."""
        self.changed: set[str] = set()
        """The services of which it has seen a copy change. Whoever follows them empties it."""
        self.bound: set[str] = set()
        """The services for which the last request that entered here could go to no other edge."""
        self.gave_way: set[Replica] = set()
        """The copies that have stopped for a peer's claim. They do not insist until it is met."""
        self._marks: dict[Replica, tuple[object, ...]] = {}
        self._active: set[Replica] = set()
        self._runs: set[Replica] = set()
        self._untold: set[str] = set()
        self._new_terms = False
        self._read_from: EdgeSpec | None = None
        self._closed = False

    def follow_terms(self, now: float) -> None:
        """They change at a reload, a cordon and a shutdown."""
        scheduler, ledger = self._scheduler, self._scheduler.ledger
        closed = scheduler.closing or scheduler.overrides.cordoned
        if scheduler.edge is self._read_from and closed == self._closed:
            return
        self._read_from, self._closed = scheduler.edge, closed
        listed = [each for each in scheduler.replicas if not each.spec.retired]
        terms = {key_of(each.spec.name, each.number): self._terms(each) for each in listed}
        self.view.hear(News({}, terms, tuple(ledger.capacity.items()), guarded=self.view.guarded))
        self._marks, self._new_terms = {}, True
        for replica in listed:
            if replica.starts or replica.failures or replica.placed:
                self.look_at(replica, now)
        self._runs = set()

    def _terms(self, replica: Replica) -> Terms:
        spec = replica.spec
        return Terms(
            self._scheduler.ledger.allowed(replica),
            spec.max_concurrency or 0,
            min(spec.max_wait, _FOR_EVER),
            spec.weight,
            spec.pinned,
            min(spec.queue_timeout, _FOR_EVER),
            spec.max_copies,
            spec.sticky,
            PRIVATE if not spec.shared else CLOSED if self._closed else OPEN,
        )

    def look(self, now: float) -> None:
        """Visits only the services that can have changed."""
        self.follow_terms(now)
        scheduler, ledger = self._scheduler, self._scheduler.ledger
        active = {*ledger.placed, *scheduler.line.standings, *scheduler.line.without_permit}
        runs = set(ledger.runs)
        for replica in sorted(active | self._active | (runs ^ self._runs)):
            self.look_at(replica, now)
        self._active, self._runs = active, runs

    def look_at(self, replica: Replica, now: float) -> None:
        scheduler = self._scheduler
        claims, record = replica in scheduler.line.without_permit, self.outliers.record(replica)
        wanted, is_spare = claims or replica in scheduler.line.standings, replica.is_spare
        bound = replica.spec.name in self.bound
        insists = claims and replica not in self.gave_way and has_bound_requests(replica)
        mark = (
            replica.phase,
            replica.since,
            replica.present,
            replica.last_end,
            replica.failures,
            replica.asks,
            wanted,
            claims,
            is_spare,
            record,
            bound,
            insists,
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
        state = State(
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
            tuple([policy.loss(replica, at) for at in ahead]) if is_a_loss else (),
            replica.asks,
            jobs,
            claims,
            record,
            replica.generation,
            bound,
            insists,
        )
        self.view.put(key := key_of(spec.name, replica.number), state)
        self._untold.add(key)
        self.changed.add(spec.name)

    def retell(self) -> None:
        """The next news is to hold everything."""
        self._new_terms = True

    def everything(self, now: float) -> News:
        """For a peer that has heard nothing yet."""
        self.look(now)
        view, clients = self.view, dict(self.affinity.bindings)
        return News(dict(view.states), view.terms, view.room, clients, view.guarded)

    def news(self, now: float) -> News | None:
        """What has changed since the last call, if anything has."""
        self.look(now)
        untold, states, self._untold = self._untold, self.view.states, set()
        clients = self.affinity.news()
        if self._new_terms:
            self._new_terms = False
            return self.everything(now)
        changed = {key: states[key] for key in sorted(untold) if key in states}
        return News(changed, clients=clients) if changed or clients else None
