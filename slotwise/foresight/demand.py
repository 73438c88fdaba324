"""A forecast of each service's arrival rate right now.

Real demand comes in bursts, so the long-run rate says little about the next minute. The forecast is
a weighted sum of the arrival counts, decayed over several horizons. The weights are shared by the
edge's services and fitted as requests come, by expectation-maximisation: each arrival is credited
to the horizons that foresaw it. Steady traffic moves the weight to the long horizons and bursty
traffic to the short ones, so there is nothing to set.
"""

from functools import partial
from math import exp

import numpy as np

from slotwise.foresight.burst_counts import BurstCounts
from slotwise.model import Floats

_HORIZONS = 0.5 * 7.0 ** np.arange(5)
"""The horizons, in mean start times. Sums over the five are written out below, for speed."""
_PRIOR, _REMEMBERED = 20, 300  # arrivals that the even weights count as, and that are remembered
_LEAST_WEIGHT = 0.002  # so that a horizon can win its weight back
_REFIT_EVERY = 8
_SHORTEST_GAP = 0.3  # of the time scale; no eviction hangs on foreseeing a shorter one
_SILENT = 4.0  # of the time scale; after this, BurstCounts corrects the rate

_Five = tuple[float, float, float, float, float]


class Demand:
    def __init__(self, now: float) -> None:
        self._counts: dict[int, tuple[float, _Five]] = {}
        self._weights: Floats = np.full(len(_HORIZONS), 1 / len(_HORIZONS))
        self._credits: list[_Five] = []
        self._seen = _PRIOR
        self._burst_counts = BurstCounts()
        self.time_scale = 1.0
        self.begin(now)

    def begin(self, now: float) -> None:
        """Sets the time at which observation began."""
        self._born = now
        self.rescale(self.time_scale, now)

    def rescale(self, time_scale: float, now: float) -> None:
        self.time_scale = float(time_scale)  # arithmetic on one of numpy's is slow
        self._decays: list[float] = (1 / (time_scale * _HORIZONS)).tolist()
        self._refresh(now)

    def _refresh(self, now: float) -> None:
        """Works out what a count adds to the rate at each horizon, allowing for a short history."""
        age = now - self._born + self.time_scale
        pairs = zip(self._weights.tolist(), self._decays, strict=True)
        self._gains: list[float] = [
            w * decay / max(1 - exp(-decay * age), 1e-12) for w, decay in pairs
        ]
        self._good_until = now + age / 20

    def _decayed(self, service: int, now: float) -> _Five:
        if (known := self._counts.get(service)) is None:
            return 0.0, 0.0, 0.0, 0.0, 0.0
        t, (a, b, c, d, e), (p, q, r, s, u) = known[0] - now, known[1], self._decays
        return a * exp(t * p), b * exp(t * q), c * exp(t * r), d * exp(t * s), e * exp(t * u)

    def record(self, service: int, now: float, n: int = 1) -> None:
        if now > self._good_until:
            self._refresh(now)
        a, b, c, d, e = counts = self._decayed(service, now)
        gap = now - self._counts[service][0] if e > 1e-100 else 0.0
        if gap > _SILENT * self.time_scale or e <= 1e-100:
            self._burst_counts.opened(service, partial(self._silent_rate, now))
        self._counts[service] = (now, (a + n, b + n, c + n, d + n, e + n))
        if gap > _SHORTEST_GAP * self.time_scale:
            self._credits.append(counts)
            if len(self._credits) >= max(_REFIT_EVERY, self._seen / 8):
                self._refit(now)

    def _refit(self, now: float) -> None:
        parts = np.array(self._credits) * self._gains
        shares = (parts / parts.sum(axis=1, keepdims=True)).sum(axis=0)
        self._seen = min(self._seen + len(parts), _REMEMBERED)
        moved = self._weights + (shares - len(parts) * self._weights) / self._seen
        self._weights = np.maximum(moved, _LEAST_WEIGHT)
        self._credits.clear()
        self._refresh(now)

    def rate(self, service: int, now: float) -> float:
        if now > self._good_until:
            self._refresh(now)
        return self.peek(service, now)

    def peek(self, service: int, now: float) -> float:
        """As `rate`, but it changes nothing, so `now` may be in the future."""
        rate = self._sum(service, now)
        if rate and now > self._counts[service][0] + _SILENT * self.time_scale:
            return self._burst_counts.adjust(service, rate)
        return rate

    def _silent_rate(self, now: float, service: int) -> float:
        silent = now > self._counts[service][0] + _SILENT * self.time_scale
        return self._sum(service, now) if silent else 0.0

    def _sum(self, service: int, now: float) -> float:
        (a, b, c, d, e), (p, q, r, s, u) = self._decayed(service, now), self._gains
        return a * p + b * q + c * r + d * s + e * u
