"""Short logs on small boxes: the default's mean wait over LRU's, as a Markdown table.

    python -m benchmarks.windows [DIR]

A window is 400 requests in a row, learned from nothing. Each trace gives a dozen at even steps,
which overlap if it is short. The traces are the README's example, and the public ones in DIR.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks.folders import root_of_folders, trace_of
from benchmarks.policies import row
from slotwise.simulation.compare import Scenario, simulate
from slotwise.workload.trace import Trace, load_trace
from slotwise_cli.parallel import run_all
from slotwise_cli.what_if import WhatIf, scenarios

EXAMPLE = Path(__file__).parents[1] / "examples/planning/requests.csv"
_PUBLIC = ("diffusion-4", "functions", "web")
_LENGTH, _WINDOWS = 400, 12


def _windows(trace: Trace) -> Iterator[Trace]:
    for begin in np.linspace(0, len(trace.times) - _LENGTH, _WINDOWS, dtype=int).tolist():
        window = trace.only(slice(begin, begin + _LENGTH))
        yield replace(window, times=window.times - window.times[0])


def _ratio(scenario: Scenario, _: Callable[[float], None]) -> float:
    ours, lru = (simulate(scenario, name, 1).mean_wait_seconds for name in ("ucb-whittle", "lru"))
    return ours / lru


def _sources(root: Path | None) -> Iterator[tuple[str, Path | None, Trace, WhatIf]]:
    yield (
        "The README's example",
        None,
        load_trace(EXAMPLE),
        WhatIf(start_time="20", max_wait="300"),
    )
    for name in _PUBLIC:
        if root is not None and (folder := root / name).is_dir():
            yield name.removesuffix("-4"), folder / "edge.yaml", trace_of(folder), WhatIf()


def _cell(ratios: list[float]) -> str:
    return f"{geometric_mean(ratios):.3f} ({max(ratios):.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=root_of_folders, nargs="?")
    root = parser.parse_args().folder
    row("Trace", "K = 1", "K = 2", "K = 3")
    row("---", *["--:"] * 3)
    pooled: list[float] = []
    for name, file, trace, flags in _sources(root):
        boxes = [
            s for w in _windows(trace) for s in scenarios(file, w, replace(flags, capacity="1-3"))
        ]
        pooled += (ratios := run_all([partial(_ratio, box) for box in boxes]))
        row(name, *(_cell(ratios[k::3]) for k in range(3)))
    row("All", *(_cell(pooled[k::3]) for k in range(3)))


if __name__ == "__main__":
    main()
