"""The replicas that were prewarmed, and whether a request then came for each."""

from collections import Counter, defaultdict
from typing import Any

from slotwise.scheduling.services import Replica, Service


class Prewarms:
    def __init__(self) -> None:
        self.unused: set[Replica] = set()
        """The prewarmed replicas for which no request has come yet."""
        self.silent: defaultdict[Replica, set[Any]] = defaultdict(set)
        """Connections that are open but say nothing. A prewarm on a guess must not cut them."""
        self.used: Counter[Service] = Counter()
        self.wasted: Counter[Service] = Counter()

    def settle(self, replica: Replica, *, used: bool) -> None:
        if replica in self.unused:
            self.unused.remove(replica)
            (self.used if used else self.wasted)[replica.service] += 1
