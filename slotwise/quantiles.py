"""Quantiles of many durations."""

import math

import numpy as np

from slotwise.model import Floats

_SHORTEST = 1e-6
_GROWTH = math.log(1.002)
_BUCKETS = 16_000


class Quantiles:
    """Quantiles of durations to 0.1%, in fixed memory."""

    def __init__(self) -> None:
        self._counts = np.zeros(_BUCKETS, dtype=np.int64)

    def add(self, seconds: Floats) -> None:
        bucket = np.log(np.maximum(seconds, _SHORTEST) / _SHORTEST) / _GROWTH
        np.add.at(self._counts, np.minimum(np.rint(bucket), _BUCKETS - 1).astype(np.intp), 1)

    def quantile(self, share: float) -> float:
        below = np.cumsum(self._counts)
        bucket = int(np.searchsorted(below, share * below[-1]))
        return _SHORTEST * math.exp(bucket * _GROWTH) if bucket else 0.0
