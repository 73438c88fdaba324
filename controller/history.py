"""An edge's recent past, for people to look at. It is bounded, and held in memory only."""

import math
from array import array
from collections import deque
from collections.abc import Sequence

from slotwise.limits import MAX_DECISIONS
from slotwise.v1 import agent_pb2, types_pb2
from slotwise.v1 import placement_pb2 as pb
from slotwise.wire.reports import UNPLACED

_GOING = ("close", "stop", "pause", "sleep")
_COMING = ("start", "wake")
_PLACEMENTS = 600
_TRAFFIC = 150
_TRAFFIC_EVERY = 1.9  # seconds


class History:
    def __init__(self) -> None:
        self._placements: deque[tuple[float, array[int], array[int]]] = deque(maxlen=_PLACEMENTS)
        self._traffic: deque[tuple[float, float, float, int]] = deque(maxlen=_TRAFFIC)
        self._decisions: deque[tuple[float, str, str, int, str]] = deque(maxlen=MAX_DECISIONS)
        self._pending = [0.0] * 4
        self.mean_latency = 0.0

    def add_placement(self, report: agent_pb2.PlacementReport, now: float) -> None:
        running, changing = array("H"), array("H")
        for service, phase in zip(report.services, report.phases, strict=True):
            if phase not in UNPLACED:
                (running if phase == types_pb2.PHASE_RUNNING else changing).append(service)
        if not self._placements or self._placements[-1][1:] != (running, changing):
            self._placements.append((now, running, changing))
        self._decisions.extend(
            (now - d.age_seconds, d.action, d.service, d.copy, d.reason) for d in report.decisions
        )

    def add_traffic(self, counts: Sequence[float], queued: int, now: float) -> None:
        """`counts` is the seconds observed, the arrivals, the deliveries and their latency."""
        self._pending = [sum(pair) for pair in zip(self._pending, counts, strict=True)]
        seconds, arrivals, deliveries, latency = self._pending
        if deliveries:
            self.mean_latency = latency / deliveries
        if seconds >= _TRAFFIC_EVERY:
            mean = self.mean_latency if deliveries else math.nan
            self._traffic.append((now, arrivals / seconds, mean, queued))
            self._pending = [0.0] * 4

    def started_at(self, service: str) -> float | None:
        """When its latest start or wake began, if that is among the recent decisions."""
        starts = (d[0] for d in reversed(self._decisions) if d[1] in _COMING and d[2] == service)
        return next(starts, None)

    def describe(self, now: float, *, decisions_only: bool) -> pb.GetHistoryResponse:
        response = pb.GetHistoryResponse()
        for at, action, service, replica, reason in self._decisions:
            response.decisions.add(
                age_seconds=now - at, action=action, service=service, copy=replica, reason=reason
            )
        later: set[str] = set()
        for decision in reversed(response.decisions):
            if decision.action in _GOING and " replaces " in decision.reason:
                decision.superseded = decision.reason in later
            later.add(decision.reason)
        if not decisions_only:
            for at, running, changing in self._placements:
                response.placements.add(age_seconds=now - at, running=running, changing=changing)
            for at, rate, latency, queued in self._traffic:
                sample = response.traffic.add(
                    age_seconds=now - at, arrival_rate=rate, queued=queued
                )
                if not math.isnan(latency):
                    sample.mean_latency_seconds = latency
        return response
