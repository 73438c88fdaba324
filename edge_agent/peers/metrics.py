"""The metrics of sharing. A peer's label is its URL in the edge file."""

from collections.abc import Callable, Iterator

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from slotwise.sharing.node import Node
from slotwise.sharing.peers import Peer


def peer_metrics(node: Node) -> Iterator[Metric]:
    readings: dict[str, tuple[str, Callable[[Peer], float | None]]] = {
        "up": ("1 while the peer's news is heard.", lambda link: link.is_up),
        "hop_seconds": (
            "What forwarding to the peer adds to a request.",
            lambda link: link.hop if link.is_up else None,
        ),
        "queue_length": (
            "Requests that wait for it to come back.",
            lambda link: len(link.awaited_by),
        ),
        "forwarded_total": ("Requests sent to the peer.", lambda link: link.forwarded),
        "failed_total": ("Those whose connection to it then failed.", lambda link: link.failed),
        "passed_over_total": (
            "Requests that sought a turn elsewhere, since the peer refused or was lost.",
            lambda link: link.passed_over,
        ),
        "received_total": (
            "Requests taken from the peer.",
            lambda link: node.callers.received[link.hello.edge],
        ),
    }
    for name, (text, read) in readings.items():
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"slotwise_peer_{name}", text, labels=["peer"])
        for link in node.peers.others:
            if (value := read(link)) is not None:
                family.add_metric([link.url], float(value))
        yield family
    text = "Requests that this edge referred to a better one."
    yield CounterMetricFamily("slotwise_referrals_total", text, node.host.referrals)
    text = "Requests that ended while no edge that has their service was within reach."
    yield CounterMetricFamily("slotwise_no_peer_total", text, node.lost_counts)
