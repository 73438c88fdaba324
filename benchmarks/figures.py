"""A measured figure and its target, and the gauges that several benchmarks read."""

import re
import statistics
import subprocess
import tempfile
import timeit
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from slotwise_cli.children import Child, Children

BACKEND = Path(__file__).parents[1] / "tests/harness/backend.py"


class Figure(NamedTuple):
    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None

    @property
    def target(self) -> str:
        if self.at_least is not None:
            return f"at least {self.at_least:,g}"
        return "" if self.at_most is None else f"at most {self.at_most:,g}"

    @property
    def verdict(self) -> str:
        low = self.at_least is None or self.value >= self.at_least
        high = self.at_most is None or self.value <= self.at_most
        return self.target and ("met" if low and high else "MISSED")


def peak_megabytes(pid: int | str = "self") -> float:
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    assert found is not None
    return int(found[1]) * 1024 / 1e6


def call_nanoseconds() -> Figure:
    """The yardstick for pure Python: how fast this machine is at this moment."""
    times = timeit.repeat("call(1, 2)", "def call(a, b): return a", number=1_000_000, repeat=5)
    return Figure("an empty Python call, ns", statistics.median(times) * 1e3)


def cpu_seconds(pid: int) -> float:
    times = psutil.Process(pid).cpu_times()
    return times.user + times.system


def wrk(pid: int, url: str, flags: list[str], seconds: int) -> tuple[float, float]:
    """The microseconds of CPU that a process took for each request, and the requests a second."""
    before = cpu_seconds(pid)
    command = ["wrk", "-t1", "-c32", f"-d{seconds}", *flags, url]
    output = subprocess.check_output(command, text=True)
    found = re.search(r"(\d+) requests in", output)
    if not found or "Non-2xx" in output or "Socket errors" in output:
        raise SystemExit(output)
    return (cpu_seconds(pid) - before) * 1e6 / int(found[1]), int(found[1]) / seconds


@asynccontextmanager
async def workshop() -> AsyncIterator[Children]:
    with tempfile.TemporaryDirectory(prefix="slotwise-bench-") as folder:
        async with Children(Path(folder)) as children:
            yield children


async def start_agent(children: Children, name: str, **keys: Any) -> tuple[Child, str]:
    """An agent that has its first table, and its URL."""
    if "controllers" not in keys:
        own = {"listen": "127.0.0.1:0", "admin": "127.0.0.1:0", "store": f"{name}.db"}
        keys["embedded"] = own | keys.get("embedded", {})
    return await children.agent({"name": name, **keys})
