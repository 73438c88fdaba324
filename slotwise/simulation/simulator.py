"""A discrete-event simulator. It stands in for the services, the clock and the network only."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from heapq import heappop, heappush, heapreplace
from typing import cast

import numpy as np

from slotwise.index.table import IndexTable
from slotwise.learning.learner import Learner
from slotwise.model import UNKNOWN_WAKE_SHARE, EdgeSpec, objective_value
from slotwise.scheduling.actions import (
    ADMIT,
    PAUSE,
    REJECT,
    RESUME,
    SLEEP,
    START,
    STOP,
    WAKE,
    Action,
)
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.meter import Meter
from slotwise.scheduling.policy import Policy
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Replica, Request
from slotwise.sessions import Cache, Call
from slotwise.simulation.waits import ServiceResult, Waits
from slotwise.totals import EPISODE_EVENTS, EPISODE_SECONDS, Totals

Arrival = tuple[float, int, float]
"""A request: its time, its service's position and its own delivery time."""

_DELIVERED, _ARRIVED, _STARTED, _STOPPED, _PAUSED, _SLEPT = range(6)


@dataclass(frozen=True, slots=True)
class Result:
    """One policy on one stream of requests. Latencies and waits are of the served requests."""

    served: int
    rejected: int
    cost: float
    mean_latency_seconds: float
    mean_wait_seconds: float
    p99_wait_seconds: float
    starts: int
    pauses: int
    wakes: int = 0
    forwarded: float = 0.0
    """The share that was served by another edge than the one that it entered."""
    ahead_used: int = 0
    ahead_wasted: int = 0
    switched: float = 0.0
    """The share of sessions' turns that another copy served than the turn before."""
    services: Mapping[str, ServiceResult] = field(default_factory=dict)


class _Server:
    """One emulated service. Its own clock stands still while it is paused."""

    __slots__ = ("frozen_at", "lag", "replica", "start_time", "ticket", "wake_time", "warm", "work")

    def __init__(self, replica: Replica, start_time: float, wake_time: float) -> None:
        self.replica = replica
        self.start_time, self.wake_time = start_time, wake_time
        self.work: list[tuple[float, int, Request]] = []  # by the end time on its own clock
        self.warm: set[int] = set()  # the sessions that it has served since it started
        self.lag = 0.0
        self.frozen_at = 0.0
        self.ticket = 0  # only the event that bears this number still counts

    def warm_up(self, request: Request, session: int, cold: float) -> float:
        """The further seconds that a request takes. Its answer counts them, as llama.cpp's does."""
        is_warm = session in self.warm
        self.warm.add(session)
        if math.isnan(cold):
            return 0.0
        request.cold = cold
        return 0.0 if is_warm else cold


class Simulator:
    """Call `feed` with the arrivals in order, in as many parts as suits, and then `finish`."""

    def __init__(
        self,
        edge: EdgeSpec,
        start_times: Sequence[float],
        policy: Policy,
        learner: Learner | None = None,
        wake_times: Sequence[float] = (),
    ) -> None:
        self.scheduler = Scheduler(edge, policy)
        self.learner = learner
        self.now = 0.0
        self.on_end: Callable[[Request, Cause | None], None] | None = None
        """Told of each request as it ends. The cause is None if it was delivered."""
        self._calls: dict[Request, Call] = {}
        self._caches: dict[Request, Cache] = {}  # of those that have not been admitted
        services = self.scheduler.services
        wakes = wake_times or [UNKNOWN_WAKE_SHARE * seconds for seconds in start_times]
        self._servers = {
            copy: _Server(copy, start_time, wake_time)
            for service, start_time, wake_time in zip(services, start_times, wakes, strict=True)
            for copy in service.replicas
        }
        never = (math.inf, 0, 0, self._servers[services[0].first])
        self._agenda: list[tuple[float, int, int, _Server]] = [never]
        self._tickets = 0
        self._meter = Meter(self.scheduler)
        self._totals = Totals.zeros(len(services))
        self._events_left, self._episode_ends = EPISODE_EVENTS, math.inf
        self._waits = Waits(edge.names)
        self._open = self._rejected = self._pauses = 0
        if learner is not None:
            self.install(learner.push())

    def install(self, table: IndexTable) -> None:
        self.carry_out(self.scheduler.install(table, self.now))

    def feed(self, arrivals: Iterable[Arrival]) -> None:
        """The hot loop. Deliveries are written out in it; all that is rarer goes to `_step`."""
        scheduler, agenda = self.scheduler, self._agenda
        waits, whose = self._waits.fresh, self._waits.whose
        firsts, learning = (
            [service.first for service in scheduler.services],
            self.learner is not None,
        )
        timers, is_watched = scheduler.timers, self.on_end is not None or bool(self._calls)
        arrive, finish, carry_out = scheduler.arrive, scheduler.finish, self.carry_out
        for time, service, duration in arrivals:
            while True:
                now, ticket, kind, server = agenda[0]
                if now > time:
                    now, kind = time, _ARRIVED
                if timers.wake_at < now or self._episode_ends < now or kind > _ARRIVED:
                    self._step()
                    continue
                if kind == _ARRIVED:
                    if service < 0:
                        break
                    self.now = now
                    self._open += 1
                    actions = arrive(Request(firsts[service], now, duration))
                elif ticket != server.ticket:
                    heappop(agenda)
                    continue
                else:
                    if now < self.now:  # by a rounding error in a paused clock
                        now = self.now
                    self.now = now
                    work = server.work
                    request = heappop(work)[2]
                    if work:
                        heapreplace(agenda, (work[0][0] + server.lag, ticket, kind, server))
                    else:
                        heappop(agenda)
                    self._open -= 1
                    waits.append(now - request.arrived - request.payload)
                    whose.append(request.replica.service.id)
                    actions = finish(request, now)
                    if is_watched:
                        self._ended(request, None)
                if actions:
                    carry_out(actions)
                if learning:
                    if 1 < self._events_left < EPISODE_EVENTS:
                        self._events_left -= 1
                    else:
                        self._count_event()
                if kind == _ARRIVED:
                    break
        self._waits.fold()

    @property
    def next_at(self) -> float:
        return min(self._agenda[0][0], self.scheduler.timers.wake_at, self._episode_ends)

    def step(self) -> None:
        """Runs on to `next_at`."""
        if self._agenda[0][0] <= min(self.scheduler.wake_at, self._episode_ends):
            self.feed([(self._agenda[0][0], -1, 0.0)])  # no request; only time passes
        else:
            self._step()

    def send(self, call: Call) -> Request:
        """For a request that comes one at a time, no later than `next_at`."""
        request = Request(
            self.scheduler.services[call.step.service].first, call.at, call.step.duration
        )
        self._calls[request], self._caches[request], self.now = call, call.cache, call.at
        self._receive(self.scheduler.arrive(request))
        return request

    def take_in(self, request: Request, waited: float, cache: Cache | None = None) -> None:
        """Likewise, for one that may yet go to another edge."""
        self.now = request.arrived
        if cache is not None:
            self._caches[request] = cache
        self._receive(self.scheduler.take_in(request, waited))

    def _receive(self, actions: list[Action]) -> None:
        self._waits.fold()
        self._open += 1
        self.carry_out(actions)
        if self.learner is not None:
            self._count_event()

    def withdraw(self, request: Request, now: float) -> None:
        """For one that is queued, and goes on to another edge."""
        self.now = now
        self._open -= 1
        self._caches.pop(request, None)
        self.carry_out(self.scheduler.withdraw(request, now))

    def finish(self) -> Result:
        """Runs on until every request has ended."""
        while self._open:
            self.step()
        mean_wait, p99_wait = self._waits.mean_and_p99()
        scheduler = self.scheduler
        weight, served, latency = np.array(
            [
                (service.spec.weight, service.deliveries, service.latency)
                for service in scheduler.replicas
            ]
        ).T
        count = int(served.sum())
        starts = [sum(copy.starts for copy in each.replicas) for each in scheduler.services]
        return Result(
            served=count,
            rejected=self._rejected,
            cost=objective_value(scheduler.edge.objective, weight, served, latency),
            mean_latency_seconds=float(latency.sum()) / max(count, 1),
            mean_wait_seconds=mean_wait,
            p99_wait_seconds=p99_wait,
            starts=sum(starts),
            pauses=self._pauses,
            ahead_used=scheduler.prewarms.used.total(),
            ahead_wasted=scheduler.prewarms.wasted.total(),
            wakes=sum(service.wakes for service in scheduler.replicas),
            services=self._waits.by_service(starts),
        )

    def _step(self) -> None:
        """The next timer, end of an episode, or end of some slow work."""
        scheduler = self.scheduler
        timer = min(scheduler.wake_at, self._episode_ends)
        if timer < self._agenda[0][0]:
            self.now = max(self.now, timer)
            if scheduler.wake_at <= self.now:
                self.carry_out(scheduler.wake(self.now))
            else:
                self._end_episode()
            return
        now, ticket, kind, server = heappop(self._agenda)
        if ticket == server.ticket:
            self.now = now
            if kind == _STARTED:
                self._expect_delivery(server)
                self.carry_out(scheduler.started(server.replica, now))
            else:
                event = {
                    _STOPPED: scheduler.stopped,
                    _PAUSED: scheduler.paused,
                    _SLEPT: scheduler.slept,
                }[kind]
                self.carry_out(event(server.replica, now))
            if self.learner is not None:
                self._count_event()

    def carry_out(self, actions: list[Action]) -> None:
        now, servers = self.now, self._servers
        for action in actions:
            verb, server = action.verb, servers[action.replica]
            if verb is ADMIT:
                request = action.request
                assert request is not None
                end = now + request.payload
                if self._caches and (cache := self._caches.pop(request, None)) is not None:
                    end += server.warm_up(request, *cache)
                self._tickets = ticket = self._tickets + 1
                heappush(server.work, (end - server.lag, ticket, request))
                if server.work[0][1] == ticket:
                    server.ticket = ticket
                    heappush(self._agenda, (end, ticket, _DELIVERED, server))
            elif verb is PAUSE:
                server.frozen_at, server.ticket = now, -1
                self._pauses += 1
                if action.replica.spec.slow_pause:
                    self._expect(now, _PAUSED, server)
            elif verb is RESUME:
                server.lag += now - server.frozen_at
                if action.replica.spec.slow_pause:
                    self._expect(now, _STARTED, server)
                else:
                    self._expect_delivery(server)
            elif verb is START:
                self._expect(now + server.start_time, _STARTED, server)
            elif verb is SLEEP:
                server.warm.clear()
                self._expect(now, _SLEPT, server)
            elif verb is WAKE:
                self._expect(now + server.wake_time, _STARTED, server)
            elif verb is STOP:
                server.work.clear()
                server.warm.clear()
                self._expect(now, _STOPPED, server)
            elif verb is REJECT:
                self._open -= 1
                self._rejected += 1
                assert action.request is not None
                self._caches.pop(action.request, None)
                self._ended(action.request, cast(Cause, action.reason))

    def _ended(self, request: Request, cause: Cause | None) -> None:
        if (call := self._calls.pop(request, None)) is not None:
            call.answered(self.now)
        if self.on_end is not None:
            self.on_end(request, cause)

    def _expect(self, when: float, kind: int, server: _Server) -> None:
        server.ticket = self._tickets = self._tickets + 1
        heappush(self._agenda, (when, server.ticket, kind, server))

    def _expect_delivery(self, server: _Server) -> None:
        if server.work:
            server.ticket = self._tickets = self._tickets + 1
            when = server.work[0][0] + server.lag
            heappush(self._agenda, (when, server.ticket, _DELIVERED, server))

    def _count_event(self) -> None:
        if self._events_left == EPISODE_EVENTS:
            self._episode_ends = self.now + EPISODE_SECONDS
        self._events_left -= 1
        if not self._events_left:
            self._end_episode()

    def _end_episode(self) -> None:
        assert self.learner is not None
        self._events_left, self._episode_ends = EPISODE_EVENTS, math.inf
        totals, _ = self._meter.read(self.now)
        changed = self.learner.learn(totals.since(self._totals))
        self._totals = totals
        if changed is not None:
            self.install(self.learner.push(changed))
