"""Arrivals and deliveries simulated in a second, on the paper's scenario."""

import statistics
import time
from collections.abc import Iterator

from benchmarks.figures import Figure, call_nanoseconds, peak_megabytes
from slotwise.simulation.compare import simulate
from slotwise.workload.scenarios import paper_scenario


def _pace(policy: str, seconds: float) -> float:
    began = time.perf_counter()
    return (
        2 * simulate(paper_scenario(10, seconds), policy, 1).served / (time.perf_counter() - began)
    )


def measure() -> Iterator[Figure]:
    yield call_nanoseconds()
    for policy in ("whittle", "ucb-whittle"):
        yield Figure(
            policy, statistics.median(_pace(policy, 500) for _ in range(3)), at_least=100_000
        )
    yield Figure("q-whittle", _pace("q-whittle", 500))
    before = peak_megabytes()
    _pace("ucb-whittle", 5000)
    yield Figure("peak memory, MB", before)
    yield Figure(
        "after a run ten times as long, as a ratio", peak_megabytes() / before, at_most=1.02
    )
