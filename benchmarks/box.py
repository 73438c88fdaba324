"""What devices and sleep do to the mean wait, as a Markdown table.

    python -m benchmarks.box [DIR]

DIR is as for `benchmarks.policies`. With sleep, a wake takes a tenth of a start, and as much may be
asleep as may be placed. With devices, a capacity that is even is divided into devices of 2.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean

from benchmarks.folders import folders_in, scenario_of
from benchmarks.policies import main, row
from slotwise.simulation.compare import Scenario, simulate
from slotwise_cli.what_if import WhatIf

_HEADINGS = ("Workload", "Asleep: `ucb-whittle`", "`lru`", "÷ LRU", "Devices of 2 ÷ one device")


def _wait(scenario: Scenario, policy: str = "ucb-whittle") -> float:
    return simulate(scenario, policy, 1).mean_wait_seconds


def _divided(scenario: Scenario) -> Iterator[float]:
    edge = scenario.edge
    if edge.capacity > 2 and edge.capacity % 2 == 0 and all(s.size == 1 for s in edge.services):
        devices = tuple((str(number), 2) for number in range(edge.capacity // 2))
        yield _wait(replace(scenario, edge=replace(edge, devices=devices))) / _wait(scenario)


def compare(root: Path) -> None:
    row(*_HEADINGS)
    row("---", *["--:"] * (len(_HEADINGS) - 1))
    ratios = []
    for folder in folders_in(root):
        plain = scenario_of(folder)
        asleep = scenario_of(folder, WhatIf(wake_time="10%", sleep_capacity=plain.edge.capacity))
        ours, lru = _wait(asleep), _wait(asleep, "lru")
        ratios.append(ours / lru)
        divided = "".join(f"{ratio:.3f}" for ratio in _divided(plain))
        row(folder.name, *(f"{value:.3f}" for value in (ours, lru, ratios[-1])), divided)
    row("Geometric mean", "", "", f"**{geometric_mean(ratios):.3f}**", "")


if __name__ == "__main__":
    main(compare, __doc__)
