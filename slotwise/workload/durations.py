"""How long each request of a log kept its service busy, where the log's duration is not that."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from slotwise.errors import InputError
from slotwise.model import Floats, Ints
from slotwise.workload.answers import Answer
from slotwise.workload.trace import Trace

_LONG_OPEN = 60.0  # seconds; a shorter connection is taken to be one piece of work
_LEAST_START = 1.0  # seconds; a smaller difference is lost in the rounding of a log's times
_ENOUGH = 3  # requests of one kind to a service, to take their median
_QUICKEST = 0.05  # the share of answers, from the quickest, in which a start shows most plainly
_BEYOND_CHANCE = math.log(1000)


def with_connections(trace: Trace, state: str | None) -> Trace:
    """An idle connection starts its service and then gives way, while a busy one holds it.

    A log says only how long each was open, so the user must give the `state` of long ones.
    """
    connections = trace.answered(Answer.CONNECTION)
    if state is None and (lasting := connections & (trace.durations > _LONG_OPEN)).any():
        longest = np.argmax(np.where(lasting, trace.durations, 0))
        raise InputError(
            f"the log has WebSockets or TCP connections, one of them open to "
            f"{trace.names[trace.services[longest]]} for {trace.durations[longest]:,.0f} s, and "
            "does not say how busy they were; give --connections idle if they were mostly silent, "
            "as a browser tab's are, or else --connections busy"
        )
    if state != "idle":
        return trace
    # Its client went on with other requests while it was open, so no wait takes the time's place.
    return replace(trace, durations=np.where(connections, 0.0, trace.durations))


def usual_durations(trace: Trace) -> dict[str, float]:
    """The mean duration of each service that the log gives any for."""
    timed = ~np.isnan(trace.durations) & ~trace.answered(Answer.CONNECTION)
    services, count = trace.services[timed], len(trace.names)
    totals = np.bincount(services, trace.durations[timed], count).tolist()
    counts = np.bincount(services, minlength=count).tolist()
    return {
        name: total / n for name, total, n in zip(trace.names, totals, counts, strict=True) if n
    }


def without_swaps(
    trace: Trace, start_times: Mapping[str, float], note: Callable[[str], None]
) -> Trace:
    """Takes out of the durations the time that requests waited for the old system's swaps.

    In the order of their answers, requests fall into streaks for one service. A system that swaps
    begins a streak by waiting for the one before to end, and then for a start. So in its log
    the first answer of a streak is never as quick as the quickest that follow it.
    """
    timed = np.flatnonzero(~np.isnan(trace.durations) & trace.answered(Answer.USUAL))
    if not trace.traits.may_hold_waits or not timed.size:
        return trace
    rows = timed[np.argsort((trace.times + trace.durations)[timed], kind="stable")]
    services, arrivals, durations = trace.services[rows], trace.times[rows], trace.durations[rows]
    ends, is_first = arrivals + durations, np.diff(services, prepend=-1) != 0
    firsts, streak = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    begins = np.maximum(np.minimum.reduceat(arrivals, firsts), np.append(0.0, ends)[firsts])
    is_warm = ~is_first & (arrivals >= ends[firsts][streak] - trace.traits.has_whole_seconds)
    openings = ends[firsts] - begins
    cold = _by_service(services[firsts], openings)
    warm = _by_service(services[is_warm], durations[is_warm])
    starts = np.zeros(len(trace.names))
    if trace.traits.swaps or _shows_swaps(cold, warm):
        for service, own in cold.items():
            given = start_times.get(trace.names[service], 0.0)
            starts[service] = _start_time(own, warm.get(service, np.empty(0)), given)
    start = starts[services[firsts]]
    swapped = (start >= _LEAST_START) & (openings >= start / 2)
    if not swapped.any():
        return trace
    ready = np.where(swapped, np.minimum(begins + start, ends[firsts]), 0.0)
    waited = np.zeros(len(trace.times))
    waited[rows] = np.clip(ready[streak] - arrivals, 0.0, durations)
    note(
        f"the durations include {waited.sum():,.0f} s of waiting for {swapped.sum():,} starts in "
        "the old system, which is taken out; naming the --duration-column keeps it in"
    )
    waits = waited if trace.waits is None else trace.waits + waited
    return replace(trace, durations=trace.durations - waited, waits=waits)


def _by_service(services: Ints, values: Floats) -> dict[int, Floats]:
    order = np.argsort(services, kind="stable")
    found, begins = np.unique(services[order], return_index=True)
    return dict(zip(found.tolist(), np.split(values[order], begins)[1:], strict=True))


def _shows_swaps(cold: Mapping[int, Floats], warm: Mapping[int, Floats]) -> bool:
    """Each service's evidence would be about 1 by chance, so twice that is taken off for it."""
    evidence = (
        _evidence(cold[service], own) - 2 for service, own in warm.items() if len(own) >= _ENOUGH
    )
    return sum(evidence) > _BEYOND_CHANCE


def _evidence(cold: Floats, warm: Floats) -> float:
    """Minus the logarithm of the chance that so many warm answers are quicker than every cold one.

    A few cold ones may be quick all the same, such as errors. They are passed over, along with
    twice their share of the warm ones.
    """
    passed_over = int(_QUICKEST * len(cold))
    quicker = (warm < np.sort(cold)[passed_over] - _LEAST_START).sum()
    beyond = max(quicker - 2 * passed_over * len(warm) / len(cold), 0)
    return float(beyond * math.log1p(len(cold) / len(warm)))


def _start_time(cold: Floats, warm: Floats, given: float) -> float:
    """How long a service took to start in the old system, or 0 if it seems to have kept running."""
    if len(warm) >= _ENOUGH:
        difference = float(np.quantile(cold, _QUICKEST) - np.quantile(warm, _QUICKEST))
        return difference if _evidence(cold, warm) > _BEYOND_CHANCE / 3 else 0.0
    # With nothing to compare with, the given time is believed as far as the log leaves room for it.
    return min(given, float(cold.min())) if cold.min() >= given / 2 else 0.0
