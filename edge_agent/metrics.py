"""The agent's metrics. Labels come from the edge file, never from a request."""

import asyncio
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import Final

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from edge_agent.access_log import AccessLog
from edge_agent.link import Link
from edge_agent.runtime import Runtime
from slotwise.scheduling.slots import Slot

OUTCOMES: Final = ("served", "origin", "rejected", "timeout", "failed", "cancelled")
_BUCKETS = (
    0.001,
    0.0025,
    0.005,
    0.01,
    0.025,
    0.05,
    0.1,
    0.25,
    0.5,
    1,
    2.5,
    5,
    10,
    20,
    40,
    80,
    160,
    320,
)
_BOUNDS = [*(str(float(bound)) for bound in _BUCKETS), "+Inf"]


class _Histogram:
    """Plain counts, which cost a request a tenth of what the client library's locks do."""

    __slots__ = ("counts", "total")

    def __init__(self) -> None:
        self.counts, self.total = [0] * len(_BOUNDS), 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(_BUCKETS, seconds)] += 1
        self.total += seconds


class RequestCounts:
    def __init__(self, access_log: AccessLog | None) -> None:
        self._access_log = access_log
        self.outcomes: Counter[tuple[Slot, str]] = Counter()
        self.to_origin: Counter[tuple[Slot, str]] = Counter()
        self.durations: defaultdict[Slot, _Histogram] = defaultdict(_Histogram)
        self.waits: defaultdict[Slot, _Histogram] = defaultdict(_Histogram)

    def add(
        self, slot: Slot, outcome: str, status: int, arrived: float, latency: float, wait: float
    ) -> None:
        self.outcomes[slot, outcome] += 1
        self.waits[slot].observe(wait if wait > 0 else 0.0)
        if outcome == "served":
            self.durations[slot].observe(latency)
        if self._access_log is not None:
            self._access_log.add(slot.spec.name, arrived, latency, wait, outcome, status)


class AgentMetrics(Collector):
    def __init__(self, runtime: Runtime, counts: RequestCounts, link: Link) -> None:
        self._runtime, self._counts, self._link = runtime, counts, link

    def collect(self) -> Iterator[Metric]:
        slots = [slot for slot in self._runtime.scheduler.slots if not slot.spec.retired]
        yield from self._requests(slots)
        yield from self._services(slots)
        yield from self._edge()

    def _requests(self, slots: list[Slot]) -> Iterator[Metric]:
        counts = self._counts
        for name, text, histograms in (
            (
                "request_duration",
                "Latency of the requests that were served here.",
                counts.durations,
            ),
            ("queue_wait", "Time that a request spent queued or paused.", counts.waits),
        ):
            family = HistogramMetricFamily(f"slotwise_{name}_seconds", text, labels=["service"])
            for slot in slots:
                buckets = zip(_BOUNDS, accumulate(histograms[slot].counts), strict=True)
                family.add_metric([slot.spec.name], list(buckets), histograms[slot].total)
            yield family
        ended = CounterMetricFamily(
            "slotwise_requests", "Requests, by how they ended.", labels=["service", "outcome"]
        )
        for slot in slots:
            for outcome in OUTCOMES:
                ended.add_metric([slot.spec.name, outcome], counts.outcomes[slot, outcome])
        yield ended
        sent = CounterMetricFamily(
            "slotwise_origin_requests", "Requests sent to the origin.", labels=["service", "reason"]
        )
        for (slot, reason), number in counts.to_origin.items():
            sent.add_metric([slot.spec.name, reason], number)
        yield sent

    def _services(self, slots: list[Slot]) -> Iterator[Metric]:
        done = self._runtime.actions
        readings: dict[str, tuple[str, Callable[[Slot], float]]] = {
            "queue_length": ("Requests queued.", lambda s: len(s.queue)),
            "in_service": ("Requests admitted and not yet ended.", lambda s: len(s.serving)),
            "placed": ("1 if the service takes capacity.", lambda s: s.placed),
            "starts_total": ("Starts begun.", lambda s: done[s, "start"]),
            "start_seconds_total": ("Time taken by successful starts.", lambda s: s.start_seconds),
            "pauses_total": ("Evictions by pausing.", lambda s: done[s, "pause"]),
            "failures_total": ("Failed starts and crashes.", lambda s: done[s, "fail"]),
        }
        for name, (text, read) in readings.items():
            family = _kind(name)(f"slotwise_{name}", text, labels=["service"])
            for slot in slots:
                family.add_metric([slot.spec.name], read(slot))
            yield family

    def _edge(self) -> Iterator[Metric]:
        link, config = self._link, self._runtime.config
        for name, text, value in (
            ("capacity", "The edge's capacity, in units of size.", config.capacity),
            ("controller_connected", "1 while a controller's stream is open.", link.connected),
            ("table_epoch", "The epoch of the table held.", link.version[0]),
            ("table_version", "The sequence number of the table held.", link.version[1]),
            (
                "table_stale_seconds",
                "How long the table may have been outdated.",
                link.stale_seconds,
            ),
            ("tasks", "Tasks in the event loop.", len(asyncio.all_tasks())),
            ("tables_applied_total", "Tables applied.", link.tables_applied),
            ("tables_refused_total", "Tables refused.", link.tables_refused),
        ):
            yield _kind(name)(f"slotwise_{name}", text, value)
        info = GaugeMetricFamily("slotwise_edge_info", "Names the edge.", labels=["edge"])
        info.add_metric([config.name], 1)
        yield info


def _kind(name: str) -> type[CounterMetricFamily] | type[GaugeMetricFamily]:
    return CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
