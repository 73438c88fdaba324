"""The replicas that want a slot, in the order in which they stand."""

import math
from bisect import bisect_left, insort
from collections.abc import Iterator
from heapq import heapify, heappop
from typing import Final

from slotwise.scheduling.services import Replica

Standing = tuple[float, float, int, Replica, float, float]
"""A waiter's place in line: priority, minus when its wait began, service id (high sorts first);
then the replica, its index, and until when that is valid. A NamedTuple is too slow to make."""

LOOK_AHEAD: Final = 12
"""How many waiters are ranked afresh for a plan, or tried after one that did not fit."""


class WaitingLine:
    def __init__(self) -> None:
        self.standings: dict[Replica, Standing] = {}
        self.urgent: dict[Replica, None] = {}
        """The waiters that are pinned or past max_wait, and so go before the rest."""
        self.order: list[Standing] = []
        """All the waiters, by priority alone. The first in line is last."""
        self.without_permit: dict[Replica, None] = {}
        """The replicas that would be in line, but that max_copies does not yet allow to start."""

    def put(
        self, replica: Replica, since: float, rank: tuple[float, float, float], urgent: bool
    ) -> None:
        """Adds a waiter or moves it. `rank` is as `Policy.rank` gives it."""
        order, old = self.order, self.standings.get(replica)
        if old is not None:
            del order[-1 if order[-1] is old else bisect_left(order, old)]
        priority, index, until = rank
        new = self.standings[replica] = priority, -since, replica.service.id, replica, index, until
        insort(order, new)
        if urgent:
            self.urgent[replica] = None
        elif self.urgent:
            self.urgent.pop(replica, None)

    def remove(self, replica: Replica) -> None:
        if (old := self.standings.pop(replica, None)) is not None:
            order = self.order
            del order[-1 if order[-1] is old else bisect_left(order, old)]
            if self.urgent:
                self.urgent.pop(replica, None)

    def exchange(self, winner: Replica, loser: Replica, index: float, now: float) -> None:
        """Takes the winner out and puts the loser in, for `FreeSwaps`. Nobody may be urgent."""
        order, old = self.order, self.standings.pop(winner)
        del order[-1 if order[-1] is old else bisect_left(order, old)]
        new = self.standings[loser] = (index, -now, loser.service.id, loser, index, math.inf)
        insort(order, new)

    def invalidate(self, replica: Replica) -> None:
        if (old := self.standings.get(replica)) is not None:
            self.put(replica, -old[1], (old[0], old[4], -math.inf), replica in self.urgent)

    def index(self, replica: Replica) -> float:
        return self.standings[replica][4]

    def stale(self, now: float) -> list[Replica]:
        """The waiters near the front whose rank must be worked out again."""
        return [s[3] for s in self.order[-LOOK_AHEAD:] if s[5] < now]

    def in_order(self) -> Iterator[Replica]:
        if self.urgent:
            heap = [(self._urgency(each), n, each) for n, each in enumerate(self.urgent)]
            heapify(heap)
            while heap:
                yield heappop(heap)[2]
        for standing in reversed(self.order):
            if standing[3] not in self.urgent:
                yield standing[3]

    def _urgency(self, replica: Replica) -> float:
        return -math.inf if replica.spec.pinned else -self.standings[replica][1]
