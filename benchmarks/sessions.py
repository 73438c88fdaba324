"""The default policy on sessions, against LRU with the best delay, as a Markdown table.

    python -m benchmarks.sessions [DIR]

DIR is as for `benchmarks.policies`, and its traces have a column `session`. With no DIR, those of
`benchmarks.session_traffic` are used. Each figure is the geometric mean of five runs, and the best
delay is chosen anew for each. Traces that have a column `cold` are also run with no `max_wait`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks import session_traffic
from benchmarks.folders import folders_in, trace_of, workloads
from benchmarks.linger import DELAYS, Linger
from benchmarks.policies import figures_of, folder_asked_for, head, row
from slotwise.model import ServiceSpec
from slotwise.simulation.compare import Scenario, play
from slotwise.simulation.simulator import Result, Simulator
from slotwise_cli.parallel import run_all

_HEADINGS = ("Workload", "`ucb-whittle`", "`lru`", "Best delay", "÷ LRU", "÷ delay", "Range")


def lingering(scenario: Scenario, seconds: float) -> Result:
    assert scenario.sessions is not None
    edge, wakes = scenario.edge, scenario.wake_times
    simulator = Simulator(edge, scenario.start_times, Linger(seconds), None, wakes)
    return play(simulator, simulator.send, scenario.sessions(1))


def _with_the_best_delay(scenario: Scenario, _: Callable[[float], None]) -> float:
    return min(lingering(scenario, seconds).mean_wait_seconds for seconds in DELAYS)


def _with_no_max_wait(scenario: Scenario) -> Scenario:
    least, specs = ServiceSpec("").max_wait, scenario.edge.services
    specs = tuple(replace(each, max_wait=least, max_wait_grows=True) for each in specs)
    return replace(scenario, edge=replace(scenario.edge, services=specs))


def compare(root: Path | None) -> None:
    traces = [trace_of(folder) for folder in folders_in(root)] if root else []
    if any(trace.sessions is None for trace in traces):
        raise SystemExit(f"{root}: a trace has no column `session`")
    has_colds = any(trace.colds is not None for trace in traces)
    head(*_HEADINGS, *["No `max_wait` ÷ 600 s"] * has_colds)
    ratios = []
    for name, runs in workloads(root, session_traffic.KINDS):
        ours, lru = (figures_of(runs, policy)[0] for policy in ("ucb-whittle", "lru"))
        best = np.array(run_all([partial(_with_the_best_delay, each) for each in runs]))
        *waits, to_lru, to_best = map(geometric_mean, (ours, lru, best, ours / lru, ours / best))
        ratios.append((to_lru, to_best))
        cells = [f"{value:.3f}" for value in (*waits, to_lru, to_best)]
        cells.append(f"{min(ours / best):.2f} to {max(ours / best):.2f}")
        if has_colds:
            unset = figures_of(list(map(_with_no_max_wait, runs)), "ucb-whittle")[0]
            cells.append(f"{geometric_mean(unset / ours):.3f}")
        row(name, *cells)
    means = (f"**{geometric_mean(column):.3f}**" for column in zip(*ratios, strict=True))
    row("Geometric mean", *[""] * 3, *means, *[""] * (1 + has_colds))


if __name__ == "__main__":
    compare(folder_asked_for(__doc__))
