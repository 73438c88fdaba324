"""Finds which keepers must go to make room for a waiter, given the policy's order."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from slotwise.model import Allocation
from slotwise.scheduling.services import Replica


@dataclass(slots=True)
class Room:
    """The room that a waiter needs. None of its `allocs` fits what is `available`."""

    allocs: Sequence[Allocation]
    available: Mapping[str, int]
    placed: Mapping[Replica, Allocation]

    def made_by(
        self, ordered: Sequence[Replica], cost: Callable[[list[Replica]], float] | None = None
    ) -> list[Replica]:
        """The keepers that free the cheapest allocation; none if every cost is infinite.

        With no `cost`, it is the allocation that would be free first if they went in this order.
        """
        best, least = [], math.inf
        for alloc in self.allocs:
            if chosen := self._that_free(alloc, ordered):
                price = ordered.index(chosen[-1]) if cost is None else cost(chosen)
                if price < least:
                    best, least = chosen, price
        return best

    def _that_free(self, alloc: Allocation, ordered: Sequence[Replica]) -> list[Replica]:
        """The first keepers that together free `alloc`, less any that later ones make needless."""
        if len(alloc) == 1 and ordered:  # usually the first alone will do
            ((device, amount),), theirs = alloc, self.placed[ordered[0]][0]
            if theirs[0] == device and theirs[1] >= amount - self.available[device]:
                return [ordered[0]]
        short = {device: amount - self.available[device] for device, amount in alloc}
        chosen: list[Replica] = []
        for replica in ordered:
            if any(short.get(device, 0) > 0 for device, _ in self.placed[replica]):
                chosen.append(replica)
                self._count(replica, short, -1)
                if max(short.values()) <= 0:
                    break
        else:
            return []
        for earlier in chosen[-2::-1]:
            self._count(earlier, short, +1)
            if max(short.values()) <= 0:
                chosen.remove(earlier)
            else:
                self._count(earlier, short, -1)
        return chosen

    def _count(self, replica: Replica, short: dict[str, int], sign: int) -> None:
        for device, amount in self.placed[replica]:
            if device in short:
                short[device] += sign * amount
