"""Recorded requests, from logs as people really have them. See docs/reference/traces.md."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slotwise.errors import InputError
from slotwise.limits import MAX_SERVICES
from slotwise.model import Floats, Ints
from slotwise.workload.answers import Answer
from slotwise.workload.overlaps import repeats
from slotwise.workload.reading import Log, LogTraits, TraceFormat, read_log
from slotwise.workload.streams import LineError, NoRequestsError

__all__ = ["Trace", "TraceFormat", "load_trace"]


@dataclass(frozen=True)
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
    """Likewise, for the clients that wait for their answers."""
    waits: Floats | None = None
    """How much later than its duration each was answered, in the system that wrote the log."""
    clients: Ints | None = None
    """Numbered as `entries` are, if the log tells its clients apart."""
    answers: Ints | None = None
    """An `Answer` for each."""
    paths: NDArray[np.object_] | None = None
    traits: LogTraits = field(default_factory=LogTraits)
    colds: Floats | None = None
    """If there is a `cold` column: as `Step.cold`."""
    keys: NDArray[np.object_] | None = None
    """If there is a `client_name` column: the name of each one's API key."""

    @property
    def latencies(self) -> Floats:
        """How long each client waited for its answer, as far as the log says."""
        return np.nan_to_num(self.durations) + (0.0 if self.waits is None else self.waits)

    def answered(self, answer: Answer) -> NDArray[np.bool_]:
        """Marks the requests that were answered in that way."""
        if self.answers is None:
            return np.zeros(len(self.times), bool)
        return np.equal(self.answers, answer)

    def only(self, kept: Ints | slice) -> "Trace":
        columns: dict[str, Any] = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **{name: column[kept] for name, column in columns.items()})

    def without(self, left_out: NDArray[np.bool_]) -> "Trace":
        """The other requests, with their times from 0 and only the services that they ask for."""
        if left_out.all():
            raise InputError(
                "the log has only health checks, polls and requests that were refused, as with "
                "a 404; give one that has requests for your services"
            )
        rest = self.only(np.flatnonzero(~left_out))
        asked, services = np.unique(rest.services, return_inverse=True)
        names, times = [rest.names[at] for at in asked], np.round(rest.times - rest.times[0], 6)
        return replace(rest, names=names, services=services, times=times)

    def renamed(self, names: Sequence[str]) -> "Trace":
        """Gives each service the name in its position. Those with one name become one."""
        distinct = list(dict.fromkeys(names))
        return replace(self, names=distinct, services=_numbered(names, distinct)[self.services])


def load_trace(paths: Path | Sequence[Path], form: TraceFormat | None = None) -> Trace:
    """One log, or several on the same clock."""
    paths, form = [paths] if isinstance(paths, Path) else paths, form or TraceFormat()
    logs, notes = [], []
    for path in paths:
        prefix = f"{path.name}: " * (len(paths) > 1)
        try:
            logs.append(log := read_log(path, form))
            notes += [prefix + note for note in log.notes]
        except LineError as error:
            is_last_hope = not logs and path is paths[-1]
            if not isinstance(error, NoRequestsError) or is_last_hope:
                raise InputError(f"{path}:{error.line}: {error}") from None
            notes.append(f"{prefix}{error}")
    trace = _without_strays(_merged(logs, notes))
    if len(trace.names) > MAX_SERVICES:
        raise InputError(
            f"the logs name over {MAX_SERVICES:,} services, more than an edge may have"
        )
    hows = "; ".join(dict.fromkeys(log.how for log in logs))
    notes.insert(0, f"{len(trace.times):,} requests to {len(trace.names):,} services: {hows}")
    if (clients := trace.clients) is not None and form.columns.get("session", "none") != "none":
        trace = replace(trace, sessions=clients)
        notes.append(
            f"{len(set(clients.tolist()) - {-1}):,} sessions, which wait for their answers"
        )
        if blank := int((clients < 0).sum()):
            notes.append(f"{blank:,} requests have no session, so they are sent as recorded")
    return trace


def _without_strays(trace: Trace) -> Trace:
    """Leaves out the requests for names that nothing ever answered to, such as a scanner tries.

    A service's own 404s stay, since the agent would start it for them. The files at the root of a
    site, which are called `/`, belong to no one service.
    """
    refused = trace.answered(Answer.REFUSED)
    exists = np.bincount(trace.services[~refused], minlength=len(trace.names)) > 0
    strays = refused & ~(exists & [name != "/" for name in trace.names])[trace.services]
    if not strays.any():
        return trace
    first = trace.names[trace.services[strays][0]]
    trace.notes.append(
        f"left out {strays.sum():,} requests that were refused, as with a 404, and are for no "
        f"service; the first is for {first!r}"
    )
    return trace.without(strays)


def _merged(logs: list[Log], notes: list[str]) -> Trace:
    origin = min(log.origin for log in logs)
    if max(log.origin for log in logs) > 6e8 > origin + 3 * 10**8:
        raise InputError(
            "some of the logs have dates and some only seconds, so they cannot be merged"
        )
    sizes = [len(log.columns["times"]) for log in logs]
    columns: dict[str, Any] = {}
    for key in {key for log in logs for key in log.columns}:
        parts = (log.columns.get(key, [""] * size) for log, size in zip(logs, sizes, strict=True))
        columns[key] = np.concatenate(list(parts))
    times = columns["times"] + np.repeat([float(log.origin - origin) for log in logs], sizes)
    times = columns["times"] = np.round(times - times.min(), 6)
    names, durations = sorted({*columns["services"]}), columns["durations"]
    services = columns["services"] = _numbered(columns["services"], names)
    labels = []
    for key in (key for key in ("clients", "entries") if key in columns):
        texts = sorted({*columns[key]} - {""}, key=lambda text: (len(text), text))
        columns[key] = _numbered(columns[key], texts)
        labels.append(columns[key])
    repeated = repeats(sizes, times, durations, [services, columns["paths"], *labels])
    if repeated.any():
        notes.append(f"{repeated.sum():,} requests are in two files, and are counted once")
    order = np.lexsort((columns["colds"], *labels, durations, services, times))
    order = order[~repeated[order]]
    listed, advice = max(log.listed for log in logs)
    if listed > len(order):
        notes.append(f"this holds only {len(order):,} of {listed:,} requests; {advice}")
    traits = LogTraits(*map(any, zip(*(log.traits for log in logs), strict=True)))
    if np.isnan(columns["colds"]).all():
        del columns["colds"]
    return Trace(names, notes=notes, traits=traits, **columns).only(order)


def _numbered(texts: Iterable[str], values: list[str]) -> Ints:
    numbers = {text: number for number, text in enumerate(values)}
    return np.fromiter((numbers.get(text, -1) for text in texts), np.int64)
