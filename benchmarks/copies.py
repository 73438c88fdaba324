"""Copies on one box's devices, simulated: against peers, and what staying with a copy costs.

    python -m benchmarks.copies [DIR]

prints Markdown tables. DIR is a workload, such as `several/hot-model` of `benchmarks.workloads`. It
runs on four peers of capacity 2, and on one box of four such devices with `max_copies: 4`. Then
twenty sessions share two copies, at several loads, as known clients and as strangers.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.folders import nudged, scenario_of
from benchmarks.policies import row
from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.sessions import Session, Step
from slotwise.simulation.compare import Peers, Scenario, simulate, simulate_peers
from slotwise.simulation.simulator import Result
from slotwise_cli.parallel import run_all

_SEEDS, _SESSIONS, _TURNS = range(1, 6), 20, 60
_START, _DELIVERY = 15.0, 4.0
_LOADS = [(limit, pause) for limit in (1, 4) for pause in (1.0, 5.0, 10.0, 20.0, 60.0)]


def as_one_box(scenario: Scenario, devices: int) -> Scenario:
    edge = scenario.edge
    services = tuple(replace(service, max_copies=devices) for service in edge.services)
    named = tuple((f"gpu{number}", edge.capacity) for number in range(devices))
    box = replace(edge, capacity=devices * edge.capacity, devices=named, services=services)
    return replace(scenario, edge=box)


def _against_peers(folder: Path) -> None:
    runs = [(nudged(scenario_of(folder), seed - 1), seed) for seed in _SEEDS]
    ways = {
        "Four peers": [
            partial(simulate_peers, s, Peers(4, 0.01), "ucb-whittle", n) for s, n in runs
        ],
        "One box": [partial(simulate, as_one_box(s, 4), "ucb-whittle", n) for s, n in runs],
    }
    row(folder.name, "Mean wait, s", "Least", "Most", "p99, s")
    row("---", *["--:"] * 4)
    for name, jobs in ways.items():
        waits, p99 = np.array([(r.mean_wait_seconds, r.p99_wait_seconds) for r in run_all(jobs)]).T
        row(name, *(f"{value:.2f}" for value in (waits.mean(), min(waits), max(waits), p99.mean())))


def _sessions(pause: float, seed: int) -> Iterator[Session]:
    rng = np.random.default_rng(seed)
    for begins in np.sort(rng.uniform(0, 60, _SESSIONS)).tolist():
        durations = _DELIVERY * rng.lognormal(-0.18, 0.6, _TURNS)
        delays = [begins, *rng.exponential(pause, _TURNS - 1).tolist()]
        yield [Step(0, *pair) for pair in zip(durations.tolist(), delays, strict=True)]


def chats(limit: int, pause: float) -> Scenario:
    """Twenty sessions on two copies that each serve `limit` at once."""
    spec = ServiceSpec("chat", max_concurrency=limit, max_copies=2)
    edge = EdgeSpec(2, (spec,), devices=(("gpu0", 1), ("gpu1", 1)))
    return Scenario(edge, [_START], lambda _: iter(()), {}, 0, sessions=partial(_sessions, pause))


def chat_result(
    scenario: Scenario, seed: int, loyal: bool, progress: Callable[[float], None]
) -> Result:
    if loyal:
        return simulate(scenario, "ucb-whittle", seed, progress)
    with patch("slotwise.sharing.balancer.Balancer.with_loyalty", lambda _, cost, *__: cost):
        return simulate(scenario, "ucb-whittle", seed, progress)


def _staying() -> None:
    row(
        "Leases a copy",
        "Pause, s",
        "Changes, strangers",
        "known",
        "Wait, strangers, s",
        "known",
        "÷",
    )
    row(*["--:"] * 7)
    for load in _LOADS:
        figures = []
        for loyal in (False, True):
            results = run_all([partial(chat_result, chats(*load), seed, loyal) for seed in _SEEDS])
            figures.append(np.mean([(r.switched, r.mean_wait_seconds) for r in results], axis=0))
        changes, waits = np.array(figures).T
        cells = (*(f"{share:.1%}" for share in changes), *(f"{wait:.2f}" for wait in waits))
        row(*(f"{value:g}" for value in load), *cells, f"{waits[1] / waits[0]:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    if (folder := parser.parse_args().folder) is not None:
        _against_peers(folder)
        print()
    _staying()


if __name__ == "__main__":
    main()
