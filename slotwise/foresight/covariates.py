"""Covariates that make a gap likelier to end soon: proportional hazards, fitted online.

They are the last answer's length and the pace of recent gaps. A coding agent that got a short
answer runs a tool and is back, and after a long one a person reads. Quick gaps also come together.
Where neither holds, the weights stay near 0 and the risk near 1.
"""

import math
from collections.abc import Sequence
from typing import Final

COVARIATES_WIDTH: Final = 6
_DOUBT = 15.0  # the evidence that a weight of 0 begins with
_KEPT = 0.995
_REMEMBERED = 100  # of the means
_RECENT = 0.35  # the last gap's part in the pace
_MOST = 2.0  # of the risk's logarithm


class _Covariate:
    __slots__ = ("evidence", "mean", "value", "weight")

    def __init__(self, weight: float = 0.0, evidence: float = 0.0, mean: float = 0.0) -> None:
        self.weight, self.evidence, self.mean = weight, evidence, mean
        self.value = 0.0
        """How far it is from its mean."""

    def see(self, seen: float, gain: float, part: float) -> None:
        self.mean += gain * (seen - self.mean)
        self.value += part * (seen - self.mean - self.value)

    def learn(self, error: float, expected: float) -> None:
        """A Newton step on the likelihood."""
        self.evidence = _KEPT * self.evidence + self.value**2 * expected
        self.weight += error * self.value / (max(self.evidence, 0.0) + _DOUBT)


class Covariates:
    def __init__(self, row: Sequence[float] = (0.0,) * COVARIATES_WIDTH) -> None:
        self._length, self._pace = _Covariate(*row[:3]), _Covariate(*row[3:])
        self.risk = 1.0
        """The present gap's hazard, over the usual one."""

    def row(self) -> list[float]:
        return [n for o in (self._length, self._pace) for n in (o.weight, o.evidence, o.mean)]

    def began(self, duration: float, samples: float) -> None:
        """Notes that a gap begins after an answer of `duration`. `samples` gaps came before."""
        length, pace = self._length, self._pace
        length.see(math.log(max(duration, 1e-3)), 1 / min(samples + 1, _REMEMBERED), 1.0)
        score = length.weight * length.value + pace.weight * pace.value
        self.risk = math.exp(max(min(score, _MOST), -_MOST))

    def ended(self, gap: float, soon: bool, hazard: float, samples: float) -> None:
        """Learns from a `gap`, in start times. `hazard` is the usual one while it was `soon`."""
        expected = min(self.risk * hazard, 3.0)
        self._length.learn(soon - expected, expected)
        self._pace.learn(soon - expected, expected)
        pace = math.log(min(max(gap, 0.02), 4.0))
        self._pace.see(pace, 1 / min(samples + 1, _REMEMBERED), _RECENT)
