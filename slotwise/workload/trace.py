"""Recorded requests, from logs as people really have them. docs/traces.md gives the rules."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from slotwise.errors import InputError
from slotwise.limits import MAX_SERVICES
from slotwise.model import Floats, Ints
from slotwise.workload.clients import sessions_hint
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
    sessions: Ints | None = None
    """If a session column was named: likewise."""
    waits: Floats | None = None
    """For sessions from an access log: how much later than its duration each was answered."""

    def only(self, kept: Ints | slice) -> "Trace":
        names = ("times", "services", "durations", "entries", "sessions", "waits")
        columns = {name: getattr(self, name) for name in names}
        return replace(self, **{name: c[kept] for name, c in columns.items() if c is not None})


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
    services = _numbered([log.names for log in logs], names)
    entries = _labels(logs, [log.edges for log in logs])
    sessions = _labels(logs, [log.sessions for log in logs])
    waits = None
    if all(log.waits is not None for log in logs):
        waits = np.concatenate([log.waits for log in logs if log.waits is not None])
    ties = (column for column in (sessions, entries) if column is not None)
    order = np.lexsort((*ties, durations, services, times))
    hows = "; ".join(dict.fromkeys(log.how for log in logs))
    notes.insert(0, f"{len(times):,} requests to {len(names):,} services: {hows}")
    files = np.repeat(np.arange(len(logs)), [len(log.times) for log in logs])
    alike = [np.diff(column[order]) == 0 for column in (times, services, durations)]
    if twice := (np.all(alike, axis=0) & (np.diff(files[order]) != 0)).sum():
        notes.append(f"{twice:,} requests seem to be in two files, and are counted twice")
    listed, advice = max(log.listed for log in logs)
    if listed > len(times):
        notes.append(f"this holds only {len(times):,} of {listed:,} requests; {advice}")
    trace = Trace(names, times, services, durations, notes, entries, sessions, waits).only(order)
    if sessions is not None:
        notes.append(f"{sessions.max() + 1:,} sessions, which wait for their answers")
        if blank := int((sessions < 0).sum()):
            notes.append(f"{blank:,} requests have no session, so they are sent as recorded")
    elif hint := sessions_hint(
        logs[0].session_column, trace.times, trace.services, trace.durations
    ):
        notes.append(hint)
    return trace


def _labels(logs: list[Log], columns: list[list[str] | None]) -> Ints | None:
    if not any(columns):
        return None
    whole = [column or [""] * len(log.names) for log, column in zip(logs, columns, strict=True)]
    return _numbered(whole, sorted({*chain(*whole)} - {""}, key=lambda text: (len(text), text)))


def _numbered(columns: list[list[str]], values: list[str]) -> Ints:
    numbers = {text: number for number, text in enumerate(values)}
    return np.fromiter((numbers.get(text, -1) for text in chain(*columns)), np.int64)
