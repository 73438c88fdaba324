"""What stopping a service costs beyond its next start: the stop's own time, and what goes cold.

A stop throws away more than a start brings back: a prompt cache, a buffer pool, whatever loads at
the first request. Some servers count that in their answers. For the rest, it is how much slower the
first answer after a start is than the others, once that is too plain to be chance.
"""

import math
from collections.abc import Sequence
from typing import Final

STOP_COST_WIDTH: Final = 10
_STOPS, _ANSWERS, _FIRST_ANSWERS = 8, 200, 20  # how many each mean remembers
_COUNTED = 2  # prompts grow and sessions change, so only the last few answers say what is warm now
_FEWEST = 4  # later answers, before a first one is compared with them
_SURE = 3.0  # standard errors
_LEAST_SPREAD = 0.1  # of the usual answer's time


class _Mean:
    """Of the latest `memory` or so values, with their variance."""

    __slots__ = ("count", "mean", "variance")

    def __init__(self, count: float = 0.0, mean: float = 0.0, variance: float = 0.0) -> None:
        self.count, self.mean, self.variance = count, mean, variance

    def add(self, value: float, memory: int) -> None:
        count = self.count = self.count + 1 if self.count < memory else memory
        error = value - self.mean
        self.mean += error / count
        self.variance += (error * (value - self.mean) - self.variance) / count


class StopCost:
    """One for each service, which its copies share."""

    __slots__ = ("_counted", "_first", "_later", "_stops", "cold", "stop_time")

    def __init__(self) -> None:
        self._stops, self._counted, self._first, self._later = _Mean(), _Mean(), _Mean(), _Mean()
        self.stop_time = 0.0
        self.cold = 0.0
        """The further seconds that a client's next request would take after a stop."""

    def stopped(self, seconds: float) -> None:
        self._stops.add(seconds, _STOPS)
        self.stop_time = self._stops.mean

    def counted(self, cold: float) -> None:
        """An answer has said what its client would lose. Such counts overrule any comparison."""
        self._counted.add(cold, _COUNTED)
        self.cold = self._counted.mean

    def answered(self, seconds: float, *, is_first: bool) -> None:
        """An answer with no counts took so long. It `is_first` since a start or a wake."""
        if is_first:
            self._first.add(seconds, _FIRST_ANSWERS)
        else:
            self._later.add(seconds, _ANSWERS)
        if not self._counted.count and (is_first or self._later.count < _FIRST_ANSWERS):
            self.cold = self._first_is_slower_by()

    def _first_is_slower_by(self) -> float:
        first, later = self._first, self._later
        if not first.count or later.count < _FEWEST:
            return 0.0
        spread = max(later.variance, first.variance, (_LEAST_SPREAD * later.mean) ** 2)
        # Few answers say little of their own spread, which Student's t allows for.
        bar = _SURE * (1 + _FEWEST / later.count)
        excess, error = first.mean - later.mean, math.sqrt(spread / first.count)
        return excess if excess > bar * error else 0.0

    # Across a restart.

    def row(self) -> list[float]:
        """Empty, if it knows nothing."""
        stops, counted = self._stops, self._counted
        answers = [n for m in (self._first, self._later) for n in (m.count, m.mean, m.variance)]
        row = [stops.count, stops.mean, counted.count, counted.mean, *answers]
        return [max(value, 0.0) for value in row] if any(row) else []

    def restore(self, row: Sequence[float]) -> None:
        """Each part, unless it has seen as much since."""
        parts = _Mean(*row[:2]), _Mean(*row[2:4]), _Mean(*row[4:7]), _Mean(*row[7:])
        own = self._stops, self._counted, self._first, self._later
        self._stops, self._counted, self._first, self._later = (
            kept if kept.count > seen.count else seen for kept, seen in zip(parts, own, strict=True)
        )
        self.stop_time = self._stops.mean
        self.cold = self._counted.mean if self._counted.count else self._first_is_slower_by()
