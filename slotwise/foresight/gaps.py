"""How soon a client is back: the hazard of its gaps, and how long it pays to wait for it."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

from slotwise.foresight.histogram import BINS, EDGES, Histogram, bin_of

_WIDTHS = [high - low for low, high in pairwise(EDGES)]
_REACH = 4.0  # no gap is waited out that costs this many times what a return gains
_REFIT_SHARE = 0.1  # the hazards are worked out again when so much of the histogram is new


class Gaps:
    """A distribution of gaps. A bin with few leans on a `prior`: other gaps, or a fixed chance."""

    def __init__(self, prior: "Gaps | float", weight: float, counts: Sequence[float] = ()) -> None:
        self._prior, self._weight = prior, weight
        self.seen = Histogram(counts)
        self._new = math.inf
        self._chances: list[float] = []  # that one which has reached each bin ends within it
        self._hazards: list[float] = []  # summed over each bin
        self._summed: list[float] = []  # up to each bin

    def add(self, seconds: float) -> None:
        self.seen.add(seconds)
        self._new += 1

    def pool(self, counts: Sequence[float]) -> None:
        self.seen = Histogram([a + b for a, b in zip(self.seen.counts(), counts, strict=True)])
        self._new = math.inf

    def _fit(self) -> None:
        if self._new <= _REFIT_SHARE * self.seen.total:
            return
        if isinstance(prior := self._prior, Gaps):
            prior._fit()
        priors = prior._chances if isinstance(prior, Gaps) else [prior] * BINS
        counts, weight = self.seen.counts(), self._weight
        beyond = list(accumulate(reversed(counts)))[::-1]
        self._chances = [
            min((count + weight * chance) / (reached + weight), 0.999)
            for count, reached, chance in zip(counts, beyond, priors, strict=True)
        ]
        self._hazards = [-math.log1p(-chance) for chance in self._chances]
        self._summed, self._new = [0.0, *accumulate(self._hazards)], 0

    def hazard_until(self, seconds: float) -> float:
        """The cumulative hazard."""
        self._fit()
        at = bin_of(seconds)
        return self._summed[at] + self._hazards[at] * min((seconds - EDGES[at]) / _WIDTHS[at], 1.0)

    def spells(self, idle: float, end: float, risk: float) -> Iterator[tuple[float, float, float]]:
        """The future of a gap that has lasted `idle`, at `risk` times the usual hazard.

        For each bin: when it ends, the chance of a return within it, and the mean time spent in it.
        """
        self._fit()
        away, hazards = 1.0, self._hazards
        for at in range(bin_of(idle), bin_of(end) + 1):
            high = EDGES[at + 1] if EDGES[at + 1] < end else end  # min() and max() would show
            width = high - idle if high > idle else 0.0
            back = -away * math.expm1(-risk * hazards[at] * width / _WIDTHS[at])
            yield high, back, width * (away - back / 2)
            away, idle = away - back, high

    def worth_waiting(
        self,
        idle: float,
        gain: float,
        cost: float,
        risk: float = 1.0,
        fade: float = 0.0,
        most: float = 0.0,
    ) -> float:
        """How long a gap to wait out, or 0, if a return gains `gain` and each second costs `cost`.

        The gain falls by `fade` for each second from now, for `most` seconds.
        """
        value = best = until = 0.0
        begin = idle
        for end, back, seconds in self.spells(idle, _REACH * gain / cost, risk):
            value += back * (gain - fade * min((begin + end) / 2 - idle, most)) - cost * seconds
            if value > best:
                best, until = value, end
            begin = end
        return until
