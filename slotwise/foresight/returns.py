"""What is known of a service's clients that wait for their answers: their gaps and their runs.

A gap is from the service's falling idle to its next request. A run is the work and the gaps between
two gaps that are longer than a start. Time spent waiting for a slot is no part of it.
"""

import math
from collections.abc import Mapping, Sequence

from slotwise.foresight.gaps import Gaps
from slotwise.foresight.histogram import Histogram
from slotwise.foresight.omens import Omens

Memory = Mapping[str, Sequence[float]]
"""What outlives a restart, of one service's clients. A part that is not known is left out."""

# These are in start times.
_RUN_GAP = 1.0
_SOON = 4.0  # what the omens foretell
_HORIZON = 4.0
_FAR = 8.0  # a request after such a gap is a newcomer's
# And these in samples.
_LIKE_THE_REST = 5.0  # gaps that are like the whole edge's
_AS_LONG_AGAIN = 2.0  # runs that go on for as long as they have lasted
_KEPT = 0.98  # of each newcomer's weight, at every later one


class Returns:
    def __init__(self, usual: Gaps, memory: Memory) -> None:
        """`usual` has the gaps of the whole edge."""
        self._usual = usual
        self.gaps = Gaps(usual, _LIKE_THE_REST, memory.get("gaps", ()))
        self.runs = Histogram(memory.get("runs", ()))
        self.omens = Omens(memory["omens"]) if "omens" in memory else Omens()
        # Apart from the gaps, of which one long run leaves nothing else.
        self._newcomers, self._silence = memory.get("newcomers", (0.0, 0.0))
        self.age = 0.0
        """Of the present run."""
        self._answered_at = -math.inf
        self._left: float | None = None

    def memory(self) -> Memory:
        return {
            "gaps": self.gaps.seen.counts(),
            "runs": self.runs.counts(),
            "newcomers": [self._newcomers, self._silence],
            "omens": self.omens.row(),
        }

    def answered(self, admitted: float, now: float, *, last: bool) -> None:
        self.age += now - max(admitted, self._answered_at)
        self._answered_at, self._left = now, None
        if last:
            self.omens.began(now - admitted, self.gaps.seen.total)

    def came_back(self, gap: float, start_time: float) -> None:
        soon = _SOON * start_time
        hazard = self.gaps.hazard_until(min(gap, soon))
        self.omens.ended(gap / max(start_time, 1e-9), gap < soon, hazard, self.gaps.seen.total)
        self.gaps.add(gap)
        self._usual.add(gap)
        if gap < _RUN_GAP * start_time:
            self.age += gap
            return
        self.runs.add(self.age)
        self.age, self._left = 0.0, None
        if (silence := gap - _FAR * start_time) > 0:
            self._newcomers = _KEPT * self._newcomers + 1
            self._silence = _KEPT * self._silence + silence

    def left(self) -> float:
        """Of the present run, on average, as at its last answer."""
        if self._left is None:
            self._left = self.runs.left_after(self.age, self.age, _AS_LONG_AGAIN)
        return self._left

    def rate(self, idle: float, start_time: float) -> float:
        """The steady rate that is as good as what may come, after so long a gap."""
        far = _FAR * start_time
        newcomers = (self._newcomers + 1) / (self._silence + max(idle, far))
        if idle >= far:
            return newcomers
        chance = seconds = 0.0
        for _, back, spent in self.gaps.spells(idle, idle + _HORIZON * start_time, self.omens.risk):
            chance, seconds = chance + back, seconds + spent
        return max(newcomers, chance / seconds)
