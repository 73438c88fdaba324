"""The default policy against the baselines, as a Markdown table.

    python -m benchmarks.policies [DIR]

Each folder in DIR holds an edge.yaml and a trace.csv. With no DIR, the traces of
`benchmarks.traffic` are used. Each figure is the geometric mean of five runs.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks import traffic
from benchmarks.folders import root_of_folders, workloads
from slotwise.model import Floats
from slotwise.scheduling.baselines import BASELINES
from slotwise.simulation.compare import Scenario, simulate
from slotwise_cli.parallel import run_all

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


def head(*headings: str) -> None:
    row(*headings)
    row("---", *["--:"] * (len(headings) - 1))


def figures_of(runs: Sequence[Scenario], policy: str) -> Floats:
    """The mean waits, the p99s and the starts, each by run."""
    results = run_all([partial(simulate, each, policy, 1) for each in runs])
    return np.array([(r.mean_wait_seconds, r.p99_wait_seconds, r.starts) for r in results]).T


def folder_asked_for(description: str | None) -> Path | None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=root_of_folders, nargs="?")
    folder: Path | None = parser.parse_args().folder
    return folder


def compare(root: Path | None) -> None:
    head(*_HEADINGS)
    ratios = []
    for name, runs in workloads(root, traffic.KINDS):
        figures = {policy: figures_of(runs, policy) for policy in ("ucb-whittle", *BASELINES)}
        ours, *others = [geometric_mean(each[0]) for each in figures.values()]
        wait, tail, _ = map(geometric_mean, figures["ucb-whittle"] / figures["lru"])
        ratios.append((ours / min(others), wait, tail))
        row(name, *(f"{value:.3f}" for value in (ours, *others, *ratios[-1])))
    means = (f"**{geometric_mean(column):.3f}**" for column in zip(*ratios, strict=True))
    row("Geometric mean", *[""] * (1 + len(BASELINES)), *means)


if __name__ == "__main__":
    compare(folder_asked_for(__doc__))
