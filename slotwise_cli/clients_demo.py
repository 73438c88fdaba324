"""Two scripts and a chat on one slot: under LRU, and then under the default policy."""

import asyncio
import json
from dataclasses import dataclass
from typing import Any

from slotwise.client import Client
from slotwise_cli.children import Child, Children
from slotwise_cli.output import note, print_table, progress

_START_TIME = 0.6
_DELIVERY_TIMES = {"translate": 0.08, "summarise": 0.08, "chat": 0.2}


@dataclass(frozen=True, slots=True)
class ClientsDemo:
    seconds: float
    policy: str
    seed: int

    def _sessions(self) -> list[dict[str, Any]]:
        """Under LRU each request costs a start, so both runs together take about `seconds`."""
        length = max(round(self.seconds / 2), 2)
        script = {"clients": 1, "requests": length, "think": 0.01}
        chat = {"clients": 1, "requests": max(length // 5, 1), "think": 1.5}
        return [
            {"service": name} | (chat if name == "chat" else script) for name in _DELIVERY_TIMES
        ]

    async def run(self, children: Children) -> dict[str, Any]:
        note(f"Two scripts and a chat share one slot. A start takes {_START_TIME:g} s.")
        (children.folder / "sessions.yaml").write_text(json.dumps({"sessions": self._sessions()}))
        runs = {name: await self._once(children, name) for name in ("lru", self.policy)}
        failed = sum(each["failed"] for each in runs.values())
        return {"policy": self.policy, "seconds": self.seconds, "failed": failed, "runs": runs}

    async def _once(self, children: Children, policy: str) -> dict[str, Any]:
        """With a controller of its own, so that it begins with nothing learned."""
        flags = ("--policy", policy, "--store", f"{policy}.db")
        controller, port, admin = await children.server(
            f"controller-{policy}", "controller", *flags
        )
        note(f"Under {policy}. Dashboard: http://127.0.0.1:{admin}   gRPC: 127.0.0.1:{port}")
        services = {
            name: {"emulate": {"start_time": _START_TIME, "delivery_time": seconds}}
            for name, seconds in _DELIVERY_TIMES.items()
        }
        edge = {"name": policy, "capacity": 1, "controllers": [f"127.0.0.1:{port}"]}
        agent, url = await children.agent(edge | {"services": services}, "--seed", self.seed)
        load = await children.start(
            f"load-{policy}", "load", url, "--workload=sessions.yaml", "--seed", self.seed, "--json"
        )
        with Client(f"127.0.0.1:{port}") as client:
            await self._follow(client, policy, load)
            report = await load.report()
            await agent.stop()  # it reports as it goes
            starts = sum(service.starts for service in client.get_estimates(policy).services)
        await controller.stop()
        keys = ("sent", "served", "failed", "seconds", "mean_wait_seconds")
        chat = report["services"]["chat"]["mean_wait_seconds"]
        return {key: report[key] for key in keys} | {"chat_wait_seconds": chat, "starts": starts}

    async def _follow(self, client: Client, edge: str, load: Child) -> None:
        total = sum(each["requests"] for each in self._sessions())
        with progress() as update:
            while load.process.returncode is None:
                await asyncio.sleep(0.25)
                decisions = client.get_history(edge, decisions_only=True).decisions
                last = "".join(f": {d.action} {d.service}" for d in decisions[-1:])
                update(sum(each.arrivals for each in client.list_edges()) / total, edge + last)


def show(report: dict[str, Any]) -> None:
    headings = ("sent", "served", "failed", "took, s", "mean wait, s", "the chat's, s", "starts")
    print_table(("policy", *headings), ((name, *r.values()) for name, r in report["runs"].items()))
    print("\nEach client sent its next request a moment after the answer to its last.")
