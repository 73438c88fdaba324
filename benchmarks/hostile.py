"""The default policy against LRU where forecasts should lose, as a Markdown table.

    python -m benchmarks.hostile [DIR]

The workloads are those of `benchmarks.hostile_traffic`, on five seeds, and the README's what-if.
If DIR has a folder `one-person`, that is run too, at capacities 1 to 3.
"""

from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean

from benchmarks import hostile_traffic
from benchmarks.folders import runs_of, workloads
from benchmarks.policies import figures_of, folder_asked_for, head, row
from benchmarks.windows import EXAMPLE
from slotwise.simulation.compare import Scenario
from slotwise.workload.trace import load_trace
from slotwise_cli.what_if import WhatIf, scenarios


def _all(root: Path | None) -> Iterator[tuple[str, list[Scenario]]]:
    if root is not None and (folder := root / "one-person").is_dir():
        for k in "123":
            yield f"one-person, K = {k}", runs_of(folder, WhatIf(capacity=k))
    yield from workloads(None, hostile_traffic.KINDS)
    for each in scenarios(None, load_trace(EXAMPLE), WhatIf(capacity="1-6", start_time="20s")):
        yield f"The README's what-if, K = {each.edge.capacity}", [each]


def compare(root: Path | None) -> None:
    head("Workload", "`ucb-whittle`", "`lru`", "÷ LRU", "At most", "Starts ÷ LRU's")
    for name, runs in _all(root):
        ours, lru = (figures_of(runs, policy) for policy in ("ucb-whittle", "lru"))
        waits, _, starts = ours / lru
        means = map(geometric_mean, (ours[0], lru[0], waits))
        row(name, *(f"{value:.3f}" for value in (*means, max(waits), geometric_mean(starts))))


if __name__ == "__main__":
    compare(folder_asked_for(__doc__))
