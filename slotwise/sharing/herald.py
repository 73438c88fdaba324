"""Reads an edge's news off its scheduler. It changes nothing there."""

import math

from slotwise.model import EdgeSpec
from slotwise.scheduling.phases import RUNNING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Service
from slotwise.sharing.news import SILENCES, Mean, News, State, Terms, View


class Herald:
    def __init__(self, name: str, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self.view = View(name)
        """The edge as its peers will see it, as of the last `look`."""
        self._marks: dict[Service, tuple[object, ...]] = {}
        self._active: set[Service] = set()
        self._runs: set[Service] = set()
        self._untold: set[str] = set()
        self._new_terms = False
        self._read_from: EdgeSpec | None = None
        self._closing = False

    def follow_terms(self, now: float) -> None:
        """They change at a reload. An edge that is shutting down lists nothing."""
        scheduler, ledger = self._scheduler, self._scheduler.ledger
        if scheduler.edge is self._read_from and scheduler.closing == self._closing:
            return
        self._read_from, self._closing = scheduler.edge, scheduler.closing
        listed = [s for s in scheduler.services if not (s.spec.retired or scheduler.closing)]
        terms = {each.spec.name: _terms(each, scheduler) for each in listed}
        self.view.hear(News({}, terms, tuple(ledger.capacity.items())))
        self._marks, self._new_terms = {}, True
        for service in listed:
            if service.starts or service.failures:
                self.look_at(service, now)
        self._runs = set()

    def look(self, now: float) -> None:
        """Visits only the services that can have changed."""
        self.follow_terms(now)
        ledger = self._scheduler.ledger
        active, runs = {*ledger.placed, *self._scheduler.line.standings}, set(ledger.runs)
        for service in sorted(active | self._active | (runs ^ self._runs), key=_position):
            self.look_at(service, now)
        self._active, self._runs = active, runs

    def look_at(self, service: Service, now: float) -> None:
        scheduler = self._scheduler
        wanted = service in scheduler.line.standings
        mark = (
            service.phase,
            service.since,
            service.present,
            service.last_end,
            scheduler.asks[service],
            wanted,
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
        state = State(
            service.phase,
            since,
            service.present,
            wanted,
            scheduler.ledger.home(service),
            service.failures,
            _mean(service.starts, service.start_seconds),
            _mean(service.wakes, service.wake_seconds),
            _mean(service.deliveries, service.service_seconds),
            policy.rate(service, now),
            tuple([policy.loss(service, at) for at in ahead]) if service.placed or wanted else (),
            scheduler.asks[service],
        )
        self.view.put(spec.name, state)
        self._untold.add(spec.name)

    def everything(self, now: float) -> News:
        """For a peer that has heard nothing yet."""
        self.look(now)
        return News(dict(self.view.states), self.view.terms, self.view.room)

    def news(self, now: float) -> News | None:
        """What has changed since the last call, if anything has."""
        self.look(now)
        untold, states, self._untold = self._untold, self.view.states, set()
        if self._new_terms:
            self._new_terms = False
            return self.everything(now)
        changed = {name: states[name] for name in sorted(untold) if name in states}
        return News(changed) if changed else None


def _position(service: Service) -> int:
    return service.id


def _mean(samples: int, seconds: float) -> Mean:
    return Mean(samples, seconds / samples if samples else 0.0)


def _terms(service: Service, scheduler: Scheduler) -> Terms:
    spec, seats = service.spec, scheduler.ledger.allowed(service)
    limit = spec.max_concurrency or 0
    max_wait = spec.max_wait if spec.max_wait < math.inf else 1e9
    return Terms(seats, limit, max_wait, spec.weight, spec.pinned)
