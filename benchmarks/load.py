"""The load generator at 3,000 requests a second, as a server sees it."""

import resource

import numpy as np
from scipy import stats

from benchmarks import yardsticks
from benchmarks.figures import Figure, workshop
from slotwise_cli.lifetime import run

_RATE, _SECONDS = 3000, 30


async def _measure() -> list[Figure]:
    async with workshop() as children:
        sink, port = await yardsticks.start(children, "sink")
        flags = (f"--rate=a={_RATE}", f"--seconds={_SECONDS}", "--json")
        report = await (
            await children.start("load", "load", f"http://127.0.0.1:{port}", *flags)
        ).report()
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        sink.process.terminate()
        times = np.array((await sink.report())["times"])
    gaps, counts = np.diff(times), np.bincount(((times - times[0]) * 100).astype(int))[:-1]
    return [
        Figure("requests a second that arrived", 1 / gaps.mean()),
        Figure("off the rate asked for, %", abs(100 / gaps.mean() / _RATE - 100), at_most=1),
        Figure("failed", report["failed"], at_most=0),
        Figure("gaps: deviation / mean (exponential: 1)", gaps.std() / gaps.mean()),
        Figure(
            "gaps: Kolmogorov distance from exponential",
            float(stats.kstest(gaps, "expon", (0, 1 / _RATE)).statistic),
        ),
        Figure("counts in 10 ms: variance / mean (Poisson: 1)", counts.var() / counts.mean()),
        Figure("share of a core", (used.ru_utime + used.ru_stime) / _SECONDS),
        Figure("peak memory, MB", used.ru_maxrss * 1024 / 1e6),
    ]


def measure() -> list[Figure]:
    return run(_measure())
