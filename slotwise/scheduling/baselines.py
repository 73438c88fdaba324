"""The policies that Slotwise is measured against. They run live as well as in the simulator."""

from collections.abc import Sequence
from typing import Final

from slotwise.model import EdgeSpec
from slotwise.scheduling.policy import Policy, first_that_free
from slotwise.scheduling.slots import DRAINING, Slot


class LeastRecentlyUsed(Policy):
    """The oldest waiting request's service replaces the idle one that has been idle longest.

    A waiter's index is how long it has waited; a keeper's is minus the time since its last answer.
    """

    def configure(self, edge: EdgeSpec, slots: Sequence[Slot], now: float) -> None:
        for slot in slots:
            slot.row = None

    def rank(self, slot: Slot, now: float) -> float:
        since = slot.waiting_since() if slot.present else slot.last_miss
        slot.index, slot.stale_at = now - since, now
        return -since

    def worth(self, slot: Slot, now: float) -> float:
        return slot.last_end - now

    def victims(
        self, waiter: Slot, need: int, keepers: list[Slot], now: float, *, forced: bool
    ) -> list[Slot]:
        eligible = [slot for slot in keepers if forced or not slot.present]
        for slot in eligible:
            slot.index = self.worth(slot, now)
        eligible.sort(key=lambda s: (s.present > 0, s.phase is not DRAINING, s.present, s.index))
        return first_that_free(eligible, need)


class LongestQueue(LeastRecentlyUsed):
    """As LRU, but the longest queue goes first, and at once if it outgrows one that can pause."""

    def configure(self, edge: EdgeSpec, slots: Sequence[Slot], now: float) -> None:
        for slot in slots:
            slot.row = [float(state) for state in range(64)] if slot.spec.pauses else None

    def rank(self, slot: Slot, now: float) -> float:
        slot.index, slot.stale_at = float(slot.present or slot.misses), float("inf")
        return slot.index

    def worth(self, slot: Slot, now: float) -> float:
        return float(slot.present) if slot.spec.pauses else super().worth(slot, now)

    def victims(
        self, waiter: Slot, need: int, keepers: list[Slot], now: float, *, forced: bool
    ) -> list[Slot]:
        if chosen := super().victims(waiter, need, keepers, now, forced=forced):
            return chosen
        eligible = [slot for slot in keepers if slot.spec.pauses or not slot.present]
        for slot in eligible:
            slot.index = self.worth(slot, now)
        chosen = first_that_free(sorted(eligible, key=lambda slot: slot.index), need)
        return chosen if sum(slot.present for slot in chosen) < waiter.index else []


class GreedyDual(LeastRecentlyUsed):
    """As LRU, but the victim has the lowest clock + hits since placed x start time.

    A service's value is set at each hit, and the clock rises to each victim's value.
    """

    def __init__(self) -> None:
        self._clock = 0.0
        self._hits: dict[Slot, int] = {}
        self._clock_at_hit: dict[Slot, float] = {}

    def placed(self, slot: Slot, now: float) -> None:
        self._hits[slot], self._clock_at_hit[slot] = slot.present, self._clock

    def arrived(self, slot: Slot, now: float, *, alone: bool) -> None:
        if slot.placed:
            self._hits[slot] = self._hits.get(slot, 0) + 1
            self._clock_at_hit[slot] = self._clock

    def evicted(self, slot: Slot) -> None:
        self._clock = max(self._clock, self.worth(slot, 0.0))

    def worth(self, slot: Slot, now: float) -> float:
        return self._clock_at_hit.get(slot, 0.0) + self._hits.get(slot, 0) * slot.mean_start_time


BASELINES: Final[dict[str, type[Policy]]] = {
    "lru": LeastRecentlyUsed,
    "longest-queue": LongestQueue,
    "greedy-dual": GreedyDual,
}
