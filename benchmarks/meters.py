"""What measuring costs an agent whose ten services run, and how true it is of one that forks.

Nine services are single processes, and the tenth is gunicorn with four workers that share what it
preloaded. The agent runs in this process. Its CPU is taken with a meter that has room to spare,
with one that is nearly full, which is read more often, and with the meter stopped. Measuring
costs the difference. The loop's passes are timed apart from that.
"""

import asyncio
import os
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import psutil

from benchmarks.figures import BACKEND, Figure
from benchmarks.ports import free_port
from edge_agent.agent import run_agent
from edge_agent.memory import gauge
from slotwise.config.edge import EdgeConfig
from slotwise.config.values import Address
from slotwise.daemon.logs import configure_logs
from slotwise.wire.channels import Identity
from slotwise_cli.lifetime import run

_SECONDS = 20
_APP = "weights = b'x' * 10**8\napp = lambda _, begin: begin('200 OK', []) and []\n"


def _config(folder: str) -> EdgeConfig:
    Path(folder, "heavy.py").write_text(_APP)
    single = {"command": [sys.executable, "-S", str(BACKEND), "${PORT}", "--megabytes", "100"]}
    flags = ["--preload", "--workers=4", "--bind=127.0.0.1:${PORT}", "heavy:app"]
    forking = {"command": [sys.executable, "-m", "gunicorn", *flags], "cwd": folder, "ready": "/"}
    services = {str(number): single for number in range(9)} | {"forking": forking}
    keys = {"capacity": "auto", "meter": "ram", "listen": "127.0.0.1:0", "admin": "127.0.0.1:0"}
    pinned = {name: service | {"pinned": True} for name, service in services.items()}
    return EdgeConfig.model_validate(keys | {"name": "meters", "services": pinned})


async def _share_of_a_core() -> float:
    before = time.process_time()
    await asyncio.sleep(_SECONDS)
    return 100 * (time.process_time() - before) / _SECONDS


async def _longest_pass() -> float:
    """By the clock, since the meter's thread could hold the interpreter's lock."""
    longest, end = 0.0, (last := time.perf_counter()) + _SECONDS
    while last < end:
        await asyncio.sleep(0.002)
        longest, last = max(longest, (now := time.perf_counter()) - last - 0.002), now
    return 1000 * longest


async def _measure(folder: str) -> list[Figure]:
    controller = [Address("127.0.0.1", free_port())]
    async with run_agent(_config(folder), controller, Identity()) as agent:
        account = agent.runtime.account
        while any(each.is_unmeasured for each in account.describe().services):
            await asyncio.sleep(0.1)
        await asyncio.sleep(5)  # for gunicorn's workers
        roomy = await _share_of_a_core()
        with patch.object(gauge, "_FASTEST_GROWTH", 10**9):  # as when nothing is free
            full, longest = await _share_of_a_core(), await _longest_pass()
        agent.runtime.memory.gauges[""].close()
        rest = await _share_of_a_core()
        figures = [
            Figure("measuring, % of a core", roomy - rest, at_most=1),
            Figure("  on a full device", full - rest, at_most=1),
            Figure("the rest of the agent, whose controller is away", rest),
            Figure("the loop's longest delay, ms", longest, at_most=20),
        ]
        family = [
            p for p in psutil.Process().children(recursive=True) if "heavy:app" in p.cmdline()
        ]
        learned = next(e.peak_bytes for e in account.describe().services if e.name == "forking")
        error = abs(learned / sum(each.memory_full_info().pss for each in family) - 1)
        figures.append(Figure("gunicorn's peak against its PSS, %", 100 * error, at_most=15))
        agent.hurry.set()
    return figures


def measure() -> list[Figure]:
    configure_logs("text", "critical")
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, STATE_DIRECTORY=folder):
        return run(_measure(folder))
