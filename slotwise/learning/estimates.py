"""Rates from counts and exposures, with gamma intervals, forgetting and change detection."""

import math
from dataclasses import dataclass

import numpy as np

from slotwise.learning.gamma import gamma_bounds
from slotwise.model import Floats
from slotwise.totals import (
    ARRIVALS,
    DELIVERIES,
    EPISODE_EVENTS,
    OBSERVED,
    SERVICE_SECONDS,
    START_SECONDS,
    STARTS,
)

_ORDER = np.array([ARRIVALS, DELIVERIES, STARTS, OBSERVED, SERVICE_SECONDS, START_SECONDS])
_REMEMBERED = np.array([[20_000.0], [20_000.0], [8.0]])  # events of each kind, in an estimate
_FADE_SECONDS = 86_400.0  # arrivals also fade with time, or a quiet service's never would
_LONGEST_POOLING = 600.0

# CUSUM tests of "the rate has doubled" and "has halved". The evidence needed is a log-likelihood
# ratio, and is higher for deliveries, whose times are seldom as tame as the exponential.
_FACTORS = np.array([2.0, 0.5])[:, None, None]
_LOG_FACTORS, _DRIFTS = np.log(_FACTORS), _FACTORS - 1
_EVIDENCE = np.array([[12.0], [30.0]])

_SLOWEST, _FASTEST = 1e-9, 1e9


@dataclass(frozen=True, slots=True)
class Interval:
    value: Floats
    low: Floats
    high: Floats


class Estimates:
    """Each service's arrival rate, delivery rate and start time."""

    def __init__(self, services: int) -> None:
        self.state = np.zeros((24, services))
        """All that is remembered. The arrays below are views of it."""
        self._count, self._exposure = self.state[0:3], self.state[3:6]
        self._pool = self.state[6:12]  # counts and exposures not yet tested or faded
        self._cusum = self.state[12:].reshape(3, 2, 2, -1)  # evidence, count, exposure; test; kind
        self._events = 0.0

    def update(self, delta: Floats) -> bool:
        """Takes the columns of Totals for an episode. Returns whether tables are worth a look.

        Episodes are pooled until they hold enough to move an estimate, which keeps both a very
        quiet and a very busy edge cheap.
        """
        pool = self._pool
        pool += delta.take(_ORDER, axis=0)
        arrivals, deliveries, starts = np.add.reduce(pool[:3], axis=1).tolist()
        events, seconds = arrivals + deliveries, float(pool[3, 0])
        if not (
            events >= self._events / 100
            or (events >= EPISODE_EVENTS and seconds >= 1)
            or seconds >= _LONGEST_POOLING
            or (starts and pool[2] @ (self._count[2] < 2))
        ):
            return False
        self._events += events
        self._fold(pool[:3], pool[3:], seconds, busy=arrivals > 0)
        pool[:] = 0.0
        return True

    def _fold(self, count: Floats, exposure: Floats, seconds: float, *, busy: bool) -> None:
        evidence, cusum_count, cusum_exposure = self._cusum
        alarmed, before = evidence > _EVIDENCE, self._exposure[:2]
        expected = exposure[:2] * (self._count[:2] + 0.5) / (before + 1e-12)
        evidence += count[:2] * _LOG_FACTORS - _DRIFTS * expected
        cusum_count += count[:2]
        cusum_exposure += exposure[:2]
        self._cusum *= (evidence > 0) & (before > 0)

        fading = _REMEMBERED / np.maximum(self._count, _REMEMBERED)
        fading[0] *= math.exp(-min(seconds / _FADE_SECONDS, 30))
        for held, new in ((self._count, count), (self._exposure, exposure)):
            held *= fading
            held += new

        # An alarm must last into an episode with traffic: an edge that merely falls silent has not
        # changed which services matter. The estimate then starts again from the counts that raised
        # the alarm. Those before this episode count a quarter, as they may predate the change.
        if busy and alarmed.any():
            test, kind, service = np.nonzero(alarmed & (evidence > _EVIDENCE))
            for held, summed, new in (
                (self._count, cusum_count, count),
                (self._exposure, cusum_exposure, exposure),
            ):
                held[kind, service] = (summed[test, kind, service] + 3 * new[kind, service]) / 4
            self._cusum[:, :, kind, service] = 0.0

    def samples(self) -> tuple[Floats, Floats]:
        """The counts and exposures behind the three rates, one row each.

        A service that has yet to deliver or start borrows one event's worth from the others.
        """
        count, exposure = self._count + self._pool[:3], self._exposure + self._pool[3:]
        count[0] += 0.5
        if not (count.all() and exposure[0].all()):
            exposure[0, exposure[0] == 0] = 0.5
            for kind in (1, 2):
                seen = count[kind] > 0
                logs = np.log(exposure[kind, seen] / count[kind, seen] + 1 / _FASTEST)
                exposure[kind] += ~seen * math.exp(logs.sum() / max(logs.size, 1))
                count[kind] += ~seen
        return count, np.minimum(np.maximum(exposure, count / _FASTEST), count / _SLOWEST)

    def intervals(self) -> tuple[Interval, Interval, Floats]:
        """The arrival rates and delivery rates with gamma intervals, and the start times."""
        count, exposure = self.samples()
        arrival, delivery = (
            Interval(n / time, *(gamma_bounds(n) / time))
            for n, time in zip(count[:2], exposure[:2], strict=True)
        )
        return arrival, delivery, exposure[2] / count[2]
