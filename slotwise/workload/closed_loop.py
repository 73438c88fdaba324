"""Finds the clients of a log that wait for their answers, so that they are replayed as sessions.

Independent clients come at least as often during a request as in the same length of time after it.
A client that waits comes only after it.
"""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from slotwise.model import Floats, Ints
from slotwise.workload.answers import Answer
from slotwise.workload.sessions import rounding_of
from slotwise.workload.trace import Trace

_ENOUGH_AFTER = 20  # requests just after an answer, to show that a client waits
_ENOUGH_DURING = 3  # requests before an answer, to show that it does not
_TOGETHER = 0.05  # of a request's latency: another that comes so soon was sent along with it
_RETRY_SECONDS = 30.0


def with_sessions(trace: Trace, note: Callable[[str], None]) -> Trace:
    """Where the log names no client, each service's requests are judged as one client's."""
    if not trace.traits.finds_sessions:
        return trace
    clients = np.full(len(trace.times), -1) if trace.clients is None else trace.clients
    is_known = clients >= 0
    groups = np.where(is_known, len(trace.names) + clients, trace.services)
    waiting, may_wait = _judge(trace, groups)
    kept = waiting[groups] | (trace.traits.names_sessions & is_known & may_wait[groups])
    if not kept.any():
        return trace
    note(
        f"{kept.sum():,} requests are from {len(np.unique(groups[kept])):,} clients that wait for "
        "their answers, and are replayed so; --session-column none sends them as recorded"
    )
    return replace(trace, sessions=np.where(kept, groups, -1))


def _judge(trace: Trace, groups: Ints) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """For each group: whether it clearly waits for its answers, and whether it may."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    owners, lengths = groups[order][:-1], trace.latencies[order][:-1]
    gaps, rounding = np.diff(trace.times[order]), rounding_of(trace)
    usable = (np.diff(groups[order]) == 0) & (lengths > 2 * rounding)
    is_during = usable & (gaps + rounding < lengths)
    is_after = usable & ~is_during & (gaps + rounding < 2 * lengths)
    is_apart = is_during & (gaps > _TOGETHER * lengths)
    during, after, apart = (
        np.bincount(owners[marked], minlength=len(sizes))
        for marked in (is_during, is_after, is_apart)
    )
    is_timer = _are_timers(owners[is_after], gaps[is_after], lengths[is_after], len(sizes))
    follows = (after >= _ENOUGH_AFTER) & (after >= 3 * during) & (after >= sizes / 4)
    return follows & ~is_timer, (apart < _ENOUGH_DURING) | (after >= 3 * apart)


def _are_timers(owners: Ints, gaps: Floats, lengths: Floats, count: int) -> NDArray[np.bool_]:
    """A timer's requests may follow their answers too, but it keeps its pace whatever they take."""
    sizes = np.maximum(np.bincount(owners, minlength=count), 1)

    def mean(values: Floats) -> Floats:
        return np.bincount(owners, values, count) / sizes

    def deviation(values: Floats) -> Floats:
        return np.sqrt(mean((values - mean(values)[owners]) ** 2))

    pauses = gaps - lengths
    is_steady = deviation(gaps) <= np.maximum(0.01 * mean(gaps), deviation(pauses) / 2)
    return is_steady & (mean(pauses) > 0.2 * mean(lengths))


def without_retries(trace: Trace, note: Callable[[str], None]) -> Trace:
    """A client that gave up and asked again wanted one answer, from the time of its first try."""
    cancelled = trace.answered(Answer.CANCELLED)
    if trace.sessions is None or trace.waits is None or not cancelled.any():
        return trace
    durations, waits = trace.durations.copy(), trace.waits.copy()
    ends = trace.times + trace.latencies
    is_retry, colds = np.zeros(len(ends), bool), None if trace.colds is None else trace.colds.copy()
    # For each client and service: when each request was given up, and the row of its first try.
    given_up: dict[tuple[int, int], deque[tuple[float, int]]] = defaultdict(deque)
    may_retry = np.isin(trace.sessions, trace.sessions[cancelled]) & (trace.sessions >= 0)
    for row in np.flatnonzero(may_retry).tolist():
        tries = given_up[trace.sessions[row], trace.services[row]]
        now, first = trace.times[row], row
        while tries and tries[0][0] + _RETRY_SECONDS < now:
            tries.popleft()
        # The agent may see a client leave a moment after its next try has come.
        if tries and tries[0][0] <= now + _TOGETHER * trace.waits[tries[0][1]]:
            first, is_retry[row] = tries.popleft()[1], True
            durations[first] = trace.durations[row]
            waits[first] = now - trace.times[first] + trace.waits[row]
            if colds is not None:
                colds[first] = colds[row]
        if cancelled[row]:
            tries.append((ends[row], first))
    if not is_retry.any():
        return trace
    note(f"{is_retry.sum():,} requests repeat one that was given up, and count as that one")
    return replace(trace, durations=durations, waits=waits, colds=colds).without(is_retry)
