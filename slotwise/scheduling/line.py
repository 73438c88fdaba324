"""The services that want a slot, in the order in which they stand."""

import math
from bisect import bisect_left, insort
from collections.abc import Iterator
from heapq import heapify, heappop
from typing import Final

from slotwise.scheduling.services import Replica

Standing = tuple[float, float, int, Replica, float, float]
"""Its priority, minus the time at which its wait began, and its id, by which the high stand first.
Then the service, its index, and until when that is good. A NamedTuple is too slow to make."""

LOOK_AHEAD: Final = 12
"""How many waiters are ranked afresh for a plan, or tried after one that did not fit."""


class WaitingLine:
    def __init__(self) -> None:
        self.standings: dict[Replica, Standing] = {}
        self.urgent: dict[Replica, None] = {}
        """Those that are pinned or past max_wait, and so go before the rest."""
        self.order: list[Standing] = []
        """By priority alone. The first in line is last."""
        self.without_permit: dict[Replica, None] = {}
        """Those that would be in line, but that max_copies does not yet allow to start."""

    def put(
        self, replica: Replica, since: float, rank: tuple[float, float, float], urgent: bool
    ) -> None:
        """`rank` is as `Policy.rank` gives it."""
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
        """With nobody urgent, one leaves and another comes, whose index is its priority."""
        order, old = self.order, self.standings.pop(winner)
        del order[-1 if order[-1] is old else bisect_left(order, old)]
        new = self.standings[loser] = (index, -now, loser.service.id, loser, index, math.inf)
        insort(order, new)

    def outdate(self, replica: Replica) -> None:
        if (old := self.standings.get(replica)) is not None:
            self.put(replica, -old[1], (old[0], old[4], -math.inf), replica in self.urgent)

    def index(self, replica: Replica) -> float:
        return self.standings[replica][4]

    def outdated(self, now: float) -> list[Replica]:
        """Of those near the front, the ones whose rank is no longer good."""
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
