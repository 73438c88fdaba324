"""Which background requests may start their service.

A page that is left open polls and reconnects for ever. If that were demand, it would take its slot
back from the app that the person has moved on to.
"""

import math
from collections import Counter

from slotwise.allocations import fits
from slotwise.scheduling.phases import COMING, RUNNING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Service
from slotwise.sharing.routing import Intent


class Attention:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._turned_to: dict[Service, float] = {}
        self._left_behind: dict[Service, int] = {}  # how often it had started by then
        self.subscribers: Counter[Service] = Counter()
        """Clients that were left open, and hold a lasting connection."""

    def lets_in(self, intent: Intent, service: Service, now: float) -> bool:
        if intent is Intent.INTERACTIVE:
            self._turned_to[service] = now
            self._left_behind.pop(service, None)
        return intent is not Intent.BACKGROUND or self._may_start(service, now)

    def cut(self, service: Service) -> None:
        """A subscriber's connection was cut, since its service was evicted or idle."""
        self._left_behind[service] = _runs(service)

    def _may_start(self, service: Service, now: float) -> bool:
        """Only if it fits beside the services that a person has turned to since."""
        replica, ledger = service.foremost, self._scheduler.ledger
        if replica.phase is RUNNING or replica.phase in COMING:
            return True
        if service.spec.pinned or replica.queue:
            return True
        if self._left_behind.get(service) == _runs(service):
            return False
        since = self._turned_to.get(service, -math.inf)
        later = {s for s, at in self._turned_to.items() if at > since and self._is_in_use(s, now)}
        left = dict.fromkeys(ledger.free, 0) | ledger.capacity
        for other in later | {each.service for each in ledger.placed if each.spec.pinned}:
            alloc = ledger.placed.get(other.foremost) or next(iter(ledger.allocs(other.first)), ())
            for device, amount in alloc:
                left[device] -= amount
        return any(fits(alloc, left) for alloc in ledger.allocs(service.first))

    def _is_in_use(self, service: Service, now: float) -> bool:
        replica = service.foremost
        is_recent = self.subscribers[service] or now < replica.last_end + replica.spec.max_wait
        return bool(replica.present or (replica.placed and is_recent))


def _runs(service: Service) -> int:
    return service.total(lambda replica: replica.runs)
