"""The services that were placed ahead of their demand, and how those starts ended."""

from collections import Counter, defaultdict
from typing import Any

from slotwise.scheduling.services import Service


class Unasked:
    def __init__(self) -> None:
        self.services: set[Service] = set()
        """No request has come for them yet."""
        self.silent: defaultdict[Service, set[Any]] = defaultdict(set)
        """Connections that are open but say nothing. A mere guess must not cut them."""
        self.used: Counter[Service] = Counter()
        self.wasted: Counter[Service] = Counter()

    def settle(self, service: Service, *, used: bool) -> None:
        if service in self.services:
            self.services.remove(service)
            (self.used if used else self.wasted)[service] += 1
