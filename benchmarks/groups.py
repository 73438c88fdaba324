"""Edges that share, against edges alone and against fixed homes, as a Markdown table.

    python -m benchmarks.groups

The traffic is `benchmarks.traffic`'s, on which the router was not tuned. Each kind runs on three
edges that differ: the first has half of the capacity and gets a tenth of the requests; the last is
half again as slow, to start and to deliver, and gets most of them.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks import traffic
from benchmarks.policies import row
from slotwise.model import Ints
from slotwise.simulation.compare import Scenario, make_simulator, run_group
from slotwise.simulation.group import Group
from slotwise.simulation.simulator import Result
from slotwise.workload.trace import load_trace
from slotwise_cli.what_if import WhatIf, scenarios

_HOP = 0.01
_ENTRY_SHARES = (0.1, 0.2, 0.7)
_SLOWNESS = (1.0, 1.0, 1.5)


def unequal_edges(whole: Scenario) -> list[Scenario]:
    """Half again the scenario's capacity in all, but each can hold its largest service."""
    largest = max(service.size for service in whole.edge.services)
    capacities = [
        max(round(whole.edge.capacity * share), largest) for share in (0.75, 0.375, 0.375)
    ]
    return [
        replace(
            whole,
            edge=replace(whole.edge, capacity=capacity),
            start_times=[slowness * seconds for seconds in whole.start_times],
        )
        for capacity, slowness in zip(capacities, _SLOWNESS, strict=True)
    ]


def fixed_homes(edges: list[Scenario], services: Ints) -> Ints:
    """With hindsight, the most popular first, each to the edge with the fewest for its capacity."""
    counts = np.bincount(services)
    homes, dealt = np.zeros(len(counts), dtype=np.int64), np.zeros(len(edges))
    capacities = np.array([each.edge.capacity for each in edges])
    for service in np.argsort(-counts, kind="stable"):
        homes[service] = home = np.argmin((dealt + 0.5) / capacities)
        dealt[home] += 1
    return np.asarray(homes[services])


def measure(whole: Scenario, seed: int) -> Iterator[Result]:
    """Alone under LRU; fixed homes under LRU, with no hop; and shared under the default."""
    edges = unequal_edges(whole)
    services = np.concatenate([chunk[1] for chunk in whole.requests(seed)])
    skewed = np.random.default_rng(seed).choice(len(edges), len(services), p=_ENTRY_SHARES)
    for policy, hop, entries in (
        ("lru", None, skewed),
        ("lru", None, fixed_homes(edges, services)),
        ("ucb-whittle", _HOP, skewed),
    ):
        simulators = [make_simulator(e, policy, n) for e, n in zip(edges, count(seed))]
        yield run_group(Group(simulators, hop, _SLOWNESS), replace(whole, entries=entries), seed)


def main() -> None:
    row("Workload", "Alone, LRU", "Fixed homes, LRU", "Shared", "÷ fixed", "p99 ÷ fixed's")
    row("---", *["--:"] * 5)
    ratios = []
    with tempfile.TemporaryDirectory() as made:
        traffic.write_all(Path(made), 1)
        for file in sorted(Path(made).glob("*/edge.yaml")):
            (whole,) = scenarios(file, load_trace(file.with_name("trace.csv")), WhatIf())
            results = _, fixed, shared = list(measure(whole, 1))
            tail = shared.p99_wait_seconds / fixed.p99_wait_seconds
            ratios.append((shared.mean_wait_seconds / fixed.mean_wait_seconds, tail))
            waits = [each.mean_wait_seconds for each in results]
            row(file.parent.name, *(f"{value:.3f}" for value in (*waits, *ratios[-1])))
    means = (f"**{geometric_mean(column):.3f}**" for column in zip(*ratios, strict=True))
    row("Geometric mean", "", "", "", *means)


if __name__ == "__main__":
    main()
