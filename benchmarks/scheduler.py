"""One scheduler event with K = 10, at N = 100 and N = 10,000."""

import gc
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.figures import Figure, call_nanoseconds, peak_megabytes
from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.simulation.compare import arrivals, make_simulator
from slotwise.workload.poisson import steady
from slotwise.workload.scenarios import poisson_scenario

_EVENTS = ("arrive", "finish", "started", "stopped", "wake")


def _microseconds(services: int, *, pauses: bool) -> float:
    """The mean time inside the scheduler's event methods, with Zipf demand of 200 a second."""
    shares = 1 / np.arange(1, services + 1) ** 1.5
    rates = {str(i): rate for i, rate in enumerate((200 * shares / shares.sum()).tolist())}
    edge = EdgeSpec(10, tuple(ServiceSpec(name, pauses=pauses) for name in rates))
    starts = [0.0 if pauses else 0.2] * services
    scenario = poisson_scenario(edge, steady(rates), 100, [0.1] * services, starts)
    simulator, spent = make_simulator(scenario, "whittle", 1), list[float]()

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            actions = method(*arguments)
            spent.append(time.perf_counter() - began)
            return actions

        return call

    for name in _EVENTS:
        setattr(simulator.scheduler, name, timed(getattr(simulator.scheduler, name)))
    gc.collect()
    for chunk in scenario.requests(1):
        simulator.feed(arrivals(chunk))
    return statistics.fmean(spent) * 1e6


def measure() -> Iterator[Figure]:
    yield call_nanoseconds()
    for evict in ("pause", "stop"):
        rounds = [
            [_microseconds(n, pauses=evict == "pause") for n in (100, 10_000)] for _ in range(3)
        ]
        small, large = np.median(rounds, axis=0).tolist()
        yield Figure(f"{evict}: N = 100, µs", small)
        yield Figure(f"{evict}: N = 10,000, µs", large)
        yield Figure(f"{evict}: their ratio", large / small, at_most=2)
    yield Figure("peak memory, MB", peak_megabytes())
