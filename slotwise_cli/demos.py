"""The demos, which run the real system: a controller, agents and load, as processes."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import Any

import numpy as np

from slotwise.client import Client
from slotwise.index.bound import relaxed_bound
from slotwise.model import Objective, objective_value
from slotwise.v1.placement_pb2 import ServiceEstimate
from slotwise.workload.scenarios import PAPER_DELIVERY_RATE, paper_rates
from slotwise_cli.children import Child, Children
from slotwise_cli.output import note, print_table, progress

Report = dict[str, Any]
Agents = Sequence[tuple[Child, str]]

_COUNTS = ("sent", "served", "failed")


@dataclass(frozen=True, slots=True)
class Demo:
    """What the user asked for, and the steps that the demos have in common."""

    children: Children
    seconds: float
    edges: int
    policy: str
    seed: int

    async def controller(self, rates: Mapping[str, float], delivery_rate: float) -> str:
        """Starts a controller, and returns its address. Only `whittle` is told the rates."""
        truths = [f"--true-rates={name}={rate}:{delivery_rate}" for name, rate in rates.items()]
        flags = ["--policy", self.policy, *(truths if self.policy == "whittle" else ())]
        _, port, admin = await self.children.server("controller", "controller", *flags)
        note(f"Dashboard: http://127.0.0.1:{admin}   gRPC: 127.0.0.1:{port}")
        return f"127.0.0.1:{port}"

    async def loads(self, to: Agents, rates: Mapping[str, float], seconds: float) -> list[Child]:
        """Starts a load generator for each agent, each with a seed of its own."""
        flags = [f"--rate={name}={rate}" for name, rate in rates.items()]
        flags += [f"--seconds={seconds}", "--json"]
        return [
            await self.children.start(f"load-{agent.log.stem}", "load", url, *flags, "--seed", seed)
            for seed, (agent, url) in enumerate(to, self.seed * 100)
        ]


async def _while_running(loads: list[Child]) -> AsyncIterator[Callable[[float, str], None]]:
    """Yields a function that shows progress, four times a second until the loads have ended."""
    with progress() as update:
        while any(load.process.returncode is None for load in loads):
            await asyncio.sleep(0.25)
            yield update


async def _finish(agents: Agents, loads: list[Child]) -> tuple[Report, list[Report]]:
    """Stops the agents, which report as they go. Returns the loads' totals, and their reports."""
    reports = [await load.report() for load in loads]
    await asyncio.gather(*(agent.stop() for agent, _ in agents))
    return {key: sum(report[key] for report in reports) for key in _COUNTS}, reports


def _placed(client: Client, edge: str) -> str:
    return " ".join(s.name for s in client.get_placement(edge).placement.services if s.placed)


def _starts(client: Client, *edges: str) -> int:
    return sum(service.starts for edge in edges for service in client.get_estimates(edge).services)


async def paper(demo: Demo) -> Report:
    """Runs the paper's scenario, and compares what was learned with the truth."""
    rates, capacity = paper_rates(10), 5
    note(f"Starting a {demo.policy} controller and {demo.edges} edges of 10 services in 5 slots.")
    address = await demo.controller(rates, PAPER_DELIVERY_RATE)
    edge = {
        "capacity": capacity,
        "controllers": [address],
        "objective": "per-service",
        "defaults": {"evict": "pause", "emulate": {"delivery_time": 1 / PAPER_DELIVERY_RATE}},
        "services": {service: {} for service in rates},
    }
    seeds = {f"edge-{n + 1}": demo.seed * 100 + n for n in range(demo.edges)}
    agents = await asyncio.gather(
        *(demo.children.agent(edge | {"name": name}, "--seed", seeds[name]) for name in seeds)
    )
    loads, began = await demo.loads(agents, rates, demo.seconds), monotonic()
    learned: list[Sequence[ServiceEstimate]] = []  # the last estimates from before the load ended
    with Client(address) as client:
        async for update in _while_running(loads):
            edges = list(client.list_edges())
            arrivals = sum(each.arrivals for each in edges)
            began = began if arrivals else monotonic()
            share = (monotonic() - began) / demo.seconds
            update(share, f"{arrivals:,} requests; edge-1 holds {_placed(client, 'edge-1')}")
            if share < 1 or not learned:
                learned = [client.get_estimates(each.name).services for each in edges]
        totals, reports = await _finish(agents, loads)
        edges = list(client.list_edges())

    rows = [[report["services"][name] for name in rates] for report in reports]
    served = np.array([[row["served"] for row in each] for each in rows], dtype=float)
    means = np.array([[row["mean_latency_seconds"] or 0.0 for row in each] for each in rows])
    count, latency = served.sum(axis=0), (served * means).sum(axis=0)
    return {
        "edges": demo.edges,
        **totals,
        "arrivals_at_controller": sum(each.arrivals for each in edges),
        "tables_applied": sum(each.table_version.sequence for each in edges),
        "kept_up": all(report["kept_up"] for report in reports),
        "cost": objective_value(Objective.PER_SERVICE, np.ones(len(count)), count, latency),
        "lower_bound": relaxed_bound(list(rates.values()), PAPER_DELIVERY_RATE, capacity).cost,
        "services": {
            name: {
                "arrival_rate": rate,
                "learned_arrival_rate": np.mean([e[i].arrival_rate.value for e in learned]),
                "delivery_rate": PAPER_DELIVERY_RATE,
                "learned_delivery_rate": np.mean([e[i].delivery_rate.value for e in learned]),
                "mean_latency_seconds": latency[i] / max(count[i], 1),
            }
            for i, (name, rate) in enumerate(rates.items())
        },
    }


def show_paper(report: dict[str, Any]) -> None:
    print_table(
        ("service", "true arrivals/s", "learned", "true deliveries/s", "learned", "latency, s"),
        ((name, *row.values()) for name, row in report["services"].items()),
    )
    print(
        "\n{sent:,} requests sent, {served:,} served, {failed:,} failed; "
        "{tables_applied:,} index tables applied.\n"
        "Cost that the clients measured (the sum of the services' mean latencies): {cost:.3f}"
        "\nLower bound on any policy's long-run cost: {lower_bound:.3f}".format(**report)
    )
    if not report["kept_up"]:
        print("The load generators could not keep up on this machine, which adds to the cost.")


async def peers(demo: Demo) -> Report:
    """Runs one workload on the same edges twice: each on its own, and then sharing their slots."""
    names = ["chat", "embed", "speech", "vision", "code", "rerank", "ocr"]
    rates = dict(zip(names, (3, 2, 1, 0.7, 0.5, 0.3, 0.2), strict=True))
    capacity, times = 2, {"start_time": 0.8, "delivery_time": 0.1}
    note(f"Starting {demo.edges} edges, each with {len(rates)} services in {capacity} slots.")
    address = await demo.controller(rates, 1 / times["delivery_time"])
    services = {name: {"emulate": times} for name in rates}
    edge = {"capacity": capacity, "controllers": [address], "services": services}
    runs: Report = {}
    for way in ("alone", "shared"):
        # New agents under new names, so that both runs begin with nothing learned.
        names = [f"{way}-{n}" for n in range(1, demo.edges + 1)]
        agents = await asyncio.gather(
            *(demo.children.agent(edge | {"name": name}, "--seed", demo.seed) for name in names)
        )
        if way == "shared":
            await demo.children.share(agents)
        loads, began = await demo.loads(agents, rates, demo.seconds / 2), monotonic()
        with Client(address) as client:
            async for update in _while_running(loads):
                held = " | ".join(_placed(client, name) for name in names[:4])
                update(2 * (monotonic() - began) / demo.seconds, f"{way}: {held}")
            totals, reports = await _finish(agents, loads)
            forwarded = sum(each.forwarded for each in client.list_edges() if each.name in names)
            waited = sum(each["served"] * (each["mean_wait_seconds"] or 0.0) for each in reports)
            served = max(totals["served"], 1)
            runs[way] = totals | {
                "mean_wait_seconds": waited / served,
                "starts": _starts(client, *names),
                "forwarded": forwarded / served,
            }
    return {"edges": demo.edges, "failed": sum(each["failed"] for each in runs.values())} | runs


def show_peers(report: dict[str, Any]) -> None:
    print_table(
        ("edges", "sent", "served", "failed", "mean wait, s", "starts", "share forwarded"),
        ((way, *report[way].values()) for way in ("alone", "shared")),
    )
    print("\nBoth runs had the same requests and slots, and began with every service stopped.")


async def clients(demo: Demo) -> Report:
    """Runs two scripts and a chat on one slot: under LRU, and then under the chosen policy."""
    children, start_time = demo.children, 0.6
    note(f"Two scripts and a chat share one slot. A start takes {start_time:g} s.")
    services = {
        name: {"emulate": {"start_time": start_time, "delivery_time": seconds}}
        for name, seconds in {"translate": 0.08, "summarise": 0.08, "chat": 0.2}.items()
    }
    # Under LRU each request costs a start, so both runs together take about `seconds`.
    length = max(round(demo.seconds / 2), 2)
    script = {"clients": 1, "requests": length, "think": 0.01}
    chat: Report = {"clients": 1, "requests": max(length // 5, 1), "think": 1.5}
    sessions = [{"service": name} | (chat if name == "chat" else script) for name in services]
    (children.folder / "sessions.yaml").write_text(json.dumps({"sessions": sessions}))
    total, runs = 2 * length + chat["requests"], {}
    for policy in ("lru", demo.policy):
        # With a controller of its own, so that it begins with nothing learned.
        command = ("controller", "--policy", policy, "--store", f"{policy}.db")
        controller, port, admin = await children.server(f"controller-{policy}", *command)
        address = f"127.0.0.1:{port}"
        note(f"Under {policy}. Dashboard: http://127.0.0.1:{admin}   gRPC: {address}")
        edge = {"name": policy, "capacity": 1, "controllers": [address], "services": services}
        agent, url = await children.agent(edge, "--seed", demo.seed)
        flags = ("--workload=sessions.yaml", "--seed", demo.seed, "--json")
        loads = [await children.start(f"load-{policy}", "load", url, *flags)]
        with Client(address) as client:
            async for update in _while_running(loads):
                decisions = client.get_history(policy, decisions_only=True).decisions
                last = "".join(f": {d.action} {d.service}" for d in decisions[-1:])
                update(sum(each.arrivals for each in client.list_edges()) / total, policy + last)
            _, (report,) = await _finish([(agent, url)], loads)
            runs[policy] = {key: report[key] for key in (*_COUNTS, "seconds", "mean_wait_seconds")}
            runs[policy]["chat_wait_seconds"] = report["services"]["chat"]["mean_wait_seconds"]
            runs[policy]["starts"] = _starts(client, policy)
        await controller.stop()
    return {"failed": sum(each["failed"] for each in runs.values()), "runs": runs}


def show_clients(report: dict[str, Any]) -> None:
    headings = ("sent", "served", "failed", "took, s", "mean wait, s", "the chat's, s", "starts")
    print_table(("policy", *headings), ((name, *r.values()) for name, r in report["runs"].items()))
    print("\nEach client sent its next request a moment after the answer to its last.")
