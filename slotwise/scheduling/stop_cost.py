"""What stopping a service costs beyond its next start: the stop's own time, and what goes cold.

A stop throws away more than a start brings back: a prompt cache, a buffer pool, whatever loads at
the first request. Some servers count that in their answers. For the rest, it is how much slower the
first answer after a start is than later ones of its kind, once that is too plain to be chance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

STOP_COST_WIDTH: Final = 13
NOT_COUNTED: Final = math.nan
"""A `Request.cold` that teaches nothing, for a driver that calls `answered` by itself."""

_STOPS, _ANSWERS, _FIRST_ANSWERS = 8, 200, 20  # how many each mean remembers
_COUNTED = 2  # prompts grow and sessions change, so only the last few answers say what is warm now
_EACH_RUN = 16  # later answers that are heeded after each start; the rest cost no time
_FEWEST = 3  # later answers, before a first one is compared with them
_MOST_KINDS = 8
_MOST_RUNS_UNSEEN = 8  # and then a kind is forgotten, since nobody asks for it any more
_SURE = 3.0  # standard errors
_LEAST_VARIANCE = 0.1**2  # of a logarithm, so a tenth of the usual answer's time
_LEAST_COLD = 0.05  # seconds; any first answer is a little slower, by its new connection


@dataclass(slots=True)
class _Mean:
    """A running mean of the latest `window` or so values."""

    count: float = 0.0
    mean: float = 0.0

    def add(self, value: float, window: int) -> None:
        count = self.count = self.count + 1 if self.count < window else window
        self.mean += (value - self.mean) / count


class _Durations:
    """Durations' mean, and the mean and variance of their logarithms, which outliers sway less."""

    __slots__ = ("count", "log_mean", "log_variance", "mean")

    def __init__(self, row: Sequence[float] = (0.0, 0.0, 0.0, 0.0)) -> None:
        self.count, self.mean, self.log_mean, self.log_variance = row

    def add(self, seconds: float, window: int) -> None:
        count = self.count = self.count + 1 if self.count < window else window
        self.mean += (seconds - self.mean) / count
        error = math.log1p(1000 * seconds) - self.log_mean
        self.log_mean += error / count
        self.log_variance += (error * error * (1 - 1 / count) - self.log_variance) / count

    def row(self) -> list[float]:
        return [self.count, self.mean, self.log_mean, self.log_variance]


class _Comparison:
    """The first answers of one kind after starts, and the later ones."""

    __slots__ = ("excess", "first", "later", "runs_unseen", "wanted")

    def __init__(self, first: _Durations, later: _Durations) -> None:
        self.first, self.later = first, later
        self.wanted, self.runs_unseen = _EACH_RUN, 0
        self.excess = self.first_is_slower_by()

    def first_is_slower_by(self) -> float:
        first, later = self.first, self.later
        excess = first.mean - later.mean
        if excess < _LEAST_COLD or first.count < 1 or later.count < _FEWEST:
            return 0.0
        variance = max(later.log_variance, first.log_variance, _LEAST_VARIANCE)
        error = math.sqrt(variance * (1 / first.count + 1 / later.count))
        # Few answers say little of their own spread, and one alone may be a fluke.
        bar = _SURE * (1 + _FEWEST / later.count) * (1 + first.count**-2)
        return excess if first.log_mean - later.log_mean > bar * error else 0.0

    def merit(self) -> tuple[float, float]:
        return self.excess, self.first.count + self.later.count


class StopCost:
    """What stopping a service costs. Its replicas share one."""

    __slots__ = ("_counted", "_kinds", "_stops", "cold", "stop_time")

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """Forgets all, because the service is now another program, or is run in another way."""
        self._stops, self._counted = _Mean(), _Mean()
        self._kinds: dict[int, _Comparison] = {}
        self.stop_time = 0.0
        self.cold = 0.0
        """The further seconds that a client's next request would take after a stop."""

    def stopped(self, seconds: float) -> None:
        self._stops.add(seconds, _STOPS)
        self.stop_time = self._stops.mean
        for kind, answers in list(self._kinds.items()):
            answers.runs_unseen += 1
            if answers.runs_unseen > _MOST_RUNS_UNSEEN:
                del self._kinds[kind]
                self._reckon()

    def counted(self, cold: float) -> None:
        """Notes the seconds that an answer's counts say its client would lose by a stop."""
        if 0 <= cold < math.inf:
            self._counted.add(cold, _COUNTED)
            self._reckon()

    def answered(self, seconds: float, *, is_first: bool, kind: int = 0, among: int = 1) -> None:
        """Notes the time of an answer with no counts, which may be the first since a start.

        A first one may be `among` several that had waited for that start, and slowed each other.
        """
        if (answers := self._kinds.get(kind)) is None:
            answers = self._add_kind(kind, _Comparison(_Durations(), _Durations()))
        if seconds < 0:  # by a rounding error
            seconds = 0.0
        if is_first:
            others = (among - 1) * (answers.later.mean if answers.later.count else seconds)
            answers.first.add(max(seconds - others, seconds / among), _FIRST_ANSWERS)
            answers.wanted, answers.runs_unseen = _EACH_RUN, 0
        elif answers.wanted:
            answers.later.add(seconds, _ANSWERS)
            answers.wanted -= 1
            if not answers.excess and answers.later.count > _EACH_RUN:
                return  # one more among so many changes nothing before the next start
        else:
            return
        if (excess := answers.first_is_slower_by()) != answers.excess:
            answers.excess = excess
            self._reckon()

    def first_is_slower_by(self, kind: int) -> float:
        return answers.excess if (answers := self._kinds.get(kind)) else 0.0

    def _add_kind(self, kind: int, answers: _Comparison) -> _Comparison:
        kinds = self._kinds
        if len(kinds) >= _MOST_KINDS:
            del kinds[min(kinds, key=lambda each: kinds[each].merit())]
        kinds[kind] = answers
        return answers

    def _reckon(self) -> None:
        self.cold = max([self._counted.mean, *[each.excess for each in self._kinds.values()]])

    # Across a restart.

    def row(self) -> list[float]:
        """The values to save, if any. Of the kinds of answer, only the most telling is saved."""
        stops, counted, kinds = self._stops, self._counted, self._kinds
        row = [stops.count, stops.mean, counted.count, counted.mean]
        if kinds:
            kind = max(kinds, key=lambda each: kinds[each].merit())
            row += [kind, *kinds[kind].first.row(), *kinds[kind].later.row()]
        row += [0.0] * (STOP_COST_WIDTH - len(row))
        return [max(value, 0.0) for value in row] if any(row) else []

    def restore(self, row: Sequence[float]) -> None:
        """Loads each part of a saved `row`, unless as much has been seen since this boot."""
        if row[0] > self._stops.count:
            self._stops = _Mean(*row[:2])
        if row[2] > self._counted.count:
            self._counted = _Mean(*row[2:4])
        kept, kind = _Comparison(_Durations(row[5:9]), _Durations(row[9:])), int(row[4])
        if (seen := self._kinds.get(kind)) is None or kept.merit()[1] > seen.merit()[1]:
            self._add_kind(kind, kept)
        self.stop_time = self._stops.mean
        self._reckon()
