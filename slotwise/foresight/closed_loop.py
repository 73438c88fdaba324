"""Detects whether a service's clients wait for their answers, without knowing who they are.

Independent clients arrive at one rate whatever has just happened. Clients that wait arrive much
faster while one has been answered and is not back ("out") than while all are waiting ("in").
"""

import math
from collections import deque
from collections.abc import Sequence

_WINDOW = 1.5  # start times, after which a client that is not back has gone
_KEPT = 0.99  # of the evidence, at each arrival
_FASTER = 2.0  # times the independent clients' rate
_INDEPENDENT = 2.0  # independent arrivals that are assumed before any is seen
_SURE = 3.0  # standard deviations above chance
_OVERDUE = 20.0  # times the mean time between returns
_MOST_OUT = 64


class ClosedLoop:
    __slots__ = ("_back", "_clock", "_in", "_others", "_out", "_out_for", "idle_at", "sureness")

    def __init__(self, evidence: Sequence[float] = (0.0,) * 4) -> None:
        # The arrivals and the seconds while somebody was out, and while all were in.
        self._back, self._out_for, self._others, self._in = evidence
        self._out: deque[float] = deque(maxlen=_MOST_OUT)  # when each was answered
        self._clock = 0.0
        self.idle_at = math.inf
        """When the last request present was answered, unless another has come."""
        self.sureness = self._weigh()
        """It is 0 for independent clients, and near 1 if nearly every request follows an answer."""

    def evidence(self) -> list[float]:
        return [self._back, self._out_for, self._others, self._in]

    @property
    def came_back_twice(self) -> bool:
        return self._back > 1

    def _advance(self, now: float, present: int, start_time: float) -> None:
        clock, self._clock = self._clock, now
        if self._out:
            gone_at = self._out[-1] + _WINDOW * start_time
            if now <= gone_at:
                self._out_for += now - clock
                return
            self._out.clear()
            if clock < gone_at:
                self._out_for += gone_at - clock
                clock = gone_at
        if present:
            self._in += now - clock

    def arrived(self, now: float, present: int, start_time: float) -> None:
        """Notes an arrival, which `present` does not count yet."""
        self._advance(now, present, start_time)
        self.idle_at = math.inf
        if self._out or present:
            self._back, self._out_for = _KEPT * self._back, _KEPT * self._out_for
            self._others, self._in = _KEPT * self._others, _KEPT * self._in
        if self._out:
            self._out.pop()
            self._back += 1
        elif present:
            self._others += 1
        self.sureness = self._weigh()

    def passed_by(self, count: int) -> None:
        """Counts requests that went to another replica as those of independent clients."""
        self._others += count
        self.sureness = self._weigh()

    def _weigh(self) -> float:
        seen, needed = self._back * self._in, (self._others + _INDEPENDENT) * self._out_for
        if seen <= _FASTER * needed:
            return 0.0
        count, share = self._back + self._others, self._out_for / (self._out_for + self._in)
        by_chance = (self._back - count * share) ** 2 <= _SURE**2 * count * share * (1 - share)
        return 0.0 if by_chance else 1 - (_FASTER * needed / seen) ** 2

    def answered(self, now: float, present: int, start_time: float) -> None:
        """Notes an answer, whose request `present` still counts."""
        self._advance(now, present, start_time)
        self._out.append(now)
        if present == 1:
            self.idle_at = now

    def expected(self, now: float, start_time: float) -> int:
        """How many clients have been answered, and are neither back nor overdue."""
        since = now - min(start_time, _OVERDUE * self._out_for / max(self._back, 1.0))
        return sum(at > since for at in self._out)
