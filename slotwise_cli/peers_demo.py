"""One workload on the same edges twice: each on its own, and then sharing their slots."""

import asyncio
from dataclasses import dataclass
from time import monotonic
from typing import Any

from slotwise.client import Client
from slotwise_cli.children import Child, Children
from slotwise_cli.output import note, print_table, progress

_RATES = {"chat": 3, "embed": 2, "speech": 1, "vision": 0.7, "code": 0.5, "rerank": 0.3, "ocr": 0.2}
_CAPACITY = 2
_TIMES = {"start_time": 0.8, "delivery_time": 0.1}


@dataclass(frozen=True, slots=True)
class PeersDemo:
    seconds: float
    edges: int
    policy: str
    seed: int

    async def run(self, children: Children) -> dict[str, Any]:
        note(f"Starting {self.edges} edges, each with {len(_RATES)} services in {_CAPACITY} slots.")
        controller = await children.controller(self.policy, _RATES, 1 / _TIMES["delivery_time"])
        runs = {way: await self._once(children, controller, way) for way in ("alone", "shared")}
        report = {"policy": self.policy, "seconds": self.seconds, "edges": self.edges}
        return report | {"failed": sum(each["failed"] for each in runs.values())} | runs

    async def _once(self, children: Children, controller: str, way: str) -> dict[str, Any]:
        """New agents under new names, so that both runs begin with nothing learned."""
        edge = {"capacity": _CAPACITY, "controllers": [controller]}
        edge |= {"services": {name: {"emulate": _TIMES} for name in _RATES}}
        names = [f"{way}-{n}" for n in range(1, self.edges + 1)]
        agents = await asyncio.gather(
            *(children.agent(edge | {"name": name}, "--seed", self.seed) for name in names)
        )
        if way == "shared":
            await children.share(agents)
        loads = await children.loads(agents, _RATES, self.seconds / 2, self.seed)
        with Client(controller) as client:
            await self._follow(client, names, loads)
            reports = [await load.report() for load in loads]
            await asyncio.gather(*(agent.stop() for agent, _ in agents))  # each reports as it goes
            starts = sum(s.starts for name in names for s in client.get_estimates(name).services)
            forwarded = sum(each.forwarded for each in client.list_edges() if each.name in names)
        totals = {key: sum(each[key] for each in reports) for key in ("sent", "served", "failed")}
        waited = sum(each["served"] * (each["mean_wait_seconds"] or 0.0) for each in reports)
        served = max(totals["served"], 1)
        return totals | {
            "mean_wait_seconds": waited / served,
            "starts": starts,
            "forwarded": forwarded / served,
        }

    async def _follow(self, client: Client, names: list[str], loads: list[Child]) -> None:
        began = monotonic()
        with progress() as update:
            while any(load.process.returncode is None for load in loads):
                await asyncio.sleep(0.25)
                placements = [client.get_placement(name).placement for name in names[:4]]
                held = (" ".join(s.name for s in each.services if s.placed) for each in placements)
                share = 2 * (monotonic() - began) / self.seconds
                update(min(share, 1), f"{names[0][:-2]}: {' | '.join(held)}")


def show(report: dict[str, Any]) -> None:
    print_table(
        ("edges", "sent", "served", "failed", "mean wait, s", "starts", "share forwarded"),
        ((way, *report[way].values()) for way in ("alone", "shared")),
    )
    print("\nBoth runs had the same requests and slots, and began with every service stopped.")
