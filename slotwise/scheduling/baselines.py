"""The policies that Slotwise is measured against. They run live as well as in the simulator."""

import math
from collections.abc import Sequence
from typing import Final

from slotwise.model import EdgeSpec
from slotwise.scheduling.phases import DRAINING
from slotwise.scheduling.policy import Policy, Rank, first_that_free
from slotwise.scheduling.room import Room
from slotwise.scheduling.services import Service


class LeastRecentlyUsed(Policy):
    """The oldest waiting request's service replaces the idle one that has been idle longest.

    A waiter's index is how long it has waited; a keeper's is minus the time since its last answer.
    """

    def configure(self, edge: EdgeSpec, services: Sequence[Service], now: float) -> None:
        pass

    def rank(self, service: Service, now: float) -> Rank:
        since = service.waiting_since() if service.present else service.last_miss
        return -since, now - since, now

    def worth(self, service: Service, now: float) -> float:
        return service.last_end - now

    def victims(
        self,
        waiter: Service,
        index: float,
        room: Room,
        keepers: list[Service],
        now: float,
        forced: bool,
    ) -> dict[Service, float]:
        worth = {each: self.worth(each, now) for each in keepers if forced or not each.present}
        order = sorted(
            worth, key=lambda s: (s.present > 0, s.phase is not DRAINING, s.present, worth[s])
        )
        return {each: worth[each] for each in room.made_by(order)}

    def sleepers_to_stop(self, sleepers: list[Service], excess: int, now: float) -> list[Service]:
        order = sorted(sleepers, key=lambda each: (each.present > 0, self.worth(each, now)))
        return first_that_free(order, excess)


class LongestQueue(LeastRecentlyUsed):
    """As LRU, but the longest queue goes first, and at once if it outgrows one that can pause."""

    def configure(self, edge: EdgeSpec, services: Sequence[Service], now: float) -> None:
        row = [float(state) for state in range(64)]
        self.rows = {copy: row for each in services if each.spec.pauses for copy in each.copies}

    def rank(self, service: Service, now: float) -> Rank:
        length = float(service.present or service.misses)
        return length, length, math.inf

    def worth(self, service: Service, now: float) -> float:
        return float(service.present) if service.spec.pauses else super().worth(service, now)

    def victims(
        self,
        waiter: Service,
        index: float,
        room: Room,
        keepers: list[Service],
        now: float,
        forced: bool,
    ) -> dict[Service, float]:
        if idle := super().victims(waiter, index, room, keepers, now, forced):
            return idle
        worth = {s: self.worth(s, now) for s in keepers if s.spec.pauses or not s.present}
        chosen = room.made_by(sorted(worth, key=worth.__getitem__))
        return {s: worth[s] for s in chosen} if sum(s.present for s in chosen) < index else {}


class GreedyDual(LeastRecentlyUsed):
    """As LRU, but the victim has the lowest clock + hits since placed x start time.

    A service's value is set at each hit, and the clock rises to each victim's value.
    """

    def __init__(self) -> None:
        super().__init__()
        self._clock = 0.0
        self._hits: dict[Service, int] = {}
        self._clock_at_hit: dict[Service, float] = {}

    def placed(self, service: Service, now: float) -> None:
        self._hits[service], self._clock_at_hit[service] = service.present, self._clock

    def arrived(self, service: Service, now: float, alone: bool) -> None:
        if service.placed:
            self._hits[service] = self._hits.get(service, 0) + 1
            self._clock_at_hit[service] = self._clock

    def evicted(self, service: Service) -> None:
        self._clock = max(self._clock, self.worth(service, 0.0))

    def worth(self, service: Service, now: float) -> float:
        return (
            self._clock_at_hit.get(service, 0.0)
            + self._hits.get(service, 0) * service.mean_start_time
        )


BASELINES: Final[dict[str, type[Policy]]] = {
    "lru": LeastRecentlyUsed,
    "longest-queue": LongestQueue,
    "greedy-dual": GreedyDual,
}
