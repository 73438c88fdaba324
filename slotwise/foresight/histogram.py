"""How long something has lately lasted, in bins that each are half again as wide as the last."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Final

BINS: Final = 40
EDGES: Final = (0.0, *(0.03 * 1.5**n for n in range(BINS)))
"""The bins' edges, in seconds. The last bin also has all that is longer."""
_KEPT = 0.995  # of each sample's weight, at every later one


def bin_of(seconds: float) -> int:
    return bisect_right(EDGES, seconds, 1, BINS) - 1


class Histogram:
    __slots__ = ("_counts", "_unit", "total")

    def __init__(self, counts: Sequence[float] = ()) -> None:
        self._counts = list(counts) or [0.0] * BINS
        self._unit = 1.0  # it grows, in place of all the counts fading
        self.total = sum(counts)

    def add(self, seconds: float) -> None:
        self._unit /= _KEPT
        self._counts[bin_of(seconds)] += self._unit
        self.total = _KEPT * self.total + 1
        if self._unit > 1e9:
            self._counts, self._unit = self.counts(), 1.0

    def counts(self) -> list[float]:
        return [count / self._unit for count in self._counts]

    def left_after(self, age: float, guess: float, weight: float) -> float:
        """The mean time left of a sample that has lasted `age`. `guess` is a prior of `weight`."""
        count = weight * self._unit
        seconds = count * guess
        for at in range(bin_of(age), BINS):
            if self._counts[at] and age < (high := EDGES[at + 1]):
                low = max(EDGES[at], age)
                beyond = self._counts[at] * (high - low) / (high - EDGES[at])
                count += beyond
                seconds += beyond * ((low + high) / 2 - age)
        return seconds / count
