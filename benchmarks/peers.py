"""What sharing costs: a hop on loopback, and an idle agent's CPU among 16 peers.

One client asks, one request at a time and in turns, at the edge that runs a service and at its
peer. Then 17 agents of 100 services each are made peers and given some traffic, and left alone.
"""

import asyncio
import http.client
import statistics
import sys
from contextlib import ExitStack, closing
from time import monotonic

from benchmarks.figures import BACKEND, Figure, cpu_seconds, peak_megabytes, start_agent, workshop
from slotwise_cli.children import Children
from slotwise_cli.lifetime import run

_ROUNDS, _IDLE_SECONDS, _SETTLE_SECONDS = 2000, 20, 8


def _milliseconds(connection: http.client.HTTPConnection, path: str, body: bytes | None) -> float:
    began = monotonic()
    connection.request("POST" if body else "GET", path, body)
    answer = connection.getresponse()
    if (said := answer.read()) and answer.status != 200:
        raise SystemExit(said.decode())
    return (monotonic() - began) * 1000


def _hops(urls: list[str]) -> list[Figure]:
    figures = []
    with ExitStack() as stack:
        ends = [stack.enter_context(closing(http.client.HTTPConnection(url[7:]))) for url in urls]
        for name, path, body in (
            ("GET", "/upstream/a/", None),
            ("POST by model", "/v1/echo", b'{"model": "a", "prompt": "%b"}' % (b"x" * 1000)),
        ):
            pairs = [[_milliseconds(end, path, body) for end in ends] for _ in range(_ROUNDS)]
            direct, forwarded = (statistics.median(side) for side in zip(*pairs, strict=True))
            figures += [
                Figure(f"{name}: at the edge that runs it, ms", direct),
                Figure("  added by a hop, ms", forwarded - direct, at_most=2),
                Figure("  forwarded / direct", forwarded / direct),
            ]
    return figures


async def _hop(children: Children, controller: str) -> list[Figure]:
    service = {"command": [sys.executable, "-S", str(BACKEND), "${PORT}"]}
    agents = [
        await start_agent(children, name, capacity=1, controllers=[controller], services=services)
        for name, services in (("host", {"a": service}), ("entry", {"b": service}))
    ]
    await children.share(agents)
    figures = await asyncio.to_thread(_hops, [url for _, url in agents])
    await asyncio.gather(*(agent.stop() for agent, _ in agents))
    return figures


async def _idle(children: Children, controller: str) -> list[Figure]:
    services = {f"s{n}": {"emulate": {"start_time": 0.2}} for n in range(100)}
    edge = {"capacity": 5, "controllers": [controller], "services": services}
    agents = [await start_agent(children, f"peer-{n}", **edge) for n in range(17)]
    await children.share(agents)
    rates = [f"--rate={name}=0.5" for name in services]
    load = await children.start("load", "load", agents[0][1], *rates, "--seconds=10", "--json")
    if failed := (await load.report())["failed"]:
        raise SystemExit(f"{failed} requests failed")
    await asyncio.sleep(_SETTLE_SECONDS)
    pids = [agent.process.pid for agent, _ in agents]
    before = list(map(cpu_seconds, pids))
    await asyncio.sleep(_IDLE_SECONDS)
    most = max(cpu_seconds(pid) - then for pid, then in zip(pids, before, strict=True))
    return [
        Figure("the busiest idle agent: % of a core", 100 * most / _IDLE_SECONDS, at_most=1),
        Figure("its peak memory, MB", max(map(peak_megabytes, pids))),
    ]


async def _measure() -> list[Figure]:
    async with workshop() as children:
        controller = f"127.0.0.1:{(await children.server('controller', 'controller'))[1]}"
        return [*await _hop(children, controller), *await _idle(children, controller)]


def measure() -> list[Figure]:
    return run(_measure())
