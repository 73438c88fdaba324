"""A workload on disk: a folder with an edge.yaml and a trace.csv, which may have sessions."""

import argparse
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from benchmarks import traffic
from slotwise.simulation.compare import Scenario
from slotwise.workload.trace import Trace, TraceFormat, load_trace
from slotwise_cli.what_if import WhatIf, scenarios

RUNS = 5
Kinds = Sequence[Callable[[Generator], traffic.Traffic]]


def folders_in(root: Path) -> list[Path]:
    return [file.parent for file in sorted(root.glob("*/edge.yaml"))]


def root_of_folders(text: str) -> Path:
    """For argparse."""
    if not folders_in(Path(text)):
        raise argparse.ArgumentTypeError(f"{text} has no folder with an edge.yaml")
    return Path(text)


def trace_of(folder: Path) -> Trace:
    with (path := folder / "trace.csv").open() as file:
        has_sessions = "session" in file.readline().strip().split(",")
    return load_trace(path, TraceFormat({"session": "session" if has_sessions else "none"}))


def scenario_of(folder: Path, flags: WhatIf | None = None, trace: Trace | None = None) -> Scenario:
    return scenarios(folder / "edge.yaml", trace or trace_of(folder), flags or WhatIf())[0]


def redrawn(trace: Trace, seed: int) -> Trace:
    """With the times at which its sessions begin drawn anew."""
    assert trace.sessions is not None
    _, firsts, which = np.unique(trace.sessions, return_index=True, return_inverse=True)
    begins = trace.times[firsts]
    moves = np.random.default_rng(seed).uniform(0, begins.max(), len(begins)) - begins
    times = trace.times + moves[which]
    return replace(trace, times=times).only(np.argsort(times, kind="stable"))


def nudged(scenario: Scenario, thousandths: int) -> Scenario:
    """With slightly longer starts. One early swap alters every later one, so this is a new run."""
    starts = [seconds * (1 + thousandths / 1000) for seconds in scenario.start_times]
    return replace(scenario, start_times=starts)


def runs_of(folder: Path, flags: WhatIf | None = None) -> list[Scenario]:
    """A recorded trace as it is, and then with its sessions redrawn, or else nudged."""
    trace = trace_of(folder)
    if trace.sessions is None or not trace.sessions.any():
        return [nudged(scenario_of(folder, flags, trace), run) for run in range(RUNS)]
    traces = [trace, *(redrawn(trace, seed) for seed in range(1, RUNS))]
    return [scenario_of(folder, flags, each) for each in traces]


def workloads(root: Path | None, kinds: Kinds) -> Iterator[tuple[str, list[Scenario]]]:
    """Each by name with its runs: those in `root`, or else the synthetic `kinds` on each seed."""
    if root is not None:
        yield from ((folder.name, runs_of(folder)) for folder in folders_in(root))
        return
    with ExitStack() as stack:
        roots = [stack.enter_context(made(kinds, seed)) for seed in range(1, RUNS + 1)]
        for folders in zip(*map(folders_in, roots), strict=True):
            yield folders[0].name, list(map(scenario_of, folders))


@contextmanager
def made(kinds: Kinds, seed: int = 1) -> Iterator[Path]:
    """Synthetic ones, for as long as they are needed."""
    with tempfile.TemporaryDirectory() as root:
        traffic.write_all(Path(root), seed, kinds)
        yield Path(root)
