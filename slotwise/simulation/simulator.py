"""A discrete-event simulator. It stands in for the services, the clock and the network only."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from heapq import heappop, heappush, heapreplace

import numpy as np

from slotwise.clients.pace import Pace, Paces
from slotwise.index.table import IndexTable
from slotwise.learning.learner import Learner
from slotwise.model import UNKNOWN_WAKE_SHARE, EdgeSpec, objective_value
from slotwise.scheduling.actions import (
    ADMIT,
    PAUSE,
    RESUME,
    SLEEP,
    START,
    STOP,
    WAKE,
    Action,
)
from slotwise.scheduling.policy import Policy
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Replica, Request
from slotwise.scheduling.totals_reader import TotalsReader
from slotwise.sessions import Cache, Call
from slotwise.simulation.waits import ServiceResult, Waits
from slotwise.totals import EPISODE_EVENTS, EPISODE_SECONDS, Totals

Arrival = tuple[float, int, float]
"""A request: its time, its service's position and its own delivery time."""
CarryOut = Callable[[list[Action]], None]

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
    """The share of sessions' turns that another replica served than the turn before."""
    services: Mapping[str, ServiceResult] = field(default_factory=dict)


@dataclass(slots=True, eq=False)
class _Server:
    """One emulated replica. Its own clock stands still while it is paused."""

    replica: Replica
    start_time: float
    wake_time: float
    work: list[tuple[float, int, Request]] = field(default_factory=list)
    """A heap of its requests, by their end times on its own clock."""
    warm: set[int] = field(default_factory=set)  # the sessions that it has served since it started
    lag: float = 0.0
    is_working: bool = False
    frozen_at: float | None = None
    serial: int = 0  # only the event that bears this number still counts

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
        now: float = 0.0,
        stop_time: float = 0.0,
    ) -> None:
        self.scheduler = Scheduler(edge, policy, now)
        self.learner, self.now = learner, now
        self._times, self._stop_time = (start_times, wake_times), stop_time
        self._calls: dict[Request, Call] = {}
        self._paces, self._pace_of = Paces(), dict[Request, Pace]()
        services = self.scheduler.services
        wakes = wake_times or [UNKNOWN_WAKE_SHARE * seconds for seconds in start_times]
        self._servers = {
            replica: _Server(replica, start_time, wake_time)
            for service, start_time, wake_time in zip(services, start_times, wakes, strict=True)
            for replica in service.replicas
        }
        never = (math.inf, 0, 0, self._servers[services[0].first])
        self._agenda: list[tuple[float, int, int, _Server]] = [never]
        self._serials = 0
        self._reader = TotalsReader(self.scheduler)
        self._totals = Totals.zeros(len(services))
        self._events_left, self._episode_ends = EPISODE_EVENTS, math.inf
        self._waits = Waits(edge.names)
        self._open = self._rejected = self.pauses = 0
        if learner is not None:
            self.install(learner.push())

    def rebooted(self, now: float) -> "Simulator":
        """The same edge with nothing placed, and with no controller."""
        (starts, wakes), scheduler = self._times, self.scheduler
        policy = type(scheduler.policy)()
        return type(self)(scheduler.edge, starts, policy, None, wakes, now, self._stop_time)

    def install(self, table: IndexTable) -> None:
        self.carry_out(self.scheduler.install(table, self.now))

    def feed(self, arrivals: Iterable[Arrival]) -> None:
        """The hot loop. Deliveries are written out in it; all that is rarer goes to `step`."""
        scheduler, agenda, timers = self.scheduler, self._agenda, self.scheduler.timers
        waits, whose = self._waits.fresh, self._waits.whose
        firsts = [service.first for service in scheduler.services]
        learning = self.learner is not None
        arrive, finish, carry_out = scheduler.arrive, scheduler.finish, self.carry_out
        for time, service, duration in arrivals:
            while True:
                now, serial, kind, server = agenda[0]
                if now > time:
                    now, kind = time, _ARRIVED
                if timers.wake_at < now or self._episode_ends < now or kind > _ARRIVED:
                    self.step()
                    continue
                if kind == _ARRIVED:
                    self.now = now
                    self._open += 1
                    actions = arrive(Request(firsts[service], now, duration))
                elif serial != server.serial:
                    heappop(agenda)
                    continue
                else:
                    if now < self.now:  # by a rounding error in a paused clock
                        now = self.now
                    self.now = now
                    work = server.work
                    request = heappop(work)[2]
                    if work:
                        heapreplace(agenda, (work[0][0] + server.lag, serial, kind, server))
                    else:
                        heappop(agenda)
                    self._open -= 1
                    waits.append(now - request.arrived - request.payload)
                    whose.append(request.replica.service.id)
                    actions = finish(request, now)
                if actions:
                    carry_out(actions)
                if learning:
                    if 1 < self._events_left < EPISODE_EVENTS:
                        self._events_left -= 1
                    else:
                        self.count_event(carry_out)
                if kind == _ARRIVED:
                    break
        self._waits.fold()

    @property
    def next_at(self) -> float:
        return min(self._agenda[0][0], self.scheduler.timers.wake_at, self._episode_ends)

    def step(self) -> None:
        """Runs on to `next_at`."""
        self.advance(self.carry_out, self._deliver)

    def send(self, call: Call) -> Request:
        """For a request that comes one at a time, no later than `next_at`."""
        first = self.scheduler.services[call.step.service].first
        request, self.now = Request(first, call.at, call.step.duration), call.at
        self._calls[request] = call
        if call.client:
            pace = self._paces.arrived(call.client, first.spec.name, call.at)
            self._pace_of[request] = pace
            request.client, request.weight = call.client, pace.weight
        self._waits.fold()
        self._open += 1
        self.carry_out(self.scheduler.arrive(request))
        self.count_event(self.carry_out)
        return request

    def _deliver(self, request: Request) -> None:
        self._waits.fresh.append(self.now - request.arrived - request.payload)
        self._waits.whose.append(request.replica.service.id)
        actions = self.scheduler.finish(request, self.now)
        self._end(request)
        self.carry_out(actions)

    def _end(self, request: Request) -> None:
        self._open -= 1
        if (call := self._calls.pop(request, None)) is not None:
            call.answered(self.now)
            if (pace := self._pace_of.pop(request, None)) is not None:
                pace.last_at = self.now

    def finish(self) -> Result:
        """Runs on until every request has ended."""
        while self._open:
            self.step()
        served = [(s.spec.weight, s.deliveries, s.latency) for s in self.scheduler.replicas]
        return result_of([self], self._waits, served, self._rejected)

    def advance(self, carry_out: CarryOut, deliver: Callable[[Request], None]) -> None:
        """The next timer, end of an episode, delivery, or end of some slow work.

        What follows from it is given to these two, so that a node can stand in between.
        """
        scheduler = self.scheduler
        timer = min(scheduler.wake_at, self._episode_ends)
        if timer < self._agenda[0][0]:
            self.now = max(self.now, timer)
            if scheduler.wake_at <= self.now:
                carry_out(scheduler.wake(self.now))
            else:
                self._end_episode(carry_out)
            return
        when, serial, kind, server = heappop(self._agenda)
        if serial != server.serial:
            return
        self.now = max(self.now, when)
        if kind == _DELIVERED:
            request = heappop(server.work)[2]
            if server.work:
                heappush(self._agenda, (server.work[0][0] + server.lag, serial, kind, server))
            deliver(request)
        elif kind == _STARTED:
            self._expect_delivery(server)
            carry_out(scheduler.started(server.replica, self.now))
        else:
            event = {_STOPPED: scheduler.stopped, _PAUSED: scheduler.paused}.get(kind)
            carry_out((event or scheduler.slept)(server.replica, self.now))
        self.count_event(carry_out)

    def serve(self, request: Request, seconds: float, cache: Cache | None) -> None:
        """A request that was admitted reaches its server, which may have been paused since."""
        server = self._servers[request.replica]
        end = (self.now if server.frozen_at is None else server.frozen_at) + seconds
        if cache is not None:
            end += server.warm_up(request, *cache)
        self._serials = serial = self._serials + 1
        heappush(server.work, (end - server.lag, serial, request))
        if server.work[0][1] == serial and server.is_working:
            server.serial = serial
            heappush(self._agenda, (end, serial, _DELIVERED, server))

    def carry_out(self, actions: list[Action]) -> None:
        now, servers = self.now, self._servers
        for action in actions:
            verb, request, server = action.verb, action.request, servers[action.replica]
            if request is not None and verb is ADMIT:
                call = self._calls.get(request) if self._calls else None
                self.serve(request, request.payload, call and call.cache)
            elif request is not None:
                self._rejected += 1
                self._end(request)
            elif verb is PAUSE:
                server.frozen_at, server.serial, server.is_working = now, -1, False
                self.pauses += 1
                if action.replica.spec.slow_pause:
                    self._expect(now, _PAUSED, server)
            elif verb is RESUME:
                assert server.frozen_at is not None
                server.lag, server.frozen_at = server.lag + (now - server.frozen_at), None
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
                server.frozen_at = None
                self._expect(now + self._stop_time, _STOPPED, server)

    def _expect(self, when: float, kind: int, server: _Server) -> None:
        server.is_working = False
        server.serial = self._serials = self._serials + 1
        heappush(self._agenda, (when, server.serial, kind, server))

    def _expect_delivery(self, server: _Server) -> None:
        server.is_working = True
        if server.work:
            server.serial = self._serials = self._serials + 1
            when = server.work[0][0] + server.lag
            heappush(self._agenda, (when, server.serial, _DELIVERED, server))

    def count_event(self, carry_out: CarryOut) -> None:
        """A learner is told the totals after so many events, or so long after the first."""
        if self.learner is None:
            return
        if self._events_left == EPISODE_EVENTS:
            self._episode_ends = self.now + EPISODE_SECONDS
        self._events_left -= 1
        if not self._events_left:
            self._end_episode(carry_out)

    def _end_episode(self, carry_out: CarryOut) -> None:
        assert self.learner is not None
        self._events_left, self._episode_ends = EPISODE_EVENTS, math.inf
        totals, _ = self._reader.read(self.now)
        changed = self.learner.learn(totals.since(self._totals))
        self._totals = totals
        if changed is not None:
            carry_out(self.scheduler.install(self.learner.push(changed), self.now))


def result_of(
    edges: Sequence[Simulator], waits: Waits, served: Sequence[Sequence[float]], rejected: int
) -> Result:
    """Sums up a run. Each row of `served` is a weight, a count of requests, and their latency."""
    weight, count, latency = np.array(served).T
    replicas = [replica for edge in edges for replica in edge.scheduler.replicas]
    starts = Counter[str]()
    for replica in replicas:
        starts[replica.service.name] += replica.starts
    mean_wait, p99_wait = waits.mean_and_p99()
    return Result(
        served=int(count.sum()),
        rejected=rejected,
        cost=objective_value(edges[0].scheduler.edge.objective, weight, count, latency),
        mean_latency_seconds=float(latency.sum() / max(count.sum(), 1)),
        mean_wait_seconds=mean_wait,
        p99_wait_seconds=p99_wait,
        starts=starts.total(),
        pauses=sum(edge.pauses for edge in edges),
        wakes=sum(replica.wakes for replica in replicas),
        ahead_used=sum(edge.scheduler.prewarms.used.total() for edge in edges),
        ahead_wasted=sum(edge.scheduler.prewarms.wasted.total() for edge in edges),
        services=waits.by_service(starts),
    )
