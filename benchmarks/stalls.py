"""How long housekeeping holds up a request, with 10,000 services and a meter.

One client asks a placed service, one request after another, while a job is done. A stall is the CPU
time that the agent takes between a request and its answer, so other programs add little to it.
Each job is done several times, and the median of its longest stalls counts. The controller is
another process at first, and then the agent's own. Last, two such agents are peers.

To add a job, write a coroutine that takes the `Edge` and the round, and list it in `_JOBS`.
"""

import asyncio
import http.client
import json
import statistics
import sys
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AsyncExitStack, closing
from functools import partial
from threading import Event
from typing import Any

from benchmarks.figures import Figure, peak_megabytes, workshop
from slotwise.daemon.ports import raise_file_limit
from slotwise_cli.children import Children
from slotwise_cli.lifetime import run

_SERVICES, _QUEUED, _ROUNDS = 10_000, 5000, 3
_AFTERMATH_SECONDS = 2.5  # for the reports and the saving that follow a job
_SERVER = """
import http.server, sys
ballast = b"x" * (int(sys.argv[2]) << 20)
http.server.test(http.server.SimpleHTTPRequestHandler, port=int(sys.argv[1]), bind="127.0.0.1")
"""


class Edge:
    """An agent of 10,000 services. The first of them are real, and each is larger than the last."""

    def __init__(self, children: Children, name: str, **keys: Any) -> None:
        self.children, self.name, self.file = children, name, children.folder / f"{name}.yaml"
        server = [sys.executable, str(children.folder / "server.py"), "${PORT}"]
        (children.folder / "server.py").write_text(_SERVER)
        services: dict[str, Any] = {
            f"s{n}": {"command": [*server, str(20 * n)]} for n in range(_SERVICES)
        }
        services["s9999"] = {"emulate": {"delivery_time": 0}, "size": "1MB", "pinned": True}
        self.keys: dict[str, Any] = {"name": name, "meter": "ram", "services": services, **keys}

    async def start(self) -> None:
        self.file.write_text(json.dumps(self.keys, indent=1))
        self.agent, self.port, self.admin = await self.children.server(
            self.name, "agent", self.file
        )
        await self.agent.event("connected")

    async def reload(self) -> None:
        self.file.write_text(json.dumps(self.keys, indent=1))
        await ask(self.admin, "POST", "/reload")

    def cpu_seconds(self) -> float:
        return time.clock_gettime(~self.agent.process.pid << 3 | 2)  # as clock_getcpuclockid(3)


async def ask(port: int, method: str, path: str, status: int = 200) -> bytes:
    with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        return await asyncio.to_thread(_ask, connection, method, path, status)


def _ask(
    connection: http.client.HTTPConnection, method: str, path: str, status: int = 200
) -> bytes:
    connection.request(method, path)
    answer = connection.getresponse()
    if (body := answer.read()) and answer.status != status:
        raise SystemExit(f"{path}: {answer.status} {body[:500]!r}")
    return body


async def _start_and_stop(edge: Edge, round_: int) -> None:
    """It is the largest yet, so its size becomes the guess for every other service."""
    await ask(edge.port, "GET", f"/upstream/s{round_}/")
    await ask(edge.admin, "POST", f"/services/s{round_}/unload")


async def _reload(edge: Edge, round_: int) -> None:
    edge.keys["services"]["s5000"]["weight"] = 2 + round_
    await edge.reload()


Job = Callable[[Edge, int], Awaitable[object]]
_JOBS: dict[str, Job] = {
    "a start and a stop that change sizes": _start_and_stop,
    "a reload that changes one service": _reload,
    "/v1/models": lambda edge, _: ask(edge.port, "GET", "/v1/models"),
    "/services": lambda edge, _: ask(edge.admin, "GET", "/services"),
    "/metrics": lambda edge, _: ask(edge.admin, "GET", "/metrics"),
    "a misspelt warm": lambda edge, _: ask(edge.admin, "POST", "/services/t5000/warm", 404),
}


def _keep_asking(edge: Edge, done: Event) -> float:
    longest = 0.0
    with closing(http.client.HTTPConnection("127.0.0.1", edge.port)) as connection:
        while not done.wait(0.001):
            began = edge.cpu_seconds()
            _ask(connection, "GET", "/upstream/s9999/")
            longest = max(longest, edge.cpu_seconds() - began)
    return longest


async def longest_stall(
    edge: Edge, job: Callable[[], Awaitable[object]], aftermath: float = _AFTERMATH_SECONDS
) -> float:
    done = Event()
    asking = asyncio.create_task(asyncio.to_thread(_keep_asking, edge, done))
    try:
        await job()
        await asyncio.sleep(aftermath)
    finally:
        done.set()
    return await asking


async def _stalls(edge: Edge, jobs: Mapping[str, Job]) -> list[Figure]:
    await asyncio.sleep(2 * _AFTERMATH_SECONDS)
    figures = []
    for name, job in jobs.items():
        stalls = [await longest_stall(edge, partial(job, edge, n)) for n in range(_ROUNDS)]
        figures.append(Figure(f"{name}, ms", statistics.median(stalls) * 1000, at_most=100))
    figures.append(Figure("  the agent's peak memory, MB", peak_megabytes(edge.agent.process.pid)))
    return figures


async def _move_queue(edge: Edge, peer: Edge) -> float:
    """The requests gather at the edge while its peer is cordoned, and then the edge is."""
    await ask(peer.admin, "POST", "/cordon")
    await ask(edge.admin, "POST", "/uncordon")
    async with AsyncExitStack() as stack:
        for _ in range(_QUEUED):
            writer = (await asyncio.open_connection("127.0.0.1", edge.port))[1]
            stack.callback(writer.close)
            writer.write(b"GET /upstream/s9998/ HTTP/1.1\r\nHost: localhost\r\n\r\n")
        await _until_queued(edge)
        await ask(peer.admin, "POST", "/uncordon")
        await asyncio.sleep(_AFTERMATH_SECONDS)  # a peer's new listing is another job

        async def move() -> None:
            await ask(edge.admin, "POST", "/cordon")
            await _until_queued(peer)

        return await longest_stall(edge, move)


async def _until_queued(edge: Edge) -> None:
    async with asyncio.timeout(30):
        while True:
            services = json.loads(await ask(edge.admin, "GET", "/services"))["services"]
            if sum(each["queued"] for each in services) == _QUEUED:
                return
            await asyncio.sleep(1)


async def _among_peers(children: Children, controller: str) -> list[Figure]:
    edge, peer = (Edge(children, name, controllers=controller) for name in ("near", "far"))
    for each in (edge, peer):  # it never finishes starting, so its requests stay queued
        slow = {"start_time": 3600}
        each.keys["services"]["s9998"] = {"emulate": slow, "size": "1MB", "max_queue": 2 * _QUEUED}
    await asyncio.gather(edge.start(), peer.start())
    for each, other in ((edge, peer), (peer, edge)):
        each.keys["peers"] = [f"http://127.0.0.1:{other.port}"]
    await asyncio.gather(edge.reload(), peer.reload())
    await asyncio.gather(edge.agent.event("peer_up"), peer.agent.event("peer_up"))

    jobs: dict[str, Job] = {
        "among peers: a start and a stop": _start_and_stop,
        "  a reload": _reload,
        "  a peer's reload": lambda _, round_: _reload(peer, round_),
    }
    figures = await _stalls(edge, jobs)
    stalls = [await _move_queue(edge, peer) for _ in range(_ROUNDS)]
    name = f"  {_QUEUED:,} queued requests move to the peer, ms"
    return [*figures, Figure(name, statistics.median(stalls) * 1000, at_most=100)]


async def _measure() -> list[Figure]:
    async with workshop() as children:
        _, port, _ = await children.server("controller", "controller")
        await (edge := Edge(children, "edge", controllers=f"127.0.0.1:{port}")).start()
        figures = await _stalls(edge, _JOBS)
        await edge.agent.stop()
        own = {"listen": "127.0.0.1:0", "admin": "127.0.0.1:0", "store": "lone.db"}
        jobs = {
            "with its own controller: a start and a stop": _start_and_stop,
            "  a reload": _reload,
        }
        await (edge := Edge(children, "lone", embedded=own)).start()
        figures += await _stalls(edge, jobs)
        await edge.agent.stop()
        return figures + await _among_peers(children, f"127.0.0.1:{port}")


def measure() -> list[Figure]:
    raise_file_limit()
    return run(_measure())
