"""The services that want a slot, in the order in which they stand."""

import math
from bisect import bisect_left, insort
from collections.abc import Iterator
from heapq import nsmallest
from typing import Final

from slotwise.scheduling.services import Service

Standing = tuple[float, float, int, Service]
"""Its priority, minus the time at which its wait began, its id and itself. High is first."""

LOOK_AHEAD: Final = 12
"""How many waiters are ranked afresh for a plan, or tried after one that did not fit."""


class WaitingLine:
    def __init__(self) -> None:
        self.standings: dict[Service, Standing] = {}
        self.urgent: dict[Service, None] = {}
        """Those that are pinned or past max_wait, and so go before the rest."""
        self._sorted: list[Standing] = []  # the first in line is last
        self._indices: dict[Service, tuple[float, float]] = {}  # and until when each is good

    def put(
        self, service: Service, since: float, rank: tuple[float, float, float], urgent: bool
    ) -> None:
        """`rank` is as `Policy.rank` gives it."""
        self._unsort(service)
        standing = self.standings[service] = (rank[0], -since, service.id, service)
        insort(self._sorted, standing)
        self._indices[service] = rank[1:]
        if urgent:
            self.urgent[service] = None
        elif self.urgent:
            self.urgent.pop(service, None)

    def put_exactly(self, service: Service, since: float, index: float) -> None:
        """For one that is not urgent, and whose index is its priority and does not age."""
        self._unsort(service)
        standing = self.standings[service] = (index, -since, service.id, service)
        insort(self._sorted, standing)
        self._indices[service] = index, math.inf

    def remove(self, service: Service) -> None:
        if service in self.standings:
            self._unsort(service)
            del self.standings[service]
            if self.urgent:
                self.urgent.pop(service, None)

    def _unsort(self, service: Service) -> None:
        if (standing := self.standings.get(service)) is not None:
            order = self._sorted
            del order[-1 if order[-1] is standing else bisect_left(order, standing)]

    def outdate(self, service: Service) -> None:
        if service in self.standings:
            self._indices[service] = self.index(service), -math.inf

    def index(self, service: Service) -> float:
        return self._indices[service][0]

    def first(self) -> Standing | None:
        """By priority alone."""
        return self._sorted[-1] if self._sorted else None

    def outdated(self, now: float) -> list[Service]:
        """Of those near the front, the ones whose rank is no longer good."""
        return [s[3] for s in self._sorted[-LOOK_AHEAD:] if self._indices[s[3]][1] < now]

    def in_order(self, most_urgent: int) -> Iterator[Service]:
        if self.urgent:
            yield from nsmallest(most_urgent, self.urgent, key=self._urgency)
        for standing in reversed(self._sorted):
            if standing[3] not in self.urgent:
                yield standing[3]

    def _urgency(self, service: Service) -> float:
        return -math.inf if service.spec.pinned else -self.standings[service][1]
