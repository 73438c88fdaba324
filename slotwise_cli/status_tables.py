"""`status`, for people."""

from collections.abc import Iterator
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

from slotwise.config.values import MEGABYTE, in_units
from slotwise.scheduling.actions import in_words
from slotwise.scheduling.services import replica_label
from slotwise_cli.output import print_table
from slotwise_cli.status import COUNTS, MEMORY

_DECISIONS_SHOWN = 8
_CORDONED = ", CORDONED"
_SWAP = {"cold_seconds": "cold, s", "stop_seconds": "stop, s", "wake_seconds": "wake, s"}
_OPTIONAL = ("devices", "tokens_per_second", *_SWAP, *MEMORY, *COUNTS)


def _show_peers(peers: list[dict[str, Any]]) -> None:
    def row(peer: dict[str, Any]) -> list[object]:
        state = "cordoned or leaving" if peer["closed"] else "connected"
        hop = peer["hop_seconds"] and 1000 * peer["hop_seconds"]
        counts = [peer[key] for key in ("forwarded", "received", "failed")]
        return [
            peer["edge"] or peer["url"],
            state if peer["connected"] else "NOT CONNECTED",
            hop,
            *counts,
        ]

    headings = ("peer", "state", "hop, ms", "sent to it", "taken from it", "failed")
    print_table(headings, map(row, peers))
    for peer in peers:
        if peer["trouble"]:
            print("warning: {url} is passed over: {trouble}".format(**peer))
        if peer["warning"]:
            print(f"warning: {peer['warning']}")
        if peer["queued"]:
            name = peer["edge"] or peer["url"]
            print(f"requests that wait for {name} to come back: {peer['queued']}")
        if peer["last_failure"]:
            print("FAILED at {edge} (peer_failed): {last_failure}".format(**peer))


def _bytes(amount: int) -> str:
    return in_units(amount / MEGABYTE)


def _amount(edge: dict[str, Any], amount: int) -> str:
    return in_units(amount) if edge["in_megabytes"] else str(amount)


def _show_meters(edge: dict[str, Any]) -> None:
    for each in edge["memory"]:
        name = f"{each['device']} ({each['meter']})" if each["device"] else each["meter"]
        if each["total_bytes"]:
            used, total = _bytes(each["used_bytes"]), _bytes(each["total_bytes"])
            print(f"{name}: all programs use {used} of {total}")
        if each["trouble"]:
            print(f"warning: the meter {name} cannot be read: {each['trouble']}")


def _copies_of(service: dict[str, Any]) -> list[dict[str, Any]]:
    return service["copies"] or [service | {"number": 1, "shunned": False}]


class _Held(NamedTuple):
    service: str
    edge: str
    copy: int
    devices: str
    phase: str
    requests: int
    shunned: bool
    is_away: bool = False


def _held_by(edge: dict[str, Any]) -> Iterator[_Held]:
    for service in edge["services"]:
        for copy in _copies_of(service):
            where = service["name"], edge["name"], copy["number"], ",".join(copy["devices"])
            yield _Held(*where, copy["phase"], copy["queued"] + copy["in_service"], copy["shunned"])


def _show_whereabouts(edges: list[dict[str, Any]]) -> None:
    """One table for all that share. An edge's own word goes before what its peers have heard."""
    sharing, held = [e for e in edges if e["peers"] and e.get("connected", True)], {}
    for peer in sorted(chain(*(edge["peers"] for edge in sharing)), key=itemgetter("connected")):
        where = {"edge": peer["edge"], "devices": "", "is_away": not peer["connected"]}
        held[peer["edge"]] = [_Held(**where, **holding) for holding in peer["holdings"]]
    held |= {edge["name"]: list(_held_by(edge)) for edge in sharing}
    rows = [
        (
            *each[:4],
            "waiting" if each.phase == "stopped" else each.phase,
            each.requests,
            "AWAY" if each.is_away else "SHUNNED" * each.shunned,
        )
        for each in sorted(chain(*held.values()))
        if each.phase != "stopped" or each.requests
    ]
    if rows:
        print("Where each service is:")
        print_table(("service", "edge", "copy", "devices", "phase", "requests", ""), rows)
        print(flush=True)


def _rows(service: dict[str, Any]) -> list[dict[str, Any]]:
    """Its own, and under that one for each copy, if there are several."""
    copies = service["copies"] if len(service["copies"]) > 1 else []
    memory = {key: _bytes(service[key]) for key in MEMORY if service[key]}
    if service["is_unmeasured"]:
        memory["size_bytes"] += "?"
    return [service | memory, *(copy | {"name": f"  copy {copy['number']}"} for copy in copies)]


def _show_services(services: list[dict[str, Any]]) -> None:
    if not services:
        print("It has no services of its own.")
        return
    columns = {
        "name": "service",
        "phase": "phase",
        "devices": "devices",
        **MEMORY,
        "queued": "queued",
        "in_service": "in service",
        "arrivals": "arrivals",
        "arrival_rate": "arrivals/s",
        "delivery_rate": "deliveries/s",
        "start_seconds": "start, s",
        **_SWAP,
        "p50_latency_seconds": "p50, s",
        "p99_latency_seconds": "p99, s",
        "tokens_per_second": "tokens/s",
        **COUNTS,
    }
    rows = [row | {"devices": ",".join(row["devices"])} for each in services for row in _rows(each)]
    shown = {
        key: heading
        for key, heading in columns.items()
        if any(each.get(key) if key in _OPTIONAL else key in each for each in rows)
    }
    print_table(
        list(shown.values()),
        ([each.get(key, "" if "number" in each else None) for key in shown] for each in rows),
    )
    for each in services:
        for copy in each["copies"]:
            if copy["shunned"]:
                label = replica_label(each["name"], copy["number"])
                label += " (copy 1)" * (copy["number"] == 1 and len(each["copies"]) > 1)
                print(f"SHUNNED: {label} fails or hangs, so it is passed over")
        if each["shortage"]:
            print("SHORT OF MEMORY: {name}: {shortage}".format(**each))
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
        link = ("connected" if edge["connected"] else "NOT CONNECTED") + _CORDONED * edge[
            "cordoned"
        ]
        table = "{epoch}.{sequence}".format(**edge["table_version"])
        size = f"capacity {_amount(edge, edge['capacity'])}" if edge["services"] else "a front door"
        heard = f"heard {edge['age_seconds']:.1f} s ago"
        print(f"{edge['name']}: {link}, {heard}, {size}, table {table}")
        for warning in filter(None, (edge["conflict"], edge["trouble"])):
            print(f"warning: {warning}")
        uses = [
            f"{d['name']}: {_amount(edge, d['used'])} of {_amount(edge, d['capacity'])}"
            for d in edge["devices"]
        ]
        if edge["asleep"] or edge["sleep_capacity"]:
            limit = (
                ""
                if edge["sleep_capacity"] is None
                else f" of {_amount(edge, edge['sleep_capacity'])}"
            )
            uses.append(f"asleep: {_amount(edge, edge['asleep'])}{limit}")
        if uses:
            print(", ".join(uses))
        _show_meters(edge)
        _show_services(edge["services"])
        if edge["peers"]:
            _show_peers(edge["peers"])
        for decision in [d for d in edge["decisions"] if not d["superseded"]][-_DECISIONS_SHOWN:]:
            label = replica_label(decision["service"], decision["copy"])
            print("{age_seconds:7.1f} s ago  {action} {0}: {reason}".format(label, **decision))
        print(flush=True)
    _show_whereabouts(edges)


def show_agents(edges: list[dict[str, Any]]) -> None:
    for edge in edges:
        used, capacity = _amount(edge, edge["used"]), _amount(edge, edge["capacity"])
        use = f"{used} of capacity {capacity} in use" if edge["count"] else "a front door"
        print(f"{edge['name']}: {use}" + _CORDONED * edge["cordoned"])
        _show_meters(edge)
        _show_services(edge["services"])
        if more := edge["count"] - len(edge["services"]):
            print(f"{more:,} more services are not shown")
        if edge["peers"]:
            _show_peers(edge["peers"])
        print(flush=True)
    _show_whereabouts(edges)
