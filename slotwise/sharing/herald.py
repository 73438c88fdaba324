"""Reads an edge's news off its scheduler. It changes nothing there."""

from operator import attrgetter

from slotwise.model import EdgeSpec
from slotwise.scheduling.phases import RUNNING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import UNLIMITED, Service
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
_POSITION = attrgetter("id", "number")


class Herald:
    def __init__(self, name: str, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self.outliers, self.affinity = Outliers(), Affinity()
        self.cordoned = False
        self.view = View(name)
        """The edge as its peers will see it, as of the last `look`."""
        self.changed: set[str] = set()
        """The services of which it has seen a copy change. Whoever follows them empties it."""
        self.bound: set[str] = set()
        """The services for which the last request that entered here could go to no other edge."""
        self.gave_way: set[Service] = set()
        """The copies that have stopped for a peer's claim. They do not insist until it is met."""
        self._marks: dict[Service, tuple[object, ...]] = {}
        self._active: set[Service] = set()
        self._runs: set[Service] = set()
        self._untold: set[str] = set()
        self._new_terms = False
        self._read_from: EdgeSpec | None = None
        self._closed = False

    def follow_terms(self, now: float) -> None:
        """They change at a reload, a cordon and a shutdown."""
        scheduler, ledger = self._scheduler, self._scheduler.ledger
        closed = scheduler.closing or self.cordoned
        if scheduler.edge is self._read_from and closed == self._closed:
            return
        self._read_from, self._closed = scheduler.edge, closed
        listed = [each for each in scheduler.copies if not each.spec.retired]
        terms = {key_of(each.spec.name, each.number): self._terms(each) for each in listed}
        self.view.hear(News({}, terms, tuple(ledger.capacity.items()), guarded=self.view.guarded))
        self._marks, self._new_terms = {}, True
        for service in listed:
            if service.starts or service.failures or service.placed:
                self.look_at(service, now)
        self._runs = set()

    def _terms(self, service: Service) -> Terms:
        spec = service.spec
        return Terms(
            self._scheduler.ledger.allowed(service),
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
        active = {*ledger.placed, *scheduler.line.standings, *scheduler.orders.rations.claims}
        runs = set(ledger.runs)
        for service in sorted(active | self._active | (runs ^ self._runs), key=_POSITION):
            self.look_at(service, now)
        self._active, self._runs = active, runs

    def look_at(self, service: Service, now: float) -> None:
        scheduler, rations = self._scheduler, self._scheduler.orders.rations
        claims, record = service in rations.claims, self.outliers.record(service)
        wanted, is_spare = claims or service in scheduler.line.standings, service in rations.spares
        bound = service.spec.name in self.bound
        insists = claims and service not in self.gave_way and has_bound_requests(service)
        mark = (
            service.phase,
            service.since,
            service.present,
            service.last_end,
            service.failures,
            scheduler.asks[service],
            wanted,
            claims,
            is_spare,
            record,
            bound,
            insists,
        )
        if self._marks.get(service) == mark:
            return
        self._marks[service] = mark
        self._active.add(service)
        idle = service.phase is RUNNING and not service.present
        since = service.last_end if service.phase is RUNNING else service.since
        if service.phase is RUNNING and service.serving:
            since = max(since, next(iter(service.serving)).admitted)
        ahead = (since + silence for silence in SILENCES) if idle else (now,)
        policy, spec = scheduler.policy, service.spec
        is_a_loss = (service.placed or wanted) and not is_spare
        jobs = service.limit - (spec.max_concurrency or UNLIMITED)
        state = State(
            service.phase,
            since,
            service.present - jobs,
            wanted,
            scheduler.ledger.home(service),
            service.failures,
            Mean.of(service.starts, service.start_seconds),
            Mean.of(service.wakes, service.wake_seconds),
            self.outliers.delivery(service),
            policy.rate(service, now),
            tuple([policy.loss(service, at) for at in ahead]) if is_a_loss else (),
            scheduler.asks[service],
            jobs,
            claims,
            record,
            rations.generations.get(service, 0),
            bound,
            insists,
        )
        self.view.put(key := key_of(spec.name, service.number), state)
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
