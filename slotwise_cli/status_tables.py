"""The tables that `status` prints, from a controller's edges or from an agent's own."""

from collections.abc import Iterator
from itertools import chain
from operator import itemgetter

from slotwise.config.values import MEGABYTE, in_units
from slotwise.scheduling.actions import in_words
from slotwise.scheduling.services import replica_label
from slotwise_cli.output import print_table
from slotwise_cli.status import Row

_DECISIONS_SHOWN, _HASH_SHOWN = 8, 8
_COUNTS = {
    "failed": "failed",
    "rejected": "rejected",
    "timed_out": "timed out",
    "server_errors": "5xx",
}
_MEMORY = {"used_bytes": "uses", "peak_bytes": "peak", "size_bytes": "size"}
_SWAP = {"cold_seconds": "cold, s", "stop_seconds": "stop, s", "wake_seconds": "wake, s"}
_OPTIONAL = ("devices", "tokens_per_second", "restored_tokens", *_SWAP, *_MEMORY, *_COUNTS)


def _show_peers(peers: list[Row]) -> None:
    def row(peer: Row) -> list[object]:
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


def _amount(edge: Row, amount: int) -> str:
    return in_units(amount) if edge["in_megabytes"] else str(amount)


def _show_meters(edge: Row) -> None:
    for each in edge["memory"]:
        name = f"{each['device']} ({each['meter']})" if each["device"] else each["meter"]
        if each["total_bytes"]:
            used, total = _bytes(each["used_bytes"]), _bytes(each["total_bytes"])
            print(f"{name}: all programs use {used} of {total}")
        if each["trouble"]:
            print(f"warning: the meter {name} cannot be read: {each['trouble']}")


def _holdings(edge: Row) -> Iterator[Row]:
    """The edge's own replicas, in the form in which its peers report them."""
    for service in edge["services"]:
        for each in service["copies"] or [service | {"number": 1, "shunned": False}]:
            requests = each["queued"] + each["in_service"]
            yield each | {"service": service["name"], "copy": each["number"], "requests": requests}


def _show_whereabouts(edges: list[Row]) -> None:
    """One table for all the edges that share. An edge's own report overrides its peers'."""
    sharing = [edge for edge in edges if edge["peers"] and edge.get("connected", True)]
    peers = sorted(chain(*(edge["peers"] for edge in sharing)), key=itemgetter("connected"))
    held = {peer["edge"]: (peer["holdings"], peer["connected"]) for peer in peers}
    held |= {edge["name"]: (_holdings(edge), True) for edge in sharing}
    rows = [
        (
            *(each["service"], edge, each["copy"], ",".join(each.get("devices", ()))),
            "waiting" if each["phase"] == "stopped" else each["phase"],
            each["requests"],
            "SHUNNED" * each["shunned"] if is_connected else "AWAY",
        )
        for edge, (holdings, is_connected) in held.items()
        for each in holdings
        if each["phase"] != "stopped" or each["requests"]
    ]
    if rows:
        print("Where each service is:")
        print_table(("service", "edge", "copy", "devices", "phase", "requests", ""), sorted(rows))
        print(flush=True)


def _rows(service: Row) -> list[Row]:
    """The service's row, and then one for each replica, if it has several."""
    replicas = service["copies"] if len(service["copies"]) > 1 else []
    memory = {key: _bytes(service[key]) for key in _MEMORY if service[key]}
    if service["is_unmeasured"]:
        memory["size_bytes"] += "?"
    return [service | memory, *(r | {"name": f"  copy {r['number']}"} for r in replicas)]


def _show_services(services: list[Row]) -> None:
    if not services:
        print("It has no services of its own.")
        return
    columns = {
        "name": "service",
        "phase": "phase",
        "devices": "devices",
        **_MEMORY,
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
        "restored_tokens": "restored tokens",
        **_COUNTS,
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
        for replica in each["copies"]:
            if replica["shunned"]:
                label = replica_label(each["name"], replica["number"])
                label += " (copy 1)" * (replica["number"] == 1 and len(each["copies"]) > 1)
                print(f"SHUNNED: {label} fails or hangs, so it is passed over")
        if each["shortage"]:
            print("SHORT OF MEMORY: {name}: {shortage}".format(**each))
        if each.get("note"):
            print("{name} is {note}".format(**each))
        if each.get("prompts_not_kept"):
            print("The prompts of {name} were not kept: {prompts_not_kept}".format(**each))
        if left := each.get("unloaded_for_seconds"):
            print(f"{each['name']} is unloaded for {in_words(left)} more, or until `warm`")
        if each.get("last_failure"):
            print(
                "FAILED {last_failure_age_seconds:.0f} s ago: {name}: {last_failure}".format(**each)
            )


def _heading(edge: Row) -> str:
    capacity, cordoned = _amount(edge, edge["capacity"]), ", CORDONED" * edge["cordoned"]
    empty = "a front door" if edge["peers"] else "no services yet"
    if "connected" not in edge:  # the agent itself was asked
        use = f"{_amount(edge, edge['used'])} of capacity {capacity} in use"
        return f"{use if edge['count'] else empty}{cordoned}"
    link = "connected" if edge["connected"] else "NOT CONNECTED"
    size = f"capacity {capacity}" if edge["services"] else empty
    table = "{epoch}.{sequence}".format(**edge["table_version"])
    return f"{link}{cordoned}, heard {edge['age_seconds']:.1f} s ago, {size}, table {table}"


def _show_devices(edge: Row) -> None:
    uses = [(each["name"], each["used"], each["capacity"]) for each in edge.get("devices", ())]
    if edge.get("asleep") or edge.get("sleep_capacity"):
        uses.append(("asleep", edge["asleep"], edge["sleep_capacity"]))
    parts = (
        f"{name}: {_amount(edge, used)}" + ("" if limit is None else f" of {_amount(edge, limit)}")
        for name, used, limit in uses
    )
    if uses:
        print(", ".join(parts))


def _refusal(edge: Row) -> str:
    if not (overview := edge["overview"]) or not overview["refused_reload"]:
        return ""
    age = in_words(overview["refused_age_seconds"] + edge.get("age_seconds", 0.0))
    return f"RELOAD REFUSED {age} ago at {edge['name']}: {overview['refused_reload']}"


def _show_ranking(edges: list[Row]) -> None:
    """It comes last, where it is still on the screen."""

    def row(edge: Row) -> list[object]:
        state = "RELOAD REFUSED" * bool(_refusal(edge)) if edge["connected"] else "NOT CONNECTED"
        if not (overview := edge["overview"]):
            return [edge["name"], *[None] * 8, state]
        waited, requests = overview["waited_seconds"], overview["requests"]
        waits = waited, waited / requests if requests else None, requests, overview["evictions"]
        file = overview["version"], (overview["file_hash"] or "")[:_HASH_SHOWN]
        span, capacity = in_words(overview["span_seconds"]), _amount(edge, edge["capacity"])
        return [edge["name"], *waits, span, capacity, *file, state]

    ranked = sorted(edges, key=lambda edge: -(edge["overview"] or {}).get("waited_seconds", -1))
    print("Edges, by their waiting in the last hour:")
    waits = "waited, s", "each, s", "requests", "evictions", "over"
    print_table(("edge", *waits, "capacity", "version", "file", ""), map(row, ranked))
    for refusal in filter(None, map(_refusal, ranked)):
        print(refusal)


def show(edges: list[Row]) -> None:
    if not edges:
        print("No agent has connected yet.")
    for edge in edges:
        if not edge["capacity"]:
            print(f"{edge['name']}: UNREADABLE: {edge['trouble']}\n", flush=True)
            continue
        print(f"{edge['name']}: {_heading(edge)}")
        for warning in filter(None, (edge.get("conflict"), edge.get("trouble"))):
            print(f"warning: {warning}")
        if refusal := _refusal(edge):
            print(refusal)
        _show_devices(edge)
        _show_meters(edge)
        _show_services(edge["services"])
        if (more := edge.get("count", 0) - len(edge["services"])) > 0:
            print(f"{more:,} more services are not shown")
        if edge["peers"]:
            _show_peers(edge["peers"])
        decisions = [each for each in edge.get("decisions", ()) if not each["superseded"]]
        for decision in decisions[-_DECISIONS_SHOWN:]:
            label = replica_label(decision["service"], decision["copy"])
            print("{age_seconds:7.1f} s ago  {action} {0}: {reason}".format(label, **decision))
        print(flush=True)
    _show_whereabouts(edges)
    if len(edges) > 1:
        _show_ranking(edges)
