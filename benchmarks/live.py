"""Real processes that take a second to start, against the simulator on the same trace."""

import asyncio
import sys

import numpy as np

from benchmarks.figures import BACKEND, Figure, start_agent, workshop
from slotwise import Client
from slotwise.simulation.compare import simulate
from slotwise.workload.trace import load_trace
from slotwise_cli.children import Children
from slotwise_cli.lifetime import run
from slotwise_cli.what_if import WhatIf, scenarios

_SECONDS, _RATE, _SERVICES = 150, 8, 8


async def _mean_waits(children: Children, policy: str) -> tuple[float, float]:
    command = [sys.executable, "-S", str(BACKEND), "${PORT}", "--delay", "1"]
    services = {f"s{n}": {"command": command} for n in range(_SERVICES)}
    agent, url = await start_agent(
        children, policy, capacity=3, services=services, embedded={"policy": policy}
    )
    trace = children.folder / "trace.csv"
    report = await (
        await children.start(f"load-{policy}", "load", url, "--trace", trace, "--json")
    ).report()
    if report["failed"]:
        raise SystemExit(f"{report['failed']} requests failed")
    with Client(f"127.0.0.1:{(await agent.event('controller_ready'))['listen']}") as client:
        start_time = np.mean(
            [service.start_seconds for service in client.get_estimates(policy).services]
        )
    requests = load_trace(trace)
    (scenario,) = scenarios(
        children.folder / f"{policy}.yaml", requests, WhatIf(start_time=str(start_time))
    )
    live = report["mean_latency_seconds"] - requests.durations.mean()
    return live, simulate(scenario, policy, 1).mean_wait_seconds


async def _measure() -> list[Figure]:
    rng, count, shares = (
        np.random.default_rng(1),
        _SECONDS * _RATE,
        1 / np.arange(1, _SERVICES + 1) ** 1.3,
    )
    times, durations = np.cumsum(rng.exponential(1 / _RATE, count)), rng.exponential(0.2, count)
    rows = zip(times, rng.choice(_SERVICES, count, p=shares / shares.sum()), durations, strict=True)
    async with workshop() as children:
        lines = "".join(
            f"{time:.3f},s{service},{duration:.3f}\n" for time, service, duration in rows
        )
        (children.folder / "trace.csv").write_text("time,service,duration\n" + lines)
        policies = ("ucb-whittle", "lru")
        waits = await asyncio.gather(*(_mean_waits(children, policy) for policy in policies))
    figures = []
    for policy, (live, simulated) in zip(policies, waits, strict=True):
        figures += [
            Figure(f"{policy}: mean wait live, s", live),
            Figure(f"{policy}: simulated", simulated),
        ]
        figures.append(Figure(f"{policy}: apart, %", abs(100 * live / simulated - 100), at_most=15))
    return figures


def measure() -> list[Figure]:
    return run(_measure())
