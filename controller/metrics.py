"""The controller's metrics, read from the fleet at scrape time."""

from collections.abc import Iterator
from itertools import starmap

from controller.errors import KINDS
from controller.fleet import Fleet
from slotwise.daemon.exposition import Series, families, label, split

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


def scrape(fleet: Fleet) -> Iterator[str]:
    for name, text in _COUNTERS.items():
        yield _family(f"{name}_total", text, fleet.counts[name])
    yield _family("edges_connected", "Agents connected to this controller.", len(fleet.sessions))
    yield _family("watchers", "Open WatchPlacement streams.", fleet.counts["watchers"])
    errors = ((kind, fleet.errors.count(kind)) for kind in KINDS)
    yield _family("troubles", "What it cannot do now.", split(errors, "kind"))
    (histogram,) = fleet.table_seconds.collect()
    times = [
        (s.name.removeprefix(histogram.name), ",".join(starmap(label, s.labels.items())), s.value)
        for s in histogram.samples
        if not s.name.endswith("_created")
    ]
    text = "Time to compute and encode a table."
    yield _family("table_compute_seconds", text, times, "histogram")
    states = dict.fromkeys(fleet.unowned, False) | {n: e.connected for n, e in fleet.edges.items()}
    connected = split(sorted(states.items()), "edge")
    yield _family("edge_connected", "1 if the edge's agent is connected here.", connected)
    estimates = list(_estimates(fleet))
    for at, (name, text) in enumerate(_ESTIMATES.items()):
        rows = ((edge, service, values[at]) for edge, service, values in estimates)
        yield _family(name, text, split(rows, "edge", "service"))


def _family(name: str, text: str, reading: float | Series, kind: str = "gauge") -> str:
    return "".join(families({f"controller_{name}": (text, lambda _: reading)}, lambda: [0], kind))


def _estimates(fleet: Fleet) -> Iterator[tuple[str, str, list[float]]]:
    """Yields each service's edge, its name, and its values in the order of _ESTIMATES."""
    room = _MOST_SERVICES
    for name, edge in sorted(fleet.edges.items()):
        if edge.connected and len(edge.spec.services) <= room:
            room -= len(edge.spec.services)
            count, exposure = edge.learner.estimates.samples()
            values = (*(count[:2] / exposure[:2]), exposure[2] / count[2])
            for service, *own in zip(edge.spec.services, *values, strict=True):
                if not service.retired:
                    yield name, service.name, own
