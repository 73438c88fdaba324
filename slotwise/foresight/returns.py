"""What is known of a service's clients that wait for their answers: their gaps and streaks.

A gap is from the service's falling idle to its next request. A streak is a series of requests whose
gaps are each shorter than a start. Time spent waiting for a slot is no part of it.
"""

import math
from collections.abc import Mapping, Sequence

from slotwise.foresight.covariates import Covariates
from slotwise.foresight.gaps import Gaps
from slotwise.foresight.histogram import Histogram

AgentState = Mapping[str, Sequence[float]]
"""What the agent has learned of one service, by the stored name of each part. The controller keeps
it across restarts."""

# These are in start times.
_STREAK_GAP = 1.0
_SOON = 4.0  # a return within this is what the covariates predict
_HORIZON = 4.0
_FAR = 8.0  # a request after such a gap is a newcomer's
# And these in samples.
_LIKE_THE_REST = 5.0  # gaps that are like the whole edge's
_AS_LONG_AGAIN = 2.0  # streaks that go on for as long as they have lasted
_KEPT = 0.98  # of each newcomer's weight, at every later one


class Returns:
    def __init__(self, usual: Gaps, state: AgentState) -> None:
        """`usual` has the gaps of the whole edge."""
        self._usual = usual
        self.gaps = Gaps(usual, _LIKE_THE_REST, state.get("gaps", ()))
        self.streaks = Histogram(state.get("runs", ()))
        self.covariates = Covariates(state["omens"]) if "omens" in state else Covariates()
        # Apart from the gaps, of which one long streak leaves nothing else.
        self._newcomers, self._silence = state.get("newcomers", (0.0, 0.0))
        self.age = 0.0
        """How long the present streak has lasted."""
        self._answered_at = -math.inf
        self._left: float | None = None

    def state(self) -> AgentState:
        return {
            "gaps": self.gaps.seen.counts(),
            "runs": self.streaks.counts(),
            "newcomers": [self._newcomers, self._silence],
            "omens": self.covariates.row(),
        }

    def answered(self, admitted: float, now: float, *, last: bool) -> None:
        self.age += now - max(admitted, self._answered_at)
        self._answered_at, self._left = now, None
        if last:
            self.covariates.began(now - admitted, self.gaps.seen.total)

    def came_back(self, gap: float, start_time: float) -> None:
        soon = _SOON * start_time
        hazard = self.gaps.hazard_until(min(gap, soon))
        self.covariates.ended(gap / max(start_time, 1e-9), gap < soon, hazard, self.gaps.seen.total)
        self.gaps.add(gap)
        self._usual.add(gap)
        if gap < _STREAK_GAP * start_time:
            self.age += gap
            return
        self.streaks.add(self.age)
        self.age, self._left = 0.0, None
        if (silence := gap - _FAR * start_time) > 0:
            self._newcomers = _KEPT * self._newcomers + 1
            self._silence = _KEPT * self._silence + silence

    def left(self) -> float:
        """The expected time left of the present streak, as at its last answer."""
        if self._left is None:
            self._left = self.streaks.left_after(self.age, self.age, _AS_LONG_AGAIN)
        return self._left

    def rate(self, idle: float, start_time: float) -> float:
        """The steady arrival rate that matches what is expected after a gap of `idle`."""
        far = _FAR * start_time
        newcomers = (self._newcomers + 1) / (self._silence + max(idle, far))
        if idle >= far:
            return newcomers
        chance = seconds = 0.0
        end = idle + _HORIZON * start_time
        for _, back, spent in self.gaps.spells(idle, end, self.covariates.risk):
            chance, seconds = chance + back, seconds + spent
        return max(newcomers, chance / seconds)
