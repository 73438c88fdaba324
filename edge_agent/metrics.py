"""The agent's metrics. Labels come from the edge file and keys' names, never from a request."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import accumulate

from edge_agent.link import Link
from edge_agent.runtime.counts import BUCKETS, Histogram
from edge_agent.status.edge import EdgeStatus, ServiceTally
from edge_agent.status.overview import version
from edge_agent.status.service import ServiceStatus
from slotwise.daemon.exposition import Readings, Series, families, label, split
from slotwise.scheduling.phases import ASLEEP
from slotwise.v1 import types_pb2 as pb

_BOUNDS = [label("le", bound) for bound in (*(str(float(each)) for each in BUCKETS), "+Inf")]

_HISTOGRAMS: Readings[ServiceStatus] = {
    "request_duration_seconds": (
        "Latency of the requests that were served here.",
        lambda s: _histogram(s.tally.durations),
    ),
    "queue_wait_seconds": ("Time spent queued or paused.", lambda s: _histogram(s.tally.waits)),
}
_OF_SERVICES: Readings[ServiceStatus] = {
    "requests_total": ("Requests ended.", lambda s: split(s.tally.outcomes.items(), "outcome")),
    "tokens_total": (
        "Tokens, by the answers' own counts.",
        lambda s: split(s.tokens.items(), "kind"),
    ),
    "queue_length": ("Requests queued.", lambda s: s.queued),
    "in_service": ("Requests admitted and not yet ended.", lambda s: s.in_service),
    "placed": ("1 if the service takes capacity.", lambda s: s.placed > 0),
    "starts_total": ("Starts begun.", lambda s: s.count("start")),
    "start_seconds_total": ("Time taken by successful starts.", lambda s: s.start_seconds),
    "ahead_used_total": ("Starts and wakes ahead that got a request.", lambda s: s.prewarms_used),
    "ahead_wasted_total": ("Those evicted or called off with none.", lambda s: s.prewarms_wasted),
    "pauses_total": ("Evictions by pausing.", lambda s: s.count("pause")),
    "failures_total": ("Failed starts and crashes.", lambda s: s.count("fail")),
}
_OF_CLIENTS: Readings[ServiceTally] = {
    "client_requests_total": (
        "Requests ended, by the name of their key.",
        lambda s: _by_client(s.tally.client_outcomes(), "outcome"),
    ),
    "client_tokens_total": (
        "Tokens, by the name of their key.",
        lambda s: _by_client(s.tally.client_tokens, "kind"),
    ),
}
_OF_STOPS: Readings[ServiceStatus] = {
    "cold_seconds": ("What a stop adds to a client's next request.", lambda s: s.stop_cost.cold),
    "stop_seconds": ("Time that a stop takes.", lambda s: s.stop_cost.stop_time),
}
_OF_PROMPTS: Readings[ServiceStatus] = {
    "restored_tokens_total": (
        "Tokens of saved prompts that were reused.",
        lambda s: s.restored_tokens,
    ),
    "saved_prompts_bytes": ("What its prompts take in the store.", lambda s: s.saved_bytes),
}
_OF_SLEEP: Readings[ServiceStatus] = {
    "asleep": ("1 if the service is asleep.", lambda s: s.phase is ASLEEP),
    "sleeps_total": ("Evictions to sleep.", lambda s: s.count("sleep")),
    "wakes_total": ("Wakes begun.", lambda s: s.count("wake")),
    "wake_seconds_total": ("Time taken by successful wakes.", lambda s: s.wake_seconds),
}
_OF_REPLICAS: Readings[ServiceStatus] = {
    "copies": ("Copies that take capacity here.", lambda s: s.placed),
    "shunned": ("Copies that are passed over.", lambda s: sum(c.shunned for c in s.copies())),
    "shuns_total": ("Times that a copy came to be passed over.", lambda s: s.count("shun")),
}
_OF_EDGE: Readings[EdgeStatus] = {
    "edge_info": (
        "The edge's version of Slotwise, and the hash of its file.",
        lambda e: split([(e.overview.file_hash, version(), 1)], "file_hash", "version"),
    ),
    "reload_refused": (
        "1 while the last reload stands refused.",
        lambda e: bool(e.overview.refusal),
    ),
    "capacity": ("The edge's capacity, in units of size.", lambda e: e.spec.capacity),
    "sleep_capacity": ("How much may be asleep.", lambda e: e.spec.sleep_capacity),
    "cordoned": ("1 while the edge is out of its group.", lambda e: e.is_cordoned),
    "tasks": ("Tasks in the event loop.", lambda _: len(asyncio.all_tasks())),
    "device_taken": (
        "How much of a named device one placed service takes.",
        lambda e: split(e.allocations(), "device", "service"),
    ),
    "origin_requests_total": (
        "Requests sent to the origin.",
        lambda e: split(e.sent_to_origin(), "reason", "service"),
    ),
    "referrals_total": ("Requests referred to a better edge.", lambda e: e.cluster.referrals),
    "no_peer_total": (
        "Requests that ended while no edge that has their service was within reach.",
        lambda e: e.cluster.unserved,
    ),
    "peer_passed_over_total": (
        "Requests that sought a lease elsewhere, since the peer refused or was lost.",
        lambda e: split(e.cluster.passed_over(), "peer"),
    ),
}
_OF_PEERS: Readings[pb.Peer] = {
    "peer_up": ("1 while the peer's updates arrive.", lambda p: p.connected),
    "peer_hop_seconds": (
        "What forwarding to the peer adds to a request.",
        lambda p: p.hop_seconds if p.connected else [],
    ),
    "peer_queue_length": ("Requests that wait for it to come back.", lambda p: p.queued),
    "peer_forwarded_total": ("Requests sent to the peer.", lambda p: p.forwarded),
    "peer_failed_total": ("Those whose connection to it then failed.", lambda p: p.failed),
    "peer_received_total": ("Requests taken from the peer.", lambda p: p.received),
}
_OF_LINK: Readings[Link] = {
    "controller_connected": ("1 while a controller's stream is open.", lambda k: k.connected),
    "table_epoch": ("The epoch of the table held.", lambda k: k.version[0]),
    "table_version": ("The sequence number of the table held.", lambda k: k.version[1]),
    "table_stale_seconds": ("How long the table may have been stale.", lambda k: k.stale_seconds),
    "tables_applied_total": ("Tables applied.", lambda k: k.tables_applied),
    "tables_refused_total": ("Tables refused.", lambda k: k.tables_refused),
}
_OF_DEVICES: Readings[pb.Device] = {
    "device_capacity": ("A named device's capacity.", lambda d: d.capacity),
    "device_used": ("How much of it the placed services take.", lambda d: d.used),
}


def scrape(status: EdgeStatus, link: Link) -> Iterator[str]:
    """Prometheus's text format, in small pieces that are read as they are asked for."""
    of_edge = partial(families, on_all=[label("edge", status.config.name)])
    has_peers, services = bool(status.config.peers), status.services
    yield from of_edge(_OF_EDGE, lambda: [status])
    yield from of_edge(_OF_LINK, lambda: [link])
    yield from of_edge(_OF_PEERS, status.cluster.peers, peer="url")
    yield from of_edge(_OF_DEVICES, status.devices, device="name")
    yield from _of_memory(status.memory(), of_edge)
    yield from of_edge(_HISTOGRAMS, services, "histogram", service="name")
    for readings, whose in (
        (_OF_SERVICES, services),
        (_OF_STOPS, lambda: (s for s in services() if s.has_outcomes)),
        (_OF_PROMPTS, lambda: (s for s in services() if s.keeps_prompts)),
        (_OF_SLEEP, lambda: (s for s in services() if s.spec.sleeps)),
        (_OF_REPLICAS, lambda: (s for s in services() if has_peers or s.spec.max_copies)),
    ):
        yield from of_edge(readings, whose, service="name")
    yield from of_edge(_OF_CLIENTS, status.tallies, service="name")


def _by_client(counts: Mapping[tuple[str, str], int], further: str) -> Series:
    return split(((*labels, count) for labels, count in counts.items()), "client", further)


def _of_memory(memory: pb.Memory, of_edge: Callable[..., Iterator[str]]) -> Iterator[str]:
    of_services: Readings[pb.ServiceMemory] = {
        "memory_used_bytes": ("What a service's runs have now.", lambda s: s.used_bytes),
        "memory_peak_bytes": ("The most that one of its runs has had.", lambda s: s.peak_bytes),
        "memory_size_bytes": (
            "The room that a run of a service is given.",
            lambda s: s.size_bytes if memory.is_metered else [],
        ),
    }
    of_devices: Readings[pb.DeviceMemory] = {
        "device_memory_used_bytes": ("What all programs use of a device.", lambda d: d.used_bytes),
        "device_memory_total_bytes": ("What a device has.", lambda d: d.total_bytes),
        "device_memory_capacity_bytes": (
            "What the services' sizes may add up to.",
            lambda d: d.capacity_bytes if memory.is_metered else [],
        ),
        "meter_up": ("1 while the meter can be read.", lambda d: not d.trouble),
    }
    yield from of_edge(of_services, lambda: memory.services, service="name")
    yield from of_edge(of_devices, lambda: memory.devices, device="name", meter="meter")


def _histogram(histogram: Histogram) -> Series:
    counts = list(accumulate(histogram.counts))
    buckets: Series = [("_bucket", le, n) for le, n in zip(_BOUNDS, counts, strict=True)]
    return [*buckets, ("_count", "", counts[-1]), ("_sum", "", histogram.total)]
