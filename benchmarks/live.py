"""Real processes that take a second to start, against the simulator on the same trace."""

import asyncio
import sys
from typing import Any

import numpy as np

from benchmarks.figures import BACKEND, Figure, start_agent, workshop
from slotwise import Client
from slotwise.simulation.compare import simulate
from slotwise.workload.trace import load_trace
from slotwise_cli.children import Children
from slotwise_cli.lifetime import run
from slotwise_cli.what_if import WhatIf, scenarios

_SECONDS, _RATE, _SERVICES = 150, 8, 8


_CASES: dict[str, dict[str, Any]] = {
    "ucb-whittle": {"capacity": 3},
    "lru": {"capacity": 3, "embedded": {"policy": "lru"}},
    "devices-and-sleep": {
        "capacity": {"gpu0": 2, "gpu1": 1},
        "sleep_capacity": 3,
        "defaults": {"evict": "sleep", "sleep_command": "true", "wake_command": "sleep 0.3"},
    },
}


async def _mean_waits(children: Children, case: str) -> tuple[float, float]:
    command = [sys.executable, "-S", str(BACKEND), "${PORT}", "--delay", "1"]
    services = {f"s{n}": {"command": command} for n in range(_SERVICES)}
    agent, url = await start_agent(children, case, services=services, **_CASES[case])
    trace = children.folder / "trace.csv"
    report = await (
        await children.start(f"load-{case}", "load", url, "--trace", trace, "--json")
    ).report()
    if report["failed"]:
        raise SystemExit(f"{report['failed']} requests failed")
    with Client(f"127.0.0.1:{(await agent.event('controller_ready'))['listen']}") as client:
        learned = client.get_estimates(case).services
    wakes = [service.wake_seconds for service in learned if service.wakes]
    flags = WhatIf(
        start_time=str(np.mean([service.start_seconds for service in learned])),
        wake_time=str(np.mean(wakes)) if wakes else None,
    )
    requests = load_trace(trace)
    (scenario,) = scenarios(children.folder / f"{case}.yaml", requests, flags)
    live = report["mean_latency_seconds"] - requests.durations.mean()
    return live, simulate(scenario, "lru" if case == "lru" else "ucb-whittle", 1).mean_wait_seconds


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
        waits = await asyncio.gather(*(_mean_waits(children, case) for case in _CASES))
    figures = []
    for case, (live, simulated) in zip(_CASES, waits, strict=True):
        figures += [
            Figure(f"{case}: mean wait live, s", live),
            Figure(f"{case}: simulated", simulated),
        ]
        figures.append(Figure(f"{case}: apart, %", abs(100 * live / simulated - 100), at_most=15))
    return figures


def measure() -> list[Figure]:
    return run(_measure())
