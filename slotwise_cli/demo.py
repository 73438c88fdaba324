"""The real system on the paper's scenario: a controller, agents and load, as processes."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from slotwise.client import Client
from slotwise.index.bound import relaxed_bound
from slotwise.model import Objective, objective_value
from slotwise.v1.placement_pb2 import ServiceEstimate
from slotwise.workload.scenarios import PAPER_DELIVERY_RATE, paper_rates
from slotwise_cli.children import Child, Children
from slotwise_cli.output import note, print_table, progress

Learned = Sequence[ServiceEstimate]

_RATES = paper_rates(10)
_CAPACITY = 5


@dataclass(frozen=True, slots=True)
class Demo:
    seconds: float
    edges: int
    policy: str
    seed: int

    async def run(self, children: Children) -> dict[str, Any]:
        note(
            f"Starting a {self.policy} controller and {self.edges} edges of 10 services in 5 slots."
        )
        address = await children.controller(self.policy, _RATES, PAPER_DELIVERY_RATE)
        agents = await asyncio.gather(
            *(self._agent(children, n, address) for n in range(self.edges))
        )
        loads = await children.loads(agents, _RATES, self.seconds, self.seed)
        with Client(address) as client:
            learned = await self._follow(client, loads)
            reports = [await load.report() for load in loads]
            await asyncio.gather(*(agent.stop() for agent, _ in agents))  # each reports as it goes
            return self._summary(client, learned, reports)

    async def _agent(self, children: Children, number: int, controller: str) -> tuple[Child, str]:
        name = f"edge-{number + 1}"
        edge = {
            "name": name,
            "capacity": _CAPACITY,
            "controllers": [controller],
            "objective": "per-service",
            "defaults": {"evict": "pause", "emulate": {"delivery_time": 1 / PAPER_DELIVERY_RATE}},
            "services": {service: {} for service in _RATES},
        }
        return await children.agent(edge, "--seed", self.seed * 100 + number)

    async def _follow(self, client: Client, loads: list[Child]) -> list[Learned]:
        """Shows progress. Returns the last estimates from before the load ended."""
        began = time.monotonic()
        learned: list[Learned] = []
        with progress() as update:
            while any(load.process.returncode is None for load in loads):
                await asyncio.sleep(0.25)
                edges = list(client.list_edges())
                arrivals = sum(edge.arrivals for edge in edges)
                services = client.get_placement("edge-1").placement.services
                placed = " ".join(service.name for service in services if service.placed)
                began = began if arrivals else time.monotonic()
                share = (time.monotonic() - began) / self.seconds
                update(share, f"{arrivals:,} requests; edge-1 holds {placed}")
                if share < 1 or not learned:
                    learned = [client.get_estimates(edge.name).services for edge in edges]
        return learned

    def _summary(
        self, client: Client, learned: list[Learned], reports: list[dict[str, Any]]
    ) -> dict[str, Any]:
        edges = list(client.list_edges())
        rows = [[report["services"][name] for name in _RATES] for report in reports]
        served = np.array([[row["served"] for row in edge] for edge in rows], dtype=float)
        means = np.array([[row["mean_latency_seconds"] or 0.0 for row in edge] for edge in rows])
        count, latency = served.sum(axis=0), (served * means).sum(axis=0)
        return {
            "policy": self.policy,
            "seconds": self.seconds,
            "edges": self.edges,
            **{key: sum(report[key] for report in reports) for key in ("sent", "served", "failed")},
            "arrivals_at_controller": sum(edge.arrivals for edge in edges),
            "tables_applied": sum(edge.table_version.sequence for edge in edges),
            "kept_up": all(report["kept_up"] for report in reports),
            "cost": objective_value(Objective.PER_SERVICE, np.ones(len(count)), count, latency),
            "lower_bound": relaxed_bound(
                list(_RATES.values()), PAPER_DELIVERY_RATE, _CAPACITY
            ).cost,
            "services": {
                name: {
                    "arrival_rate": rate,
                    "learned_arrival_rate": np.mean([e[i].arrival_rate.value for e in learned]),
                    "delivery_rate": PAPER_DELIVERY_RATE,
                    "learned_delivery_rate": np.mean([e[i].delivery_rate.value for e in learned]),
                    "mean_latency_seconds": latency[i] / max(count[i], 1),
                }
                for i, (name, rate) in enumerate(_RATES.items())
            },
        }


def show(report: dict[str, Any]) -> None:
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
