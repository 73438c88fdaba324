"""The metrics of sharing. A peer's label is its URL in the edge file."""

from collections.abc import Callable, Iterator

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from edge_agent.peers.group import Group
from edge_agent.peers.link import PeerLink


def peer_metrics(group: Group) -> Iterator[Metric]:
    readings: dict[str, tuple[str, Callable[[PeerLink], float | None]]] = {
        "up": ("1 while the peer's news is heard.", lambda link: link.stream is not None),
        "hop_seconds": (
            "What forwarding to the peer adds to a request.",
            lambda link: link.stream.hop if link.stream else None,
        ),
        "queue_length": ("Requests that wait for it to come back.", group.absences.queued_for),
        "forwarded_total": ("Requests sent to the peer.", lambda link: link.forwarded),
        "failed_total": ("Those whose connection to it then failed.", lambda link: link.failed),
        "passed_over_total": (
            "Requests that sought a turn elsewhere, since the peer refused or was lost.",
            lambda link: link.passed_over,
        ),
        "received_total": (
            "Requests taken from the peer.",
            lambda link: group.callers.received[link.edge],
        ),
    }
    for name, (text, read) in readings.items():
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"slotwise_peer_{name}", text, labels=["peer"])
        for link in group.peers:
            if (value := read(link)) is not None:
                family.add_metric([link.url], float(value))
        yield family
    text = "Requests that this edge referred to a better one."
    yield CounterMetricFamily("slotwise_referrals_total", text, group.host.referrals)
    text = "Requests that ended while no edge that has their service was within reach."
    yield CounterMetricFamily("slotwise_no_peer_total", text, group.absences.unserved)
