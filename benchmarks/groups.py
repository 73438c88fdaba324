"""Edges that share, against edges alone and against fixed homes, as a Markdown table.

    python -m benchmarks.groups [DIR]

DIR is as `benchmarks.workloads` writes it, and each of its workloads runs on equal edges, entering
at random. With no DIR, the traffic is `benchmarks.traffic`'s, on which the router was not tuned.
It runs on three edges that differ: the first has half of the capacity and gets a tenth of the
requests; the last is half again as slow, to start and to deliver, and gets most of them.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import traffic
from benchmarks.folders import folders_in, made, scenario_of
from benchmarks.policies import row
from slotwise.model import Ints
from slotwise.simulation.compare import Scenario, make_simulator, run_group
from slotwise.simulation.group import Group
from slotwise.simulation.simulator import Result
from slotwise_cli.what_if import WhatIf

_HOP = 0.01
_SHAPES = {  # edges, and the capacity of each
    "diffusion-4": (4, 2),
    "web": (3, 2),
    "functions": (4, 3),
    "zipf": (4, 2),
    "one-gpu": (2, 1),
    "several/hot-model": (4, 2),
}
_ENTRY_SHARES = (0.1, 0.2, 0.7)
SLOWNESS = (1.0, 1.0, 1.5)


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
        for capacity, slowness in zip(capacities, SLOWNESS, strict=True)
    ]


def fixed_homes(edges: list[Scenario], services: Ints) -> Ints:
    """With hindsight, the most popular first, to and fro; a larger edge gets more turns."""
    counts, least = np.bincount(services), min(each.edge.capacity for each in edges)
    turns = [n for n, each in enumerate(edges) for _ in range(round(each.edge.capacity / least))]
    homes = np.zeros(len(counts), dtype=np.int64)
    homes[np.argsort(-counts, kind="stable")] = np.resize(turns + turns[::-1], len(counts))
    return np.asarray(homes[services])


def measure(edges: list[Scenario], *, equal: bool) -> Iterator[Result]:
    """Alone under LRU; fixed homes under LRU, with no hop; and shared under the default."""
    services = np.concatenate([chunk[1] for chunk in edges[0].requests(1)])
    skewed = None if equal else np.random.default_rng(1).choice(3, len(services), p=_ENTRY_SHARES)
    for policy, hop, entries in (
        ("lru", None, skewed),
        ("lru", None, fixed_homes(edges, services)),
        ("ucb-whittle", _HOP, skewed),
    ):
        simulators = [make_simulator(each, policy, n) for n, each in enumerate(edges, 1)]
        group = Group(simulators, hop, () if equal else SLOWNESS)
        yield run_group(group, replace(edges[0], entries=entries), 1)


def _groups(root: Path | None) -> Iterator[tuple[str, list[Scenario]]]:
    if root is not None:
        for name, (edges, capacity) in _SHAPES.items():
            if (root / name).is_dir():
                yield (
                    f"{Path(name).name}, {edges} of {capacity}",
                    [scenario_of(root / name, WhatIf(capacity=str(capacity)))] * edges,
                )
        return
    with made(traffic.KINDS) as synthetic:
        for folder in folders_in(synthetic):
            yield folder.name, unequal_edges(scenario_of(folder))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    root = parser.parse_args().folder
    row("Workload", "Alone, LRU", "Fixed homes, LRU", "Shared", "÷ fixed", "p99 ÷ fixed's")
    row("---", *["--:"] * 5)
    for name, edges in _groups(root):
        results = _, fixed, shared = list(measure(edges, equal=root is not None))
        waits = [each.mean_wait_seconds for each in results]
        ratios = waits[2] / waits[1], shared.p99_wait_seconds / fixed.p99_wait_seconds
        row(name, *(f"{value:.3f}" for value in (*waits, *ratios)))


if __name__ == "__main__":
    main()
