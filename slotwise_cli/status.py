"""What a controller knows, for people and for scripts."""

from collections.abc import Sequence
from typing import Any

from google.protobuf.json_format import ParseDict

from slotwise.client import Client
from slotwise.scheduling.actions import in_words
from slotwise.v1 import placement_pb2 as pb
from slotwise.v1 import types_pb2
from slotwise_cli.output import print_table

_DECISIONS_SHOWN = 8
_COUNTS = {
    "failed": "failed",
    "rejected": "rejected",
    "timed_out": "timed out",
    "server_errors": "5xx",
}
_OPTIONAL = ("devices", "wake_seconds", *_COUNTS)
_UNPLACED = ("stopped", "paused", "asleep")


def gather(client: Client, names: Sequence[str] | None = None) -> list[dict[str, Any]]:
    if names:
        return [_edge(client, name) for name in names]
    # An edge has a capacity unless its record cannot be read.
    return [_edge(client, e.name) if e.capacity else _unreadable(e) for e in client.list_edges()]


def of_agent(listed: dict[str, Any]) -> dict[str, Any]:
    """From what its admin port lists, which has no estimates and no decisions."""

    def row(service: dict[str, Any]) -> dict[str, Any]:
        told = ParseDict(
            service["outcomes"] or {}, types_pb2.Outcomes(), ignore_unknown_fields=True
        )
        own = {key: service[key] for key in ("name", "phase", "queued", "in_service")}
        devices = list(filter(None, service["devices"].split(",")))
        return own | {"placed": own["phase"] not in _UNPLACED, "devices": devices} | _outcomes(told)

    edge = {"name": listed["edge"]} | {key: listed[key] for key in ("capacity", "used", "count")}
    return edge | {"services": list(map(row, listed["services"]))}


def show_agents(edges: list[dict[str, Any]]) -> None:
    for edge in edges:
        print("{name}: {used} of capacity {capacity} in use".format(**edge))
        _show_services(edge["services"])
        if more := edge["count"] - len(edge["services"]):
            print(f"{more:,} more services are not shown")
        print(flush=True)


def _unreadable(edge: pb.EdgeSummary) -> dict[str, Any]:
    return {
        "name": edge.name,
        "connected": False,
        "age_seconds": 0.0,
        "capacity": 0,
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
    answer, estimates = client.get_placement(name), client.get_estimates(name)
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
        "age_seconds": answer.age_seconds,
        "capacity": placement.capacity,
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
        "services": services,
        "peers": list(map(_peer, placement.peers)),
        "decisions": [
            {
                "age_seconds": d.age_seconds,
                "action": d.action,
                "service": d.service,
                "reason": d.reason,
                "superseded": d.superseded,
            }
            for d in client.get_history(name, decisions_only=True).decisions
        ],
    }


def _phase(number: types_pb2.Phase.ValueType) -> str:
    known = number in types_pb2.Phase.values()
    return types_pb2.Phase.Name(number).removeprefix("PHASE_").lower() if known else "unknown"


def _outcomes(told: types_pb2.Outcomes) -> dict[str, Any]:
    counts = {key: getattr(told, key) for key in _COUNTS}
    return counts | {
        "last_failure": told.last_failure or None,
        "last_failure_age_seconds": told.last_failure_age_seconds if told.last_failure else None,
        "p50_latency_seconds": told.p50_latency_seconds or None,
        "p99_latency_seconds": told.p99_latency_seconds or None,
        "note": told.note or None,
        "unloaded_for_seconds": told.unloaded_for_seconds,
    }


def _peer(peer: types_pb2.Peer) -> dict[str, Any]:
    return {
        "url": peer.url,
        "edge": peer.edge or None,
        "connected": peer.connected,
        "trouble": peer.trouble or None,
        "hop_seconds": peer.hop_seconds if peer.connected else None,
        "forwarded": peer.forwarded,
        "received": peer.received,
        "holdings": [
            {"service": each.service, "phase": _phase(each.phase), "requests": each.requests}
            for each in peer.holdings
        ],
    }


def _show_peers(peers: list[dict[str, Any]]) -> None:
    def row(peer: dict[str, Any]) -> list[object]:
        placed = [h["service"] for h in peer["holdings"] if h["phase"] not in _UNPLACED]
        holds = ", ".join(placed) if peer["connected"] else "NOT CONNECTED"
        hop = peer["hop_seconds"] and 1000 * peer["hop_seconds"]
        return [peer["edge"] or peer["url"], holds, hop, peer["forwarded"], peer["received"]]

    print_table(("peer", "holds", "hop, ms", "sent to it", "taken from it"), map(row, peers))
    for peer in peers:
        if peer["trouble"]:
            print("warning: {url} is passed over: {trouble}".format(**peer))


def _show_services(services: list[dict[str, Any]]) -> None:
    columns = {
        "name": "service",
        "phase": "phase",
        "devices": "devices",
        "queued": "queued",
        "in_service": "in service",
        "arrivals": "arrivals",
        "arrival_rate": "arrivals/s",
        "delivery_rate": "deliveries/s",
        "start_seconds": "start, s",
        "wake_seconds": "wake, s",
        "p50_latency_seconds": "p50, s",
        "p99_latency_seconds": "p99, s",
        **_COUNTS,
    }
    services = [each | {"devices": ",".join(each["devices"])} for each in services]
    shown = {
        key: heading
        for key, heading in columns.items()
        if any(each.get(key) if key in _OPTIONAL else key in each for each in services)
    }
    print_table(list(shown.values()), ([each.get(key) for key in shown] for each in services))
    for each in services:
        if each.get("note"):
            print("{name} is {note}".format(**each))
        if left := each.get("unloaded_for_seconds"):
            print(f"{each['name']} is unloaded for {in_words(left)} more, or until `warm`")
        if each.get("last_failure"):
            print(
                "FAILED {last_failure_age_seconds:.0f} s ago: {name}: {last_failure}".format(**each)
            )


def show(edges: list[dict[str, Any]]) -> None:
    if not edges:
        print("No agent has connected yet.")
    for edge in edges:
        if not edge["capacity"]:
            print(f"{edge['name']}: UNREADABLE: {edge['trouble']}\n", flush=True)
            continue
        link = "connected" if edge["connected"] else "NOT CONNECTED"
        table = "{epoch}.{sequence}".format(**edge["table_version"])
        heard = f"heard {edge['age_seconds']:.1f} s ago"
        print(f"{edge['name']}: {link}, {heard}, capacity {edge['capacity']}, table {table}")
        for warning in filter(None, (edge["conflict"], edge["trouble"])):
            print(f"warning: {warning}")
        uses = ["{name}: {used} of {capacity}".format(**device) for device in edge["devices"]]
        if edge["asleep"] or edge["sleep_capacity"]:
            limit = "" if edge["sleep_capacity"] is None else f" of {edge['sleep_capacity']}"
            uses.append(f"asleep: {edge['asleep']}{limit}")
        if uses:
            print(", ".join(uses))
        _show_services(edge["services"])
        if edge["peers"]:
            _show_peers(edge["peers"])
        for decision in [d for d in edge["decisions"] if not d["superseded"]][-_DECISIONS_SHOWN:]:
            print("{age_seconds:7.1f} s ago  {action} {service}: {reason}".format(**decision))
        print(flush=True)
