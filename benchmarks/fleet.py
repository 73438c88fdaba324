"""One controller, with edges of 100 services that report every 5 s.

Each edge has its own connection. Half of its services pause and half stop. Traffic is made up, but
every table is decoded and validated by the agent's own code, and every tenth edge installs it in a
scheduler too; more would leave the controller less than a core. A running fleet joins with an hour
of history. A new one has none, so every report moves many rows: the dearest minute of a fleet's
life. On etcd, one member with default settings shares the machine.
"""

import asyncio
import http.client
import json
import re
import sys
import tempfile
import time
from asyncio.subprocess import DEVNULL
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure, cpu_seconds, peak_megabytes, workshop
from benchmarks.ports import free_port
from slotwise import Client
from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.scheduling.scheduler import Scheduler
from slotwise.totals import (
    ARRIVALS,
    DELIVERIES,
    LATENCY,
    SERVICE_SECONDS,
    START_SECONDS,
    STARTS,
    Totals,
)
from slotwise.v1 import agent_pb2, agent_pb2_grpc, types_pb2
from slotwise.wire.channels import open_channel
from slotwise.wire.hello import encode_hello
from slotwise.wire.reports import encode_totals
from slotwise.wire.tables import decode_table
from slotwise_cli.lifetime import run

_PERIOD, _JOINING, _WATCHED = 5.0, 20.0, 30.0
_EDGE = EdgeSpec(10, tuple(ServiceSpec(f"service-{n}", pauses=n % 2 == 0) for n in range(100)))
_CHANGES = 0.5  # the chance, at each report, that two of an edge's services swap rates
_ALL = list(range(100))


class _Agent:
    def __init__(self, number: int, history: float) -> None:
        self.name, self._rng = f"edge-{number}", np.random.default_rng(number)
        self._scheduler = None if number % 10 else Scheduler(_EDGE, IndexPolicy())
        self._totals, self._history, self._uptime = Totals.zeros(100), history, 0.0
        self._rates = self._rng.permutation(20 / np.arange(1, 101))
        self._writing, self._reported_at = asyncio.Lock(), 0.0
        self.delays: list[float] = []
        self.reports, self.joined = 0, False

    def _report(self, uptime: float) -> agent_pb2.Report:
        rng, columns = self._rng, self._totals.columns
        if rng.random() < _CHANGES:
            pair = rng.choice(100, 2)
            self._rates[pair] = self._rates[pair[::-1]]
        seconds, self._uptime = uptime - self._uptime, uptime
        count, starts = rng.poisson(self._rates * seconds), rng.poisson(seconds / 25, 100)
        busy = rng.gamma(count, 0.2)
        columns[[ARRIVALS, DELIVERIES]] += count
        columns[[SERVICE_SECONDS, LATENCY]] += busy
        columns[[STARTS, START_SECONDS]] += starts, rng.gamma(25 * starts, 0.04)
        report = agent_pb2.Report(uptime_seconds=uptime, totals=encode_totals(self._totals, _ALL))
        placed = report.placement
        placed.services.extend(sorted(rng.permutation(100)[:10].tolist()))
        placed.phases.extend([types_pb2.PHASE_RUNNING] * 10)
        placed.queued.extend([0] * 10)
        placed.in_service.extend([1] * 10)
        return report

    async def run(self, address: str, join_at: float) -> None:
        await asyncio.sleep(join_at - time.monotonic())
        hello = encode_hello(_EDGE, [0.0] * 100)
        hello.edge = hello.boot_id = self.name
        async with open_channel(address, None) as channel, asyncio.TaskGroup() as tasks:
            stream = agent_pb2_grpc.AgentServiceStub(channel).Connect()

            async def write(message: agent_pb2.ConnectRequest) -> None:
                async with self._writing:
                    await stream.write(message)

            async def keep_reporting() -> None:
                for step in range(1000):
                    due = join_at + step * _PERIOD
                    await asyncio.sleep(due - time.monotonic())
                    self._reported_at = due
                    self.reports += 1
                    await write(
                        agent_pb2.ConnectRequest(
                            report=self._report(self._history + step * _PERIOD)
                        )
                    )

            await write(agent_pb2.ConnectRequest(hello=hello))
            tasks.create_task(keep_reporting())
            async for message in stream:
                table = decode_table(message.table, 100)
                if self._scheduler is not None:
                    self._scheduler.install(table, 0.0)
                if self._reported_at:
                    self.delays.append(time.monotonic() - self._reported_at)
                self._reported_at, self.joined = 0.0, True
                await write(
                    agent_pb2.ConnectRequest(ack=agent_pb2.TableAck(version=message.table.version))
                )


def _probe(address: str, edges: int) -> None:
    """Times GetPlacement from a process of its own, 50 times a second."""
    delays, end = list[float](), time.monotonic() + _WATCHED
    with Client(address) as client:
        client.get_placement("edge-0")
        print(json.dumps({"event": "ready"}), file=sys.stderr, flush=True)
        while (began := time.monotonic()) < end:
            client.get_placement(f"edge-{len(delays) * 37 % edges}")
            delays.append(time.monotonic() - began)
            time.sleep(0.02)
    print(json.dumps({"p99": np.quantile(delays, 0.99)}))


@asynccontextmanager
async def _etcd(folder: Path) -> AsyncIterator[tuple[str, int]]:
    """Its client address and its pid."""
    client, peer = (f"127.0.0.1:{free_port()}" for _ in range(2))
    flags = [f"--{kind}-client-urls=http://{client}" for kind in ("listen", "advertise")]
    flags += [f"--listen-peer-urls=http://{peer}", f"--data-dir={folder / 'etcd'}"]
    process = await asyncio.create_subprocess_exec("etcd", *flags, stderr=DEVNULL)
    try:
        await asyncio.sleep(3)
        yield client, process.pid
    finally:
        process.kill()
        await process.wait()


def _etcd_use(address: str, pid: int) -> list[float]:
    """Its seconds of CPU, and the records and bytes that it has been sent."""
    with closing(http.client.HTTPConnection(address)) as connection:
        connection.request("GET", "/metrics")
        values = dict(re.findall(r"(?m)^(\w+) (.+)", connection.getresponse().read().decode()))
    names = ("etcd_mvcc_put_total", "etcd_network_client_grpc_received_bytes_total")
    return [cpu_seconds(pid), *(float(values[name]) for name in names)]


async def _fleet(edges: int, history: float, *, on_etcd: bool = False) -> dict[str, float]:
    agents = [_Agent(number, history) for number in range(edges)]
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        etcd = await stack.enter_async_context(_etcd(folder)) if on_etcd else None
        children = await stack.enter_async_context(workshop())
        store = f"--store=etcd://{etcd[0]}" if etcd else "--store=slotwise.db"
        controller, port, _ = await children.server("controller", "controller", store)
        address, pid, began = f"127.0.0.1:{port}", controller.process.pid, time.monotonic()
        empty = peak_megabytes(pid)
        tasks = [
            asyncio.create_task(agent.run(address, began + _JOINING * number / edges))
            for number, agent in enumerate(agents)
        ]
        await asyncio.sleep(_JOINING)
        while not all(
            agent.joined or task.done() for agent, task in zip(agents, tasks, strict=True)
        ):
            await asyncio.sleep(0.1)
        if lost := sum(task.done() for task in tasks):
            raise SystemExit(f"{lost} edges could not join")
        probe = await children.start("probe", address, edges, module="benchmarks.fleet")
        await probe.event("ready")  # its imports would take a core from the fleet
        used, before = cpu_seconds(pid), _etcd_use(*etcd) if etcd else []
        for agent in agents:
            agent.delays, agent.reports = [], 0
        await asyncio.sleep(_WATCHED)
        delays = [delay for agent in agents for delay in agent.delays]
        figures = {
            "cpu": (cpu_seconds(pid) - used) / _WATCHED,
            "memory": peak_megabytes(pid),
            "growth": peak_megabytes(pid) - empty,
            "table": float(np.quantile(delays, 0.99)),
            "pushes": len(delays) / sum(agent.reports for agent in agents),
            "lost": sum(task.done() for task in tasks),
            "query": (await probe.report())["p99"],
        }
        if etcd:
            rates = (np.array(_etcd_use(*etcd)) - before) / _WATCHED
            figures |= dict(zip(("etcd", "records", "bytes"), rates.tolist(), strict=True))
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        return figures


async def _measure() -> list[Figure]:
    small, running, new = await _fleet(100, 3600), await _fleet(1000, 3600), await _fleet(1000, 0)
    shared = await _fleet(1000, 3600, on_etcd=True)
    figures = [
        Figure("100 running: share of a core", small["cpu"]),
        Figure("1,000 running / 100: CPU", running["cpu"] / small["cpu"], at_most=11),
        Figure(
            "1,000 running / 100: memory added", running["growth"] / small["growth"], at_most=11
        ),
    ]
    for name, fleet in (("1,000 running", running), ("1,000 new", new), ("on etcd", shared)):
        figures += [
            Figure(f"{name}: share of a core", fleet["cpu"], at_most=1),
            Figure(f"{name}: peak memory, MB", fleet["memory"], at_most=1000),
            Figure(f"{name}: tables for each report", fleet["pushes"]),
            Figure(f"{name}: p99 from report to applied table, s", fleet["table"], at_most=1),
            Figure(f"{name}: p99 of GetPlacement, ms", fleet["query"] * 1e3, at_most=50),
            Figure(f"{name}: streams lost", fleet["lost"], at_most=0),
        ]
    return [
        *figures,
        Figure("etcd's share of a core", shared["etcd"]),
        Figure("records written a second", shared["records"]),
        Figure("kB for each", shared["bytes"] / shared["records"] / 1000),
    ]


def measure() -> list[Figure]:
    return run(_measure())


if __name__ == "__main__":
    _probe(sys.argv[1], int(sys.argv[2]))
