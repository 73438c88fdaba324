"""The controller's metrics, read from the fleet at scrape time."""

from collections.abc import Iterator

from prometheus_client import Histogram, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from controller.errors import KINDS
from controller.fleet import Fleet
from controller.rpc.queries import Queries

_PREFIX = "slotwise_controller_"
_MOST_SERVICES = 2_000  # more would stall the controller at a scrape; GetEstimates has them all
_COUNTERS = {
    "reports": "Reports taken from agents.",
    "rejected_reports": "Reports refused because they could not be true.",
    "episodes": "Learning episodes.",
    "pushes": "Index tables pushed.",
    "nacks": "Index tables that agents refused.",
    "conflicts": "Streams refused because another agent had the edge's name.",
    "store_errors": "Rounds of checkpoints that could not be written.",
}
_ESTIMATES = {
    "arrival_rate": "Estimated arrivals a second.",
    "delivery_rate": "Estimated deliveries a second, for each request in service.",
    "start_time_seconds": "Estimated time to start.",
}


class ControllerMetrics(Collector):
    def __init__(self, fleet: Fleet, queries: Queries) -> None:
        self._fleet, self._queries = fleet, queries
        self.table_seconds = Histogram(
            _PREFIX + "table_compute_seconds",
            "Time to compute and encode a table.",
            buckets=(0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5),
            registry=None,
        )

    def collect(self) -> Iterator[Metric]:
        fleet = self._fleet
        for name, text in _COUNTERS.items():
            yield CounterMetricFamily(_PREFIX + name, text, fleet.counts[name])
        for name, text, value in (
            ("edges_connected", "Agents connected to this controller.", len(fleet.sessions)),
            ("watchers", "Open WatchPlacement streams.", self._queries.watchers),
        ):
            yield GaugeMetricFamily(_PREFIX + name, text, value)
        errors = GaugeMetricFamily(_PREFIX + "troubles", "What it cannot do now.", labels=["kind"])
        for kind in KINDS:
            errors.add_metric([kind], fleet.errors.count(kind))
        yield errors
        for histogram in self.table_seconds.collect():
            histogram.samples = [s for s in histogram.samples if not s.name.endswith("_created")]
            yield histogram

        connected = GaugeMetricFamily(
            _PREFIX + "edge_connected", "1 if the edge's agent is connected here.", labels=["edge"]
        )
        estimates = [
            GaugeMetricFamily(_PREFIX + name, text, labels=["edge", "service"])
            for name, text in _ESTIMATES.items()
        ]
        room = _MOST_SERVICES
        for name, edge in sorted(fleet.edges.items()):
            connected.add_metric([name], edge.connected)
            if edge.connected and len(edge.spec.services) <= room:
                room -= len(edge.spec.services)
                count, exposure = edge.learner.estimates.samples()
                values = (*(count[:2] / exposure[:2]), exposure[2] / count[2])
                for family, row in zip(estimates, values, strict=True):
                    for service, estimate in zip(edge.spec.services, row.tolist(), strict=True):
                        if not service.retired:
                            family.add_metric([name, service.name], estimate)
        for name in sorted(fleet.unowned - fleet.edges.keys()):
            connected.add_metric([name], 0)
        yield connected
        yield from estimates
