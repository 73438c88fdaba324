"""The README's what-if, on all the cores and on one. The least time of five counts for each."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.figures import Figure

_TRACE = Path(__file__).parents[1] / "examples/planning/requests.csv"
_LINE = ("simulate", "--trace", str(_TRACE), "--capacity", "1-6", "--start-time", "20s")


def _run(cores: set[int], folder: str) -> tuple[float, bytes]:
    began = time.perf_counter()
    table = subprocess.check_output(
        [sys.executable, "-m", "slotwise_cli", *_LINE],
        cwd=folder,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
    )
    return time.perf_counter() - began, table


def measure() -> Iterator[Figure]:
    cores = os.sched_getaffinity(0)
    with tempfile.TemporaryDirectory() as folder:
        rounds = [(_run({min(cores)}, folder), _run(cores, folder)) for _ in range(5)]
    if len({table for each in rounds for _, table in each}) > 1:
        raise SystemExit("the results differ between runs")
    one, all_of_them = (min(seconds for seconds, _ in runs) for runs in zip(*rounds, strict=True))
    yield Figure("on one core, s", one)
    yield Figure(f"on {len(cores)} cores, over that", all_of_them / one, at_most=0.65)
