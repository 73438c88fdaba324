"""Where a service is or could be, and how long a request for it would wait there."""

import math
import time
from collections.abc import Collection, Iterable
from functools import cached_property
from statistics import fmean

from controller.edge import Edge
from slotwise.model import UNKNOWN_WAKE_SHARE, Floats
from slotwise.totals import STARTS
from slotwise.v1 import placement_pb2 as pb
from slotwise.v1 import types_pb2
from slotwise.v1.types_pb2 import PHASE_ASLEEP, PHASE_PAUSED, PHASE_RUNNING, PHASE_STOPPED, Copy
from slotwise.wire.reports import UNPLACED

_COMING = (types_pb2.PHASE_RESUMING, types_pb2.PHASE_WAKING, types_pb2.PHASE_STARTING)
_HOSTING = (PHASE_RUNNING, *_COMING)
_LEAST_LEFT = 0.1  # of a start that has outlasted its usual time


def locate(edges: Collection[Edge], service: str, *, include_cold: bool) -> list[pb.Location]:
    """Among the edges that list the service."""
    connected = [_Outlook(edge, service) for edge in edges if edge.connected]
    found = [each for each in connected if each.is_hosted or (include_cold and each.may_start)]
    # An edge that has never started it goes by those that have.
    known = [each.start_time(each.at) for each in found if each.has_started]
    usual = fmean(known) if known else None
    return [each.location(None if each.has_started else usual) for each in found]


def best_first(found: Iterable[pb.Location], *, by_wait: bool) -> list[pb.Location]:
    def order(each: pb.Location) -> tuple[float, int, int, int, str]:
        nearness = _HOSTING.index(each.phase) if each.phase in _HOSTING else len(_HOSTING)
        wait = each.expected_wait_seconds * by_wait
        return wait, nearness, each.queued, each.in_service, each.edge

    return sorted(found, key=order)


class _Outlook:
    """Of one service at one edge, from its last report and what has been learned of it."""

    def __init__(self, edge: Edge, service: str) -> None:
        self._edge, self.at = edge, edge.positions[service]
        self._spec, report = edge.spec.services[self.at], edge.placement
        columns = zip(report.phases, report.queued, report.in_service, strict=True)
        states = dict(zip(report.services, columns, strict=True))
        self._phase, self._queued, self._in_service = states.get(self.at, (PHASE_STOPPED, 0, 0))
        self._capacity = report.capacity or edge.spec.capacity
        self.is_hosted = self._phase in _HOSTING
        self.has_started = bool(edge.totals.lifetime[STARTS, self.at])

    @property
    def may_start(self) -> bool:
        """An `address` that is not hosted is down."""
        edge, outcomes = self._edge, self._edge.outcomes.of(self.at)
        is_short = any(
            s.shortage and s.name == self._spec.name for s in edge.placement.memory.services
        )
        is_unloaded = outcomes is not None and outcomes.unloaded_for_seconds > 0
        is_refused = is_short or is_unloaded or edge.sizes()(self.at) > self._capacity
        return not (is_refused or edge.placement.cordoned or self._spec.always_there)

    @cached_property
    def _times(self) -> Floats:
        """For each service, its delivery time and its start time."""
        self._edge.learn()
        count, exposure = self._edge.learner.estimates.samples()
        return exposure[1:] / count[1:]

    def start_time(self, position: int) -> float:
        return float(self._times[1, position])

    def location(self, start: float | None) -> pb.Location:
        """`start` takes the place of the edge's own estimate."""
        edge = self._edge
        wait = self._until_running(self.start_time(self.at) if start is None else start)
        copies = sum(at == self.at and each.phase in _HOSTING for at, each in edge.replicas())
        if limit := (self._spec.max_concurrency or 0) * max(copies, 1):
            ahead = max(self._queued + self._in_service + 1 - limit, 0)
            wait += ahead / limit * float(self._times[0, self.at])
        return pb.Location(
            edge=edge.name,
            url=edge.hello.url,
            phase=self._phase,
            queued=self._queued,
            in_service=self._in_service,
            age_seconds=edge.age,
            expected_wait_seconds=wait,
        )

    def _until_running(self, start: float) -> float:
        phase = self._phase
        if phase in (PHASE_ASLEEP, types_pb2.PHASE_WAKING, types_pb2.PHASE_FALLING_ASLEEP):
            start = self._edge.learner.wakes.seconds().get(self.at, UNKNOWN_WAKE_SHARE * start)
        elif phase in (PHASE_RUNNING, PHASE_PAUSED, types_pb2.PHASE_RESUMING):
            start = 0.0
        if not self.is_hosted:
            return self._until_room() + start
        began = self._edge.history.started_at(self._spec.name)
        return max(start - (time.monotonic() - began if began else 0.0), _LEAST_LEFT * start)

    def _until_room(self) -> float:
        """The services that wait already go first. The keepers that are soonest gone make way."""
        edge, size = self._edge, self._edge.sizes()
        others = [(at, each) for at, each in edge.replicas() if at != self.at and size(at)]
        keepers = [(self._until_gone(*p), size(p[0])) for p in others if p[1].phase not in UNPLACED]
        ahead = [at for at, each in others if each.phase in UNPLACED and each.queued]
        lacking = (
            size(self.at) + sum(map(size, ahead)) + sum(n for _, n in keepers) - self._capacity
        )
        wait = 0.0
        for seconds, amount in sorted(keepers):
            if lacking > 0:
                wait, lacking = seconds, lacking - amount
        if lacking > 0:  # some of those ahead must have their turn, and go again
            turns = fmean(self.start_time(at) + self._times[0, at] for at in ahead or [self.at])
            wait += math.ceil(lacking / self._capacity) * turns
        return wait

    def _until_gone(self, position: int, replica: Copy) -> float:
        spec, outcomes = self._edge.spec.services[position], self._edge.outcomes.of(position)
        if spec.pauses:
            return 0.0
        present = replica.queued + replica.in_service
        rounds = math.ceil(present / (spec.max_concurrency or max(present, 1)))
        starting = self.start_time(position) / 2 if replica.phase in _COMING else 0.0
        stop = outcomes.stop_seconds if outcomes else 0.0
        return starting + rounds * float(self._times[0, position]) + stop
