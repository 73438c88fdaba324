"""What are one service's keep and start indices, at a given demand?"""

import math
from array import array
from bisect import bisect_right
from dataclasses import dataclass
from typing import Self

import numpy as np

from slotwise.index.table import COUNTS, LEVELS, LOWEST_LEVEL, SwapRows

_WIDTH = len(COUNTS)
_LOWEST = 2.0**LOWEST_LEVEL


def _column(count: int) -> tuple[int, float]:
    """The column at or below a count, and how far the count is towards the next."""
    column = min(bisect_right(COUNTS, count), _WIDTH - 1) - 1
    return column, (count - COUNTS[column]) / (COUNTS[column + 1] - COUNTS[column])


_COLUMNS = [_column(count) for count in range(COUNTS[-1])]


@dataclass(slots=True, eq=False)
class SwapCosts:
    start_time: float
    delivery_time: float
    table_cost: float
    """The holding cost for which the controller made the grids."""
    _keep: "array[float]"
    _start: "array[float]"
    weight: float = 1.0
    """The replica's, which multiplies that cost and every index."""
    rate: float = 0.0
    loss: float = 0.0
    _level: int = 0
    _up: float = 0.0
    foreseen: bool = False
    """Whether a predictor has a part in the rate."""
    kept_count: int = 0
    kept: float = 0.0  # the last look-up, which most plans repeat
    stale_at: float = -math.inf
    """When the rate that was set must be forecast again."""
    idle_index: float = 0.0
    """The keep index with no request present."""

    @classmethod
    def of(cls, rows: SwapRows, row: int) -> Self:
        keep = array("f", rows.keep[row].astype(np.float32).tobytes())
        start = array("f", rows.start[row].astype(np.float32).tobytes())
        times = float(rows.start_time[row]), float(rows.delivery_time[row])
        return cls(*times, float(rows.holding_cost[row]), keep, start)

    @property
    def holding_cost(self) -> float:
        return self.table_cost * self.weight

    def set_weight(self, weight: float) -> None:
        if weight != self.weight:
            self.weight = weight
            self.set_rate(self.rate, self.loss)

    def set_rate(self, rate: float, loss: float = 0.0) -> None:
        """Sets the rate for later look-ups. An eviction costs `loss` seconds beyond the start."""
        self.rate, self.loss = rate, loss
        self._level, self._up, self.idle_index = self._locate(rate)
        if loss:
            self.idle_index *= self._dearness_of(loss)
        self.kept_count, self.kept = 0, self.idle_index

    def idle_index_at(self, rate: float, loss: float) -> float:
        return self._locate(rate)[2] * self._dearness_of(loss)

    def _dearness_of(self, loss: float) -> float:
        """The factor on the keep index for a `loss`, which counts as a longer start."""
        return 1 + loss / (self.start_time + 1e-3)

    def _locate(self, rate: float) -> tuple[int, float, float]:
        """The level below the demand, how far that is towards the next, and the idle index."""
        demand = rate * (self.start_time + self.delivery_time)
        scale = 1.0
        if demand < _LOWEST:
            level, up, scale = 0, 0.0, demand / _LOWEST
        else:
            mantissa, exponent = math.frexp(demand)
            level, up = exponent - 1 - LOWEST_LEVEL, 2 * mantissa - 1
            if level > LEVELS - 2:
                level, up = LEVELS - 2, 1.0
        level *= _WIDTH
        low = self._keep[level]
        return level, up, self.weight * scale * (low + up * (self._keep[level + _WIDTH] - low))

    def drain_time(self, present: int) -> float:
        """The expected time until the last of `present` requests has ended."""
        return self.delivery_time * max(math.log(present + 0.5) + 0.58, 0.0)

    def keep(self, present: int) -> float:
        if present != self.kept_count:
            self.kept = self._read(self._keep, present) if present else self.idle_index
            if present and self.loss:
                self.kept *= self._dearness_of(self.loss)
            self.kept_count = present
        return self.kept

    def start(self, waiting: int) -> float:
        return self._read(self._start, waiting)

    def _read(self, grid: "array[float]", count: int) -> float:
        column, right = _COLUMNS[count] if count < COUNTS[-1] else _column(count)
        at = self._level + column
        low, high = grid[at], grid[at + _WIDTH]
        if right:
            low += right * max(grid[at + 1] - low, 0.0)
            high += right * max(grid[at + _WIDTH + 1] - high, 0.0)
        return self.weight * (low + self._up * (high - low))
