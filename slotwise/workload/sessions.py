"""A trace's or a workload's requests as sessions."""

from collections.abc import Iterator, Sequence
from heapq import merge
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from slotwise.model import Floats, Ints
from slotwise.sessions import Session, Step
from slotwise.workload.poisson import SessionSpec, Workload
from slotwise.workload.trace import Trace

_ROUNDING = 1e-5

_Begun = tuple[float, Session]


def rounding_of(trace: Trace) -> float:
    """An overlap that is shorter than this may be a gap, since the log's times are rounded."""
    return 1.0 if trace.traits.has_whole_seconds else _ROUNDING


def recorded(trace: Trace, services: Ints, durations: Floats) -> Iterator[Session]:
    """A request with no session is one of its own. `durations` are those to replay it with."""
    rows = np.arange(len(services))
    sessions = np.full(len(rows), -1) if trace.sessions is None else trace.sessions
    groups = np.where(sessions < 0, -1 - rows, sessions)
    _, firsts, which = np.unique(groups, return_index=True, return_inverse=True)
    order = np.argsort(firsts[which], kind="stable")
    begins = np.isin(order, firsts)
    lengths = trace.latencies
    if trace.waits is None or not trace.waits.any():  # one with no duration took what it is given
        lengths = np.nan_to_num(durations)
    times = trace.times[order]
    offsets = np.diff(times, prepend=0.0)
    gaps = offsets - np.roll(lengths[order], 1)
    overlaps = (gaps < -rounding_of(trace)) & ~begins
    delays = np.select([begins, overlaps], [times, offsets], np.maximum(gaps, 0.0))
    entries = np.full(len(rows), -1) if trace.entries is None else trace.entries
    colds = np.full(len(rows), np.nan)
    if trace.colds is not None:
        colds = _after_the_first(trace.colds, sessions, services)
    columns: tuple[NDArray[Any], ...]
    columns = (services[order], durations[order], delays, overlaps, entries[order], colds[order])
    clients = np.full(len(rows), -1) if trace.clients is None else trace.clients
    known = np.where((clients < 0) | (sessions >= 0), "", np.char.add("#", clients.astype(str)))
    keys = np.full(len(rows), "") if trace.keys is None else trace.keys
    columns += (sessions[order] < 0, known[order], keys[order])
    for begin, end in pairwise([*np.flatnonzero(begins).tolist(), len(rows)]):
        yield map(Step, *(column[begin:end].tolist() for column in columns))


def _after_the_first(colds: Floats, sessions: Ints, services: Ints) -> Floats:
    """A session's first request to a service has nothing to lose. All of none count as one."""
    colds = colds.copy()
    colds[np.unique(sessions * (services.max() + 1) + services, return_index=True)[1]] = np.nan
    return colds


def drawn(
    workload: Workload, seconds: float, seed: int, positions: Sequence[int], means: Sequence[float]
) -> Iterator[Session]:
    """Those that begin within `seconds`. A request of the Poisson rates is one of its own.

    `positions` and the `means` of the durations are in the order of the workload's names.
    """

    def independent() -> Iterator[_Begun]:
        for chunk in workload.requests(seconds, seed, positions, means):
            for at, service, duration in zip(*(column.tolist() for column in chunk), strict=True):
                yield at, [Step(service, duration, at, is_lone=True)]

    def sessions(number: int, spec: SessionSpec) -> Iterator[_Begun]:
        name = workload.names.index(spec.service)
        rng = np.random.default_rng([seed, 4, number])
        for at, length in _beginnings(spec, seconds, rng):
            # A stream of its own, since the policy decides in what order sessions go on.
            yield at, _steps(positions[name], means[name], at, length, spec, *rng.spawn(1))

    kinds = (sessions(*each) for each in enumerate(workload.sessions))
    return (session for _, session in merge(independent(), *kinds, key=lambda each: each[0]))


def _beginnings(spec: SessionSpec, seconds: float, rng: Generator) -> Iterator[tuple[float, int]]:
    """When each session begins, and how many requests it has."""
    if spec.every is None:
        yield from [(0.0, round(spec.requests))] * (spec.clients or 0)
        return
    at = 0.0
    while (at := at + rng.exponential(spec.every)) < seconds:
        yield at, int(rng.geometric(1 / spec.requests))


def _steps(
    service: int, mean: float, begin: float, length: int, spec: SessionSpec, rng: Generator
) -> Session:
    for number in range(length):
        delay = rng.exponential(spec.think) if number else begin
        yield Step(service, mean * rng.exponential(), delay, key=spec.client)
