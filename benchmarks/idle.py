"""An agent with ten services and no requests, and the command's start-up."""

import asyncio
import statistics
import subprocess
import sys
import timeit
from pathlib import Path

from benchmarks.figures import Figure, cpu_seconds, peak_megabytes, start_agent, workshop
from slotwise_cli.lifetime import run

_SECONDS = 20


def _start_up(*command: str | Path) -> float:
    return statistics.median(
        timeit.repeat(lambda: subprocess.check_output(command), number=1, repeat=11)
    )


async def _agents() -> list[Figure]:
    edge = {"capacity": 5, "services": {f"s{n}": {"command": "true"} for n in range(10)}}
    async with workshop() as children:
        _, port, _ = await children.server("controller", "controller")
        linked, _ = await start_agent(children, "linked", controllers=[f"127.0.0.1:{port}"], **edge)
        alone, _ = await start_agent(children, "alone", **edge)
        pids = {"agent": linked.process.pid, "agent with its own controller": alone.process.pid}
        before = {name: cpu_seconds(pid) for name, pid in pids.items()}
        await asyncio.sleep(_SECONDS)
        figures = []
        for name, pid in pids.items():
            share = (cpu_seconds(pid) - before[name]) / _SECONDS
            figures.append(Figure(f"{name}: % of a core", 100 * share, at_most=1))
            figures.append(Figure(f"{name}: peak memory, MB", peak_megabytes(pid), at_most=100))
        return figures


def measure() -> list[Figure]:
    ours, bare = (
        _start_up(Path(sys.executable).with_name("slotwise"), "--help"),
        _start_up(sys.executable, "-c", ""),
    )
    start_up = [
        Figure("slotwise --help, s", ours, at_most=0.3),
        Figure("times Python's own start", ours / bare),
    ]
    return [*run(_agents()), *start_up]
