"""The policies that Slotwise is measured against. They run live as well as in the simulator."""

import math
from collections.abc import Sequence
from typing import Final

from slotwise.model import EdgeSpec
from slotwise.scheduling.phases import DRAINING
from slotwise.scheduling.policy import Challenge, Policy, Rank, first_that_free
from slotwise.scheduling.services import Replica, Service


class LeastRecentlyUsed(Policy):
    """The oldest waiting request's service replaces the idle one that has been idle longest.

    A waiter's index is how long it has waited; a keeper's is minus the time since its last answer.
    """

    def rank(self, replica: Replica, now: float) -> Rank:
        since = replica.waiting_since() if replica.present else replica.last_miss
        return -since, now - since, now

    def worth(self, replica: Replica, now: float) -> float:
        return replica.last_end - now

    def victims(self, challenge: Challenge, keepers: list[Replica]) -> dict[Replica, float]:
        now, forced = challenge.now, challenge.forced
        worth = {each: self.worth(each, now) for each in keepers if forced or not each.present}
        order = sorted(
            worth, key=lambda s: (s.present > 0, s.phase is not DRAINING, s.present, worth[s])
        )
        return {each: worth[each] for each in challenge.room.made_by(order)}

    def sleepers_to_stop(self, sleepers: list[Replica], excess: int, now: float) -> list[Replica]:
        order = sorted(sleepers, key=lambda each: (each.present > 0, self.worth(each, now)))
        return first_that_free(order, excess)


class LongestQueue(LeastRecentlyUsed):
    """As LRU, but the longest queue goes first, and at once if it outgrows one that can pause."""

    def configure(self, edge: EdgeSpec, services: Sequence[Service], now: float) -> None:
        row = [float(state) for state in range(64)]
        self.rows = {each: row for s in services if s.spec.pauses for each in s.replicas}

    def rank(self, replica: Replica, now: float) -> Rank:
        length = float(replica.present or replica.misses)
        return length, length, math.inf

    def worth(self, replica: Replica, now: float) -> float:
        return float(replica.present) if replica.spec.pauses else super().worth(replica, now)

    def victims(self, challenge: Challenge, keepers: list[Replica]) -> dict[Replica, float]:
        if idle := super().victims(challenge, keepers):
            return idle
        worth = {s: self.worth(s, challenge.now) for s in keepers if s.spec.pauses or not s.present}
        chosen = challenge.room.made_by(sorted(worth, key=worth.__getitem__))
        is_longer = sum(s.present for s in chosen) < challenge.index
        return {s: worth[s] for s in chosen} if is_longer else {}


class GreedyDual(LeastRecentlyUsed):
    """As LRU, but the victim has the lowest clock + hits since placed x start time.

    A service's value is set at each hit, and the clock rises to each victim's value.
    """

    def __init__(self) -> None:
        super().__init__()
        self._clock = 0.0
        self._hits: dict[Replica, int] = {}
        self._clock_at_hit: dict[Replica, float] = {}

    def placed(self, replica: Replica, now: float) -> None:
        self._hits[replica], self._clock_at_hit[replica] = replica.present, self._clock

    def arrived(self, replica: Replica, now: float, alone: bool) -> None:
        if replica.placed:
            self._hits[replica] = self._hits.get(replica, 0) + 1
            self._clock_at_hit[replica] = self._clock

    def evicted(self, replica: Replica) -> None:
        self._clock = max(self._clock, self.worth(replica, 0.0))

    def worth(self, replica: Replica, now: float) -> float:
        hits = self._hits.get(replica, 0)
        return self._clock_at_hit.get(replica, 0.0) + hits * replica.mean_start_time


BASELINES: Final[dict[str, type[Policy]]] = {
    "lru": LeastRecentlyUsed,
    "longest-queue": LongestQueue,
    "greedy-dual": GreedyDual,
}
