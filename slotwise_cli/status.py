"""What a controller or an agent knows, as `status --json` gives it.

A message's JSON has the keys of its fields, so one that a proto gains appears here by itself.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from google.protobuf.json_format import ParseDict
from google.protobuf.message import Message

from slotwise.client import Client
from slotwise.v1 import placement_pb2 as pb
from slotwise.v1 import types_pb2

Row = dict[str, Any]

_UNPLACED = ("stopped", "paused", "asleep", "down")
_PHASES = {number: name.removeprefix("PHASE_").lower() for name, number in types_pb2.Phase.items()}
_NULL_IF_ZERO = {
    "DeviceMemory": ("total_bytes", "capacity_bytes"),
    "ServiceMemory": ("used_bytes", "peak_bytes", "size_bytes"),
    "Outcomes": (
        "cold_seconds",
        "stop_seconds",
        "tokens_per_second",
        "p50_latency_seconds",
        "p99_latency_seconds",
    ),
}
_NULL_WITHOUT = {
    "last_failure_age_seconds": "last_failure",
    "refused_age_seconds": "refused_reload",
    "hop_seconds": "connected",
    "start_seconds": "starts",
    "wake_seconds": "wakes",
    "delivery_rate": "deliveries",
    "mean_latency_seconds": "deliveries",
}
"""Each of these fields means nothing while the other is empty."""


def gather(client: Client, names: Sequence[str] | None = None) -> list[Row]:
    if names:
        return [_ask(client, name) for name in names]
    # An edge has a capacity unless its record cannot be read.
    return [_ask(client, e.name) if e.capacity else _unreadable(e) for e in client.list_edges()]


def of_agent(listed: Row) -> Row:
    """An edge from its admin port's /services, which has no estimates and no decisions."""

    def parsed(document: Row, message: Message) -> Row:
        return _row(ParseDict(document, message, ignore_unknown_fields=True))

    services = [
        {key: each.get(key) for key in ("name", "phase", "queued", "in_service", "start_seconds")}
        | {
            "placed": each["phase"] not in _UNPLACED,
            "devices": list(filter(None, each["devices"].split(","))),
            "copies": [parsed(replica, types_pb2.Copy()) for replica in each["copies"]],
        }
        | parsed(each["outcomes"] or {}, types_pb2.Outcomes())
        for each in listed["services"]
    ]
    edge = {key: listed[key] for key in ("capacity", "used", "count", "cordoned", "in_megabytes")}
    peers = [parsed(peer, types_pb2.Peer()) for peer in listed["peers"]]
    edge = {"name": listed["edge"], **edge, "services": services, "peers": peers}
    edge["overview"] = parsed(listed["overview"], types_pb2.Overview())
    return _with_memory(edge, parsed(listed["memory"], types_pb2.Memory()))


def _ask(client: Client, name: str) -> Row:
    # In this order, a report that comes between them cannot show more deliveries than arrivals.
    estimates, answer = client.get_estimates(name), client.get_placement(name)
    return _edge(answer, estimates, client.get_history(name, decisions_only=True).decisions)


def _unreadable(edge: pb.EdgeSummary) -> Row:
    placement = pb.Placement(edge=edge.name, trouble=edge.trouble)
    return _edge(pb.GetPlacementResponse(placement=placement), pb.GetEstimatesResponse(), ())


def _edge(
    answer: pb.GetPlacementResponse,
    estimates: pb.GetEstimatesResponse,
    decisions: Iterable[types_pb2.Decision],
) -> Row:
    edge = _row(answer.placement, without=("edge", "url", "services"))
    learned = {
        each.name: _row(each, without=("arrivals", "outcomes")) | _row(each.outcomes)
        for each in estimates.services
    }
    services = [
        _row(s, without=("size",)) | learned.get(s.name, {}) for s in answer.placement.services
    ]
    edge = {"name": answer.placement.edge, "age_seconds": answer.age_seconds, **edge}
    edge["overview"] = _row(answer.overview) if answer.HasField("overview") else None
    edge |= {"episodes": estimates.episodes, "services": services}
    return _with_memory(edge | {"decisions": list(map(_row, decisions))}, edge["memory"])


def _with_memory(edge: Row, memory: Row) -> Row:
    """Gives the edge its meters, and each of its services what it uses."""
    known = {row["name"]: row for row in memory["services"]}
    nothing = _row(types_pb2.ServiceMemory(), without=("name",))
    for service in edge["services"]:
        service |= known.get(service["name"], nothing)
    meters = [{"device": row.pop("name") or "", **row} for row in memory["devices"]]
    return edge | {"memory": meters}


def _row(message: Message, without: Sequence[str] = ()) -> Row:
    """Unlike in protobuf's own JSON, counts are numbers, phases are words and blanks are null."""
    row: Row = {}
    nullable = _NULL_IF_ZERO.get(message.DESCRIPTOR.name, ())
    for field in message.DESCRIPTOR.fields:
        if (name := field.name) in without:
            continue
        value = getattr(message, name)
        is_blank = value == "" or (name in nullable and not value)
        is_unset = field.containing_oneof is not None and not message.HasField(name)
        if is_blank or is_unset or not getattr(message, _NULL_WITHOUT.get(name, ""), True):
            row[name] = None
        elif field.is_repeated:
            row[name] = [_value(name, each) for each in value]
        else:
            row[name] = _value(name, value)
    return row


def _value(name: str, value: Any) -> Any:
    if isinstance(value, Message):
        return value.value if isinstance(value, pb.Rate) else _row(value)
    if name == "phase":
        return _PHASES.get(value, "unknown")
    return value or 1 if name == "copy" else value
