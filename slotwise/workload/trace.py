"""Recorded requests, from logs as people really have them. docs/traces.md gives the rules."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from slotwise.errors import InputError
from slotwise.limits import MAX_SERVICES
from slotwise.model import Floats, Ints
from slotwise.workload.reading import Log, TraceFormat, read_log
from slotwise.workload.streams import LineError, NoRequestsError

__all__ = ["Trace", "TraceFormat", "load_trace"]


@dataclass(frozen=True, slots=True)
class Trace:
    """Requests in order of time, from 0. The order of the files and their rows leaves no mark."""

    names: list[str]
    times: Floats
    services: Ints
    durations: Floats
    """NaN where the file gives none."""
    notes: list[str]
    """How it was read, for the user to check."""
    entries: Ints | None = None
    """If there is an `edge` column: its values, numbered from 0 in order, and -1 for a blank."""


def load_trace(paths: Path | Sequence[Path], form: TraceFormat | None = None) -> Trace:
    """One log, or several on the same clock."""
    paths = [paths] if isinstance(paths, Path) else paths
    logs, notes = [], []
    for path in paths:
        prefix = f"{path.name}: " * (len(paths) > 1)
        try:
            logs.append(log := read_log(path, form or TraceFormat()))
            notes += [prefix + note for note in log.notes]
        except LineError as error:
            is_last_hope = not logs and path is paths[-1]
            if not isinstance(error, NoRequestsError) or is_last_hope:
                raise InputError(f"{path}:{error.line}: {error}") from None
            notes.append(f"{prefix}{error}")
    return _merged(logs, notes)


def _merged(logs: list[Log], notes: list[str]) -> Trace:
    origin, names = min(log.origin for log in logs), sorted({n for log in logs for n in log.names})
    if len(names) > MAX_SERVICES:
        raise InputError(
            f"the logs name over {MAX_SERVICES:,} services, more than an edge may have"
        )
    if max(log.origin for log in logs) > 6e8 > origin + 3 * 10**8:
        raise InputError(
            "some of the logs have dates and some only seconds, so they cannot be merged"
        )
    times = np.concatenate([log.times + float(log.origin - origin) for log in logs])
    times, durations = (
        np.round(times - times.min(), 6),
        np.concatenate([log.durations for log in logs]),
    )
    services, entries = _numbered([log.names for log in logs], names), None
    if any(log.edges for log in logs):
        columns = [log.edges or [""] * len(log.names) for log in logs]
        edges = sorted({*chain(*columns)} - {""}, key=lambda text: (len(text), text))
        entries = _numbered(columns, edges)
    order = np.lexsort((services if entries is None else entries, durations, services, times))
    hows = "; ".join(dict.fromkeys(log.how for log in logs))
    notes.insert(0, f"{len(times):,} requests to {len(names):,} services: {hows}")
    files = np.repeat(np.arange(len(logs)), [len(log.times) for log in logs])
    alike = [np.diff(column[order]) == 0 for column in (times, services, durations)]
    if twice := (np.all(alike, axis=0) & (np.diff(files[order]) != 0)).sum():
        notes.append(f"{twice:,} requests seem to be in two files, and are counted twice")
    entries = None if entries is None else entries[order]
    return Trace(names, times[order], services[order], durations[order], notes, entries)


def _numbered(columns: list[list[str]], values: list[str]) -> Ints:
    numbers = {text: number for number, text in enumerate(values)}
    return np.fromiter((numbers.get(text, -1) for text in chain(*columns)), np.int64)
