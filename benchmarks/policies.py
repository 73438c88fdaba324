"""The default policy against the baselines, as a Markdown table.

    python -m benchmarks.policies [DIR]

Each folder in DIR holds an edge.yaml and a trace.csv. With no DIR, the traces of
`benchmarks.traffic` are used.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean

from benchmarks import traffic
from benchmarks.folders import folders_in, made, root_of_folders, scenario_of
from slotwise.scheduling.baselines import BASELINES
from slotwise.simulation.compare import simulate

_HEADINGS = (
    "Workload",
    "`ucb-whittle`",
    *(f"`{name}`" for name in BASELINES),
    "÷ best",
    "÷ LRU",
    "p99 ÷ LRU's",
)


def row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def compare(root: Path) -> None:
    row(*_HEADINGS)
    row("---", *["--:"] * (len(_HEADINGS) - 1))
    ratios, slowest = [], 0.0
    for folder in folders_in(root):
        began = time.perf_counter()
        scenario = scenario_of(folder)
        ours = simulate(scenario, "ucb-whittle", 1)
        slowest = max(slowest, time.perf_counter() - began)
        others = {name: simulate(scenario, name, 1) for name in BASELINES}
        waits, lru = [each.mean_wait_seconds for each in (ours, *others.values())], others["lru"]
        tail = ours.p99_wait_seconds / lru.p99_wait_seconds
        ratios.append((waits[0] / min(waits[1:]), waits[0] / lru.mean_wait_seconds, tail))
        row(folder.name, *(f"{value:.3f}" for value in (*waits, *ratios[-1])))
    means = (f"**{geometric_mean(column):.3f}**" for column in zip(*ratios, strict=True))
    row("Geometric mean", *[""] * (1 + len(BASELINES)), *means)
    print(f"\nMean waits are in seconds. The slowest run of ucb-whittle took {slowest:.1f} s.")


def main(compare: Callable[[Path], None], description: str | None) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=root_of_folders, nargs="?")
    if folder := parser.parse_args().folder:
        compare(folder)
    else:
        with made(traffic.KINDS) as root:
            compare(root)


if __name__ == "__main__":
    main(compare, __doc__)
