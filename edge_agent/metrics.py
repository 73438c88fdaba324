"""The agent's metrics. Labels come from the edge file, never from a request."""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from operator import attrgetter

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from edge_agent.link import Link
from edge_agent.runtime.copies import is_ejected
from edge_agent.runtime.counts import BUCKETS, Histogram, Tally
from edge_agent.runtime.runtime import Runtime
from slotwise.daemon.exposition import family, label
from slotwise.refusals import OUTCOMES
from slotwise.scheduling.phases import ASLEEP
from slotwise.scheduling.services import Replica, Service

_BOUNDS = [*(str(float(bound)) for bound in BUCKETS), "+Inf"]
_HISTOGRAM = (
    "".join(f'NAME_bucket{{{{le="{le}",{{0}}}}}} {{{n}}}.0\n' for n, le in enumerate(_BOUNDS, 2))
    + f"NAME_count{{{{{{0}}}}}} {{{len(_BOUNDS) + 1}}}.0\n"
    + "NAME_sum{{{0}}} {1}\n"
)
_TOKENS = ("prompt", "completion", "cached")
_BY_OUTCOME, _BY_KIND = (
    "".join(f'NAME{{{{{key}="{word}",{{0}}}}}} {{{n}}}.0\n' for n, word in enumerate(words, 1))
    for key, words in (("outcome", OUTCOMES), ("kind", _TOKENS))
)
_Reading = Callable[[Service], Iterable[float]]
_NOTHING = Tally()


class AgentMetrics(Collector):
    def __init__(self, runtime: Runtime, link: Link, more: Callable[[], Iterator[Metric]]) -> None:
        self._runtime, self._link, self._more = runtime, link, more

    def by_service(self) -> Iterator[str]:
        counts, done = self._runtime.counts, self._runtime.journal.counts
        services = [
            service for service in self._runtime.scheduler.services if not service.spec.retired
        ]

        def each(
            name: str,
            kind: str,
            text: str,
            lines: str,
            read: _Reading,
            whose: list[Service] = services,
        ) -> Iterator[str]:
            """In `lines`, NAME is the family, {0} the service's label, and {1} on its readings."""
            fill = lines.replace("NAME", f"slotwise_{name}").format

            def written(service: Service) -> str:
                return fill(label("service", service.spec.name), *read(service))

            return family(f"slotwise_{name}", kind, text, whose, written)

        def tally(service: Service) -> Tally:
            return counts.of.get(service, _NOTHING)

        def histogram(name: str, text: str, of: Callable[[Tally], Histogram]) -> Iterator[str]:
            return each(name, "histogram", text, _HISTOGRAM, lambda s: of(tally(s)).readings())

        text = "Latency of the requests that were served here."
        yield from histogram("request_duration_seconds", text, attrgetter("durations"))
        text = "Time that a request spent queued or paused."
        yield from histogram("queue_wait_seconds", text, attrgetter("waits"))
        text = "Requests, by how they ended."
        yield from each(
            "requests_total", "counter", text, _BY_OUTCOME, lambda s: tally(s).outcomes.values()
        )
        text, tokens = "Tokens, by the answers' own counts.", counts.tokens
        whose, read = [s for s in services if s in tokens], attrgetter(*_TOKENS)
        yield from each("tokens_total", "counter", text, _BY_KIND, lambda s: read(tokens[s]), whose)
        prewarms = self._runtime.scheduler.prewarms
        readings: dict[str, tuple[str, Callable[[Service], float]]] = {
            "queue_length": ("Requests queued.", _summed(lambda s: len(s.queue))),
            "in_service": (
                "Requests admitted and not yet ended.",
                _summed(lambda s: len(s.serving)),
            ),
            "placed": ("1 if the service takes capacity.", lambda s: s.foremost.placed),
            "starts_total": ("Starts begun.", lambda s: done[s, "start"]),
            "start_seconds_total": (
                "Time taken by successful starts.",
                _summed(attrgetter("start_seconds")),
            ),
            "ahead_used_total": (
                "Starts and wakes ahead that got a request.",
                prewarms.used.__getitem__,
            ),
            "ahead_wasted_total": (
                "Those evicted or called off with none.",
                prewarms.wasted.__getitem__,
            ),
            "pauses_total": ("Evictions by pausing.", lambda s: done[s, "pause"]),
            "failures_total": ("Failed starts and crashes.", lambda s: done[s, "fail"]),
        }
        of_sleep: dict[str, tuple[str, Callable[[Service], float]]] = {
            "asleep": ("1 if the service is asleep.", lambda s: s.foremost.phase is ASLEEP),
            "sleeps_total": ("Evictions to sleep.", lambda s: done[s, "sleep"]),
            "wakes_total": ("Wakes begun.", lambda s: done[s, "wake"]),
            "wake_seconds_total": (
                "Time taken by successful wakes.",
                _summed(attrgetter("wake_seconds")),
            ),
        }
        of_copies: dict[str, tuple[str, Callable[[Service], float]]] = {
            "copies": ("Copies that take capacity here.", _summed(attrgetter("placed"))),
            "shunned": (
                "Copies that are passed over.",
                _summed(partial(is_ejected, self._runtime)),
            ),
            "shuns_total": ("Times that one came to be.", lambda s: done[s, "shun"]),
        }
        of_stops: dict[str, tuple[str, Callable[[Service], float]]] = {
            "cold_seconds": (
                "Further time that a client's next request would take after a stop.",
                attrgetter("stop_cost.cold"),
            ),
            "stop_seconds": ("Time that a stop takes.", attrgetter("stop_cost.stop_time")),
        }
        used = [service for service in services if counts.knows(service)]
        sleepers = [service for service in services if service.spec.sleeps]
        has_peers = bool(self._runtime.config.peers)
        copied = [service for service in services if has_peers or service.spec.max_copies]
        groups = (readings, services), (of_stops, used), (of_sleep, sleepers), (of_copies, copied)
        for some, whose in groups:
            for name, (text, one) in some.items():
                kind = "counter" if name.endswith("_total") else "gauge"
                yield from each(name, kind, text, "NAME{{{0}}} {1}\n", _alone(one), whose)

        def sent(entry: tuple[tuple[Service, str], int]) -> str:
            (service, reason), number = entry
            labels = f"{label('reason', reason)},{label('service', service.spec.name)}"
            return f"slotwise_origin_requests_total{{{labels}}} {float(number)}\n"

        text, entries = "Requests sent to the origin.", list(counts.to_origin.items())
        yield from family("slotwise_origin_requests_total", "counter", text, entries, sent)

    def collect(self) -> Iterator[Metric]:
        link, config = self._link, self._runtime.config
        for name, text, value in (
            (
                "capacity",
                "The edge's capacity, in units of size.",
                self._runtime.scheduler.edge.capacity,
            ),
            ("controller_connected", "1 while a controller's stream is open.", link.connected),
            (
                "cordoned",
                "1 while the edge is out of its group.",
                self._runtime.scheduler.overrides.cordoned,
            ),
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
        yield from self._room()
        yield from self._runtime.account.metrics()
        yield from self._more()
        info = GaugeMetricFamily("slotwise_edge_info", "Names the edge.", labels=["edge"])
        info.add_metric([config.name], 1)
        yield info

    def _room(self) -> Iterator[Metric]:
        scheduler = self._runtime.scheduler
        ledger = scheduler.ledger
        yield GaugeMetricFamily(
            "slotwise_sleep_capacity", "How much may be asleep.", ledger.sleep_capacity
        )
        has, used, holds = (
            GaugeMetricFamily(f"slotwise_device_{name}", text, labels=labels)
            for name, text, labels in (
                ("capacity", "A named device's capacity.", ["device"]),
                ("used", "How much of it the placed services take.", ["device"]),
                ("taken", "How much of it one placed service takes.", ["device", "service"]),
            )
        )
        for device, capacity in scheduler.edge.devices:
            has.add_metric([device], capacity)
            used.add_metric([device], capacity - ledger.free[device])
        for service, alloc in ledger.placed.items() if scheduler.edge.devices else ():
            for device, amount in alloc:
                holds.add_metric([device, service.spec.name], amount)
        yield from (has, used, holds)


def _summed(read: Callable[[Replica], float]) -> Callable[[Service], float]:
    return lambda service: service.total(read)


def _alone(read: Callable[[Service], float]) -> _Reading:
    return lambda service: (float(read(service)),)


def _kind(name: str) -> type[CounterMetricFamily] | type[GaugeMetricFamily]:
    return CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
