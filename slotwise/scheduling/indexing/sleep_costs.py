"""What does sleep do to a service's indices?

A sleeper comes back in its wake time, so it has a second pair of indices, with that in place of its
start time. The room for sleepers is priced as the slots are: its price is what the last ones that
were crowded out were worth. Evicting a service to sleep costs its keep index at the wake time, plus
that price; or, if it is worth less than the price, its keep index at the start time.
"""

import math

import numpy as np

from slotwise.index.swapping import swap_rows
from slotwise.model import UNKNOWN_WAKE_SHARE, EdgeSpec
from slotwise.scheduling.indexing.swap_costs import SwapCosts
from slotwise.scheduling.services import Replica

_PRICE_STEP = 0.1


class SleepCosts:
    def __init__(self) -> None:
        self.warm: dict[Replica, SwapCosts] = {}
        self.learned: dict[int, float] = {}
        """Wake times from the controller."""
        self._price = 0.0  # for each unit of size
        self._capacity = math.inf

    def configure(self, edge: EdgeSpec) -> None:
        if edge.sleep_capacity != self._capacity:
            self._price, self._capacity = 0.0, edge.sleep_capacity

    @property
    def has_room_for_all(self) -> bool:
        """Whether no sleeper of any worth has yet been stopped for lack of room."""
        return self._capacity > 0 and not self._price

    def price(self, replica: Replica, cold: SwapCosts) -> None:
        """Works out a replica's indices at its wake time, after its timings have changed."""
        wake = self.learned.get(replica.service.id)
        if wake is None:
            seen = replica.wake_seconds / replica.wakes if replica.wakes else None
            wake = UNKNOWN_WAKE_SHARE * cold.start_time if seen is None else seen
        times = np.array([[wake], [cold.delivery_time], [cold.table_cost]])
        limit = np.array([replica.spec.max_concurrency or math.inf])
        rows = swap_rows(np.array([replica.service.id]), times[0], times[1], times[2], limit)
        self.warm[replica] = SwapCosts.of(rows, 0)
        self.warm[replica].set_weight(replica.weight)

    def _at_the_rate_of(self, replica: Replica, cold: SwapCosts) -> SwapCosts:
        warm = self.warm[replica]
        if warm.stale_at != cold.stale_at or warm.rate != cold.rate:
            warm.set_rate(cold.rate, cold.loss)
            warm.stale_at = cold.stale_at
        return warm

    def keep(self, replica: Replica, cold: SwapCosts, present: int) -> float:
        asleep = self._at_the_rate_of(replica, cold).keep(present) + self._price * replica.size
        stopped = cold.keep(present)
        return min(stopped, asleep) if replica.size <= self._capacity else stopped

    def worth(self, replica: Replica, cold: SwapCosts) -> float:
        """What it gains, for each unit of size, that a replica is asleep rather than stopped."""
        saved = cold.idle_index - self._at_the_rate_of(replica, cold).idle_index
        return max(saved, 0.0) / replica.size

    def crowded_out(self, worth: float) -> None:
        self._price += _PRICE_STEP * (worth - self._price)
