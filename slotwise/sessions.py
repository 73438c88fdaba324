"""Clients that wait for their answers. The simulator and the load generator both play them."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from heapq import heappop, heappush
from itertools import count
from typing import NamedTuple


class Step(NamedTuple):
    """One request of a session."""

    service: int
    duration: float
    delay: float
    """After the answer to the one before. The first of a session counts from time 0."""
    overlaps: bool = False
    """The delay counts from the sending of the one before instead."""
    entry: int = -1
    """For several edges: the one at which it enters, or -1 for its session's."""
    cold: float = math.nan
    """The further seconds that it takes if its service has stopped since its session's last
    request to that service. NaN where that is not known."""
    is_lone: bool = False
    """It is of no session in its trace or workload. All such to one service share one cache."""
    client: str = ""
    """Who sent it, if its trace says. Otherwise each session is a client."""
    key: str = ""
    """The name of its API key."""


Session = Iterable[Step]
Cache = tuple[int, float]
"""Whose cache a request uses, and the further seconds that it takes if its server lacks that."""


class Call(NamedTuple):
    """A request that is to be sent now."""

    at: float
    step: Step
    session: int
    """They are numbered from 0, as they begin."""
    answered: Callable[[float], None]
    """Call it once, with the time, however the request ends."""

    @property
    def client(self) -> str:
        """Empty if that is not known."""
        return self.step.client or (self.step.key if self.step.is_lone else str(self.session))

    @property
    def cache(self) -> "Cache":
        return -1 if self.step.is_lone else self.session, self.step.cold


class Clients:
    def __init__(self, sessions: Iterable[Session]) -> None:
        """They come in the order of their first requests, and are read only as those fall due."""
        self._coming = enumerate(map(iter, sessions))
        self._agenda: list[tuple[float, int, Step, int, Iterator[Step]]] = []
        self._order = count()
        self._newest = -1  # the session that has not begun
        self._unanswered = 0
        self._admit_another()

    @property
    def next_at(self) -> float:
        """An answer may bring it forward."""
        return self._agenda[0][0] if self._agenda else math.inf

    @property
    def done(self) -> bool:
        """Nothing more will be sent."""
        return not (self._agenda or self._unanswered)

    def send(self) -> Call:
        """The request that is due at `next_at`."""
        at, _, step, session, rest = heappop(self._agenda)
        if session == self._newest:
            self._admit_another()
        following = next(rest, None)
        if following is not None and not following.overlaps:
            self._unanswered += 1
            return Call(at, step, session, partial(self._answered, following, session, rest))
        if following is not None:
            self._book(following, session, rest, at)
        return Call(at, step, session, unheeded)

    def _admit_another(self) -> None:
        self._newest, steps = next(self._coming, (-1, iter(())))
        if (first := next(steps, None)) is not None:
            self._book(first, self._newest, steps, 0.0)

    def _answered(self, following: Step, session: int, rest: Iterator[Step], now: float) -> None:
        self._unanswered -= 1
        self._book(following, session, rest, now)

    def _book(self, step: Step, session: int, rest: Iterator[Step], since: float) -> None:
        heappush(self._agenda, (since + step.delay, next(self._order), step, session, rest))


def unheeded(value: float) -> None:
    """The callback for when nothing listens."""
