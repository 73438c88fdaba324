"""What a controller or an agent knows, as `status --json` gives it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from google.protobuf.json_format import ParseDict

from slotwise.client import Client
from slotwise.v1 import placement_pb2 as pb
from slotwise.v1 import types_pb2

COUNTS = {
    "failed": "failed",
    "rejected": "rejected",
    "timed_out": "timed out",
    "server_errors": "5xx",
}
MEMORY = {"used_bytes": "uses", "peak_bytes": "peak", "size_bytes": "size"}
_TOKENS = ("prompt_tokens", "completion_tokens", "cached_tokens")
UNPLACED = ("stopped", "paused", "asleep")
_parsed = partial(ParseDict, ignore_unknown_fields=True)


def gather(client: Client, names: Sequence[str] | None = None) -> list[dict[str, Any]]:
    if names:
        return [_edge(client, name) for name in names]
    # An edge has a capacity unless its record cannot be read.
    return [_edge(client, e.name) if e.capacity else _unreadable(e) for e in client.list_edges()]


def of_agent(listed: dict[str, Any]) -> dict[str, Any]:
    """From what its admin port lists, which has no estimates and no decisions."""

    def row(service: dict[str, Any]) -> dict[str, Any]:
        own = {key: service[key] for key in ("name", "phase", "queued", "in_service")}
        own["start_seconds"] = service.get("start_seconds")
        own["devices"] = list(filter(None, service["devices"].split(",")))
        own["copies"] = [_copy(_parsed(c, types_pb2.Copy())) for c in service["copies"]]
        told = _parsed(service["outcomes"] or {}, types_pb2.Outcomes())
        return own | {"placed": own["phase"] not in UNPLACED} | _outcomes(told)

    memory = _parsed(listed["memory"], types_pb2.Memory())
    edge = {"name": listed["edge"]} | {key: listed[key] for key in ("capacity", "used", "count")}
    return edge | {
        "cordoned": listed["cordoned"],
        "in_megabytes": listed["in_megabytes"],
        "memory": _meters(memory),
        "services": _with_memory(list(map(row, listed["services"])), memory),
        "peers": [_peer(_parsed(peer, types_pb2.Peer())) for peer in listed["peers"]],
    }


def _unreadable(edge: pb.EdgeSummary) -> dict[str, Any]:
    return {
        "name": edge.name,
        "connected": False,
        "cordoned": False,
        "age_seconds": 0.0,
        "capacity": 0,
        "in_megabytes": False,
        "memory": [],
        "devices": [],
        "asleep": 0,
        "sleep_capacity": None,
        "conflict": None,
        "trouble": edge.trouble,
        "table_version": {"epoch": 0, "sequence": 0},
        "episodes": 0,
        "services": [],
        "peers": [],
        "decisions": [],
    }


def _edge(client: Client, name: str) -> dict[str, Any]:
    # In this order, a report that comes between them cannot show more deliveries than arrivals.
    estimates, answer = client.get_estimates(name), client.get_placement(name)
    placement, learned = answer.placement, {service.name: service for service in estimates.services}
    services = []
    for service in placement.services:
        row: dict[str, Any] = {
            "name": service.name,
            "placed": service.placed,
            "phase": _phase(service.phase),
            "queued": service.queued,
            "in_service": service.in_service,
            "arrivals": service.arrivals,
            "devices": list(service.devices),
            "copies": list(map(_copy, service.copies)),
        }
        if known := learned.get(service.name):
            row |= {
                "deliveries": known.deliveries,
                "starts": known.starts,
                "arrival_rate": known.arrival_rate.value,
                "delivery_rate": known.delivery_rate.value if known.deliveries else None,
                "start_seconds": known.start_seconds if known.starts else None,
                "wakes": known.wakes,
                "wake_seconds": known.wake_seconds if known.wakes else None,
                "mean_latency_seconds": known.mean_latency_seconds if known.deliveries else None,
            } | _outcomes(known.outcomes)
        services.append(row)
    version = placement.table_version
    return {
        "name": name,
        "connected": placement.connected,
        "cordoned": placement.cordoned,
        "age_seconds": answer.age_seconds,
        "capacity": placement.capacity,
        "in_megabytes": placement.in_megabytes,
        "memory": _meters(placement.memory),
        "devices": [
            {"name": d.name, "capacity": d.capacity, "used": d.used} for d in placement.devices
        ],
        "asleep": placement.asleep,
        "sleep_capacity": placement.sleep_capacity
        if placement.HasField("sleep_capacity")
        else None,
        "conflict": placement.conflict or None,
        "trouble": placement.trouble or None,
        "table_version": {"epoch": version.epoch, "sequence": version.sequence},
        "episodes": estimates.episodes,
        "services": _with_memory(services, placement.memory),
        "peers": list(map(_peer, placement.peers)),
        "decisions": [
            {
                "age_seconds": d.age_seconds,
                "action": d.action,
                "service": d.service,
                "copy": d.copy or 1,
                "reason": d.reason,
                "superseded": d.superseded,
            }
            for d in client.get_history(name, decisions_only=True).decisions
        ],
    }


def _meters(memory: types_pb2.Memory) -> list[dict[str, Any]]:
    return [
        {
            "device": each.name,
            "meter": each.meter,
            "used_bytes": each.used_bytes,
            "total_bytes": each.total_bytes or None,
            "capacity_bytes": each.capacity_bytes or None,
            "trouble": each.trouble or None,
        }
        for each in memory.devices
    ]


def _with_memory(rows: list[dict[str, Any]], memory: types_pb2.Memory) -> list[dict[str, Any]]:
    known, nothing = {each.name: each for each in memory.services}, types_pb2.ServiceMemory()
    for row in rows:
        own = known.get(row["name"], nothing)
        row |= {key: getattr(own, key) or None for key in (*MEMORY, "shortage")}
        row["is_unmeasured"] = own.is_unmeasured
    return rows


def _phase(number: types_pb2.Phase.ValueType) -> str:
    known = number in types_pb2.Phase.values()
    return types_pb2.Phase.Name(number).removeprefix("PHASE_").lower() if known else "unknown"


def _outcomes(told: types_pb2.Outcomes) -> dict[str, Any]:
    counts = {key: getattr(told, key) for key in (*COUNTS, *_TOKENS)}
    return counts | {
        "cold_seconds": told.cold_seconds or None,
        "stop_seconds": told.stop_seconds or None,
        "tokens_per_second": told.tokens_per_second or None,
        "last_failure": told.last_failure or None,
        "last_failure_age_seconds": told.last_failure_age_seconds if told.last_failure else None,
        "p50_latency_seconds": told.p50_latency_seconds or None,
        "p99_latency_seconds": told.p99_latency_seconds or None,
        "note": told.note or None,
        "unloaded_for_seconds": told.unloaded_for_seconds,
    }


def _copy(copy: types_pb2.Copy) -> dict[str, Any]:
    counts = {key: getattr(copy, key) for key in ("number", "queued", "in_service", "shunned")}
    return counts | {"phase": _phase(copy.phase), "devices": list(copy.devices)}


def _peer(peer: types_pb2.Peer) -> dict[str, Any]:
    return {
        "url": peer.url,
        "edge": peer.edge or None,
        "connected": peer.connected,
        "trouble": peer.trouble or None,
        "warning": peer.warning or None,
        "hop_seconds": peer.hop_seconds if peer.connected else None,
        "forwarded": peer.forwarded,
        "received": peer.received,
        "failed": peer.failed,
        "last_failure": peer.last_failure or None,
        "closed": peer.closed,
        "queued": peer.queued,
        "holdings": [
            {
                "service": each.service,
                "phase": _phase(each.phase),
                "requests": each.requests,
                "copy": each.copy or 1,
                "shunned": each.shunned,
            }
            for each in peer.holdings
        ],
    }
