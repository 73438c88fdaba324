"""A workload on disk: a folder with an edge.yaml and a trace.csv, which may have sessions."""

import argparse
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from numpy.random import Generator

from benchmarks import traffic
from slotwise.simulation.compare import Scenario
from slotwise.workload.trace import Trace, TraceFormat, load_trace
from slotwise_cli.what_if import WhatIf, scenarios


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


@contextmanager
def made(kinds: Sequence[Callable[[Generator], traffic.Traffic]], seed: int = 1) -> Iterator[Path]:
    """Synthetic ones, for as long as they are needed."""
    with tempfile.TemporaryDirectory() as root:
        traffic.write_all(Path(root), seed, kinds)
        yield Path(root)
