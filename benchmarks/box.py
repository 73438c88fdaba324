"""What devices and sleep do to the mean wait, as a Markdown table.

    python -m benchmarks.box [DIR]

DIR is as for `benchmarks.policies`. With sleep, a wake takes a tenth of a start, and as much may be
asleep as may be placed. With devices, a capacity that is even is divided into devices of 2.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean

from benchmarks import traffic
from benchmarks.folders import workloads
from benchmarks.policies import figures_of, folder_asked_for, head, row
from slotwise.simulation.compare import Scenario, simulate

_HEADINGS = ("Workload", "Asleep: `ucb-whittle`", "`lru`", "÷ LRU", "Devices of 2 ÷ one device")


def _wait(scenario: Scenario) -> float:
    return simulate(scenario, "ucb-whittle", 1).mean_wait_seconds


def _asleep(scenario: Scenario) -> Scenario:
    edge, wakes = scenario.edge, [seconds / 10 for seconds in scenario.start_times]
    specs = tuple(replace(each, sleeps=True) for each in edge.services)
    edge = replace(edge, services=specs, sleep_capacity=edge.capacity)
    return replace(scenario, edge=edge, wake_times=wakes)


def _divided(scenario: Scenario) -> Iterator[float]:
    edge = scenario.edge
    if edge.capacity > 2 and edge.capacity % 2 == 0 and all(s.size == 1 for s in edge.services):
        devices = tuple((str(number), 2) for number in range(edge.capacity // 2))
        yield _wait(replace(scenario, edge=replace(edge, devices=devices))) / _wait(scenario)


def compare(root: Path | None) -> None:
    head(*_HEADINGS)
    ratios = []
    for name, runs in workloads(root, traffic.KINDS):
        asleep = list(map(_asleep, runs))
        ours, lru = (geometric_mean(figures_of(asleep, p)[0]) for p in ("ucb-whittle", "lru"))
        ratios.append(ours / lru)
        divided = "".join(f"{ratio:.3f}" for ratio in _divided(runs[0]))
        row(name, *(f"{value:.3f}" for value in (ours, lru, ratios[-1])), divided)
    row("Geometric mean", "", "", f"**{geometric_mean(ratios):.3f}**", "")


if __name__ == "__main__":
    compare(folder_asked_for(__doc__))
