"""The default policy on sessions, against LRU with the best delay, as a Markdown table.

    python -m benchmarks.sessions [DIR] [--draws N]

DIR is as for `benchmarks.policies`, and its traces have a column `session`. With no DIR, those of
`benchmarks.session_traffic` are used. One early swap alters every later one, so each workload is
run again N times, with the times at which its sessions begin drawn anew.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks import session_traffic
from benchmarks.folders import folders_in, made, root_of_folders, scenario_of, trace_of
from benchmarks.linger import DELAYS, Linger
from benchmarks.policies import row
from slotwise.simulation.compare import Scenario, play, simulate
from slotwise.simulation.simulator import Result, Simulator
from slotwise.workload.trace import Trace
from slotwise_cli.parallel import run_all

_HEADINGS = ("Workload", "`ucb-whittle`", "`lru`", "Best delay", "Of, s", "÷ delay", "Drawn anew")


def redrawn(trace: Trace, seed: int) -> Trace:
    assert trace.sessions is not None
    _, firsts, which = np.unique(trace.sessions, return_index=True, return_inverse=True)
    begins = trace.times[firsts]
    moves = np.random.default_rng(seed).uniform(0, begins.max(), len(begins)) - begins
    times = trace.times + moves[which]
    return replace(trace, times=times).only(np.argsort(times, kind="stable"))


def lingering(scenario: Scenario, seconds: float) -> Result:
    assert scenario.sessions is not None
    edge, wakes = scenario.edge, scenario.wake_times
    simulator = Simulator(edge, scenario.start_times, Linger(seconds), None, wakes)
    return play(simulator, simulator.send, scenario.sessions(1))


def _waits(scenario: Scenario, _: Callable[[float], None]) -> tuple[float, float, float, float]:
    """Ours, LRU's and the best delay's; and that delay."""
    ours, lru = (simulate(scenario, name, 1).mean_wait_seconds for name in ("ucb-whittle", "lru"))
    return ours, lru, *min((lingering(scenario, d).mean_wait_seconds, d) for d in DELAYS)


def compare(root: Path, draws: int) -> None:
    row(*_HEADINGS)
    row("---", *["--:"] * (len(_HEADINGS) - 1))
    ratios = []
    for folder in folders_in(root):
        if (trace := trace_of(folder)).sessions is None:
            raise SystemExit(f"{folder}: its trace has no column `session`")
        traces = [trace, *(redrawn(trace, seed) for seed in range(1, draws + 1))]
        runs = run_all([partial(_waits, scenario_of(folder, trace=each)) for each in traces])
        first, *others = [ours / best for ours, _, best, _ in runs]
        ratios.append((first, geometric_mean(others)))
        anew = f"{ratios[-1][1]:.3f} ({min(others):.2f} to {max(others):.2f})"
        waits = (f"{wait:.3f}" for wait in runs[0][:3])
        row(folder.name, *waits, f"{runs[0][3]:g}", f"{first:.3f}", anew)
    means = (f"**{geometric_mean(column):.3f}**" for column in zip(*ratios, strict=True))
    row("Geometric mean", *[""] * 4, *means)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=root_of_folders, nargs="?")
    parser.add_argument("--draws", type=int, default=5, choices=range(1, 101), metavar="N")
    given = parser.parse_args()
    if given.folder:
        compare(given.folder, given.draws)
    else:
        with made(session_traffic.KINDS) as root:
            compare(root, given.draws)


if __name__ == "__main__":
    main()
