"""The mean time inside the scheduler's event methods. As a script, it runs in any release."""

import gc
import json
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.sessions import Step
from slotwise.simulation.compare import arrivals, make_simulator, play
from slotwise.simulation.simulator import Simulator
from slotwise.workload.poisson import steady
from slotwise.workload.scenarios import poisson_scenario

_EVENTS = ("arrive", "finish", "started", "stopped", "wake")


def _timed(simulator: Simulator) -> list[float]:
    spent: list[float] = []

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
    return spent


def microseconds(case: Callable[[], list[float]]) -> float:
    """A case has the same events each time, so the least time of each is free of noise."""
    return float(np.min([case() for _ in range(3)], axis=0).mean() * 1e6)


def strangers(services: int, *, pauses: bool) -> list[float]:
    """The seconds of each event, with K = 10 and Zipf demand of 200 a second."""
    shares = 1 / np.arange(1, services + 1) ** 1.5
    rates = {str(i): rate for i, rate in enumerate((200 * shares / shares.sum()).tolist())}
    edge = EdgeSpec(10, tuple(ServiceSpec(name, pauses=pauses) for name in rates))
    starts = [0.0 if pauses else 0.2] * services
    scenario = poisson_scenario(edge, steady(rates), 100, [0.1] * services, starts)
    spent = _timed(simulator := make_simulator(scenario, "whittle", 1))
    for chunk in scenario.requests(1):
        simulator.feed(arrivals(chunk))
    return spent


def sessions(think: float) -> list[float]:
    """Likewise, for 200 sessions of about 30 requests to six services in two slots."""
    rng, rates = np.random.default_rng(1), dict.fromkeys("abcdef", 0.02)
    specs = tuple(ServiceSpec(name, max_wait=600, queue_timeout=1e5) for name in rates)
    scenario = poisson_scenario(EdgeSpec(2, specs), steady(rates), 1, [5] * 6, [20] * 6)
    spent = _timed(simulator := make_simulator(scenario, "whittle", 1))
    drawn = []
    for begin in np.cumsum(rng.exponential(250, 200)).tolist():
        durations = rng.exponential(5, rng.geometric(1 / 30)).tolist()
        service = int(rng.integers(6))
        delays = [begin, *(think * rng.lognormal() for _ in durations[1:])]
        drawn.append([Step(service, *pair) for pair in zip(durations, delays, strict=True)])
    play(simulator, simulator.send, drawn)
    return spent


if __name__ == "__main__":
    cases = {
        "strangers, pause": partial(strangers, 100, pauses=True),
        "strangers, stop": partial(strangers, 100, pauses=False),
        "scripts": partial(sessions, 0.05),
        "agents": partial(sessions, 3),
    }
    print(json.dumps({name: microseconds(case) for name, case in cases.items()}))
