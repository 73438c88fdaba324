"""Quantiles of many durations."""

import math

import numpy as np

from slotwise.model import Floats, Ints

_SHORTEST = 1e-6
_GROWTH = math.log(1.002)
_BUCKETS = 16_000
_LEAST_MERGED = 1 << 13


def _buckets(seconds: Floats) -> Ints:
    bucket = np.log(np.maximum(seconds, _SHORTEST) / _SHORTEST) / _GROWTH
    return np.minimum(np.rint(bucket), _BUCKETS - 1).astype(np.int64)


class Quantiles:
    """Quantiles of durations to 0.1%, in fixed memory."""

    def __init__(self) -> None:
        self._counts = np.zeros(_BUCKETS, dtype=np.int64)

    def add(self, seconds: Floats) -> None:
        np.add.at(self._counts, _buckets(seconds), 1)

    def quantile(self, share: float) -> float:
        below = np.cumsum(self._counts)
        bucket = int(np.searchsorted(below, share * below[-1]))
        return _SHORTEST * math.exp(bucket * _GROWTH) if bucket else 0.0


class GroupQuantiles:
    """The same for each of many groups. Only the buckets that are in use take memory."""

    def __init__(self, groups: int) -> None:
        self._groups = groups
        self._keys = self._counts = np.zeros(0, np.int64)  # a key is a group and a bucket
        self._unmerged: list[Ints] = []
        self._unmerged_count = 0

    def add(self, groups: Ints, seconds: Floats) -> None:
        self._unmerged.append(groups * _BUCKETS + _buckets(seconds))
        self._unmerged_count += len(groups)
        if self._unmerged_count > max(_LEAST_MERGED, len(self._keys) // 8):
            self._merge()

    def quantiles(self, share: float) -> Floats:
        """One for each group, which is 0 if it is empty."""
        self._merge()
        below = np.concatenate([[0], np.cumsum(self._counts)])
        bounds = below[np.searchsorted(self._keys, np.arange(self._groups + 1) * _BUCKETS)]
        sizes = np.diff(bounds)
        at = np.searchsorted(below, bounds[:-1] + np.ceil(share * sizes))
        buckets = np.concatenate([[0], self._keys])[at] % _BUCKETS
        return np.where((buckets > 0) & (sizes > 0), _SHORTEST * np.exp(buckets * _GROWTH), 0.0)

    def _merge(self) -> None:
        if self._unmerged:
            new, counts = np.unique(np.concatenate(self._unmerged), return_counts=True)
            at = np.searchsorted(self._keys, new)
            is_known = at < np.searchsorted(self._keys, new, "right")
            self._counts[at[is_known]] += counts[is_known]
            self._keys = np.insert(self._keys, at[~is_known], new[~is_known])
            self._counts = np.insert(self._counts, at[~is_known], counts[~is_known])
            self._unmerged, self._unmerged_count = [], 0
