"""When the scheduler must next be woken, and for which services."""

import math
from collections.abc import Iterator
from heapq import heappop, heappush

from slotwise.scheduling.services import Service


class Timers:
    def __init__(self, now: float) -> None:
        self.wake_at = now
        """It may be too early, but is never too late."""
        self.due: dict[Service, float] = {}
        self._heap: list[tuple[float, int, Service]] = []

    def arm(self, service: Service, when: float) -> None:
        # A timer is only ever moved earlier. One that fires too soon finds nothing due and is set
        # again, which is far cheaper than cancelling it at every event.
        if when < self.due.get(service, math.inf):
            self.due[service] = when
            heappush(self._heap, (when, service.id, service))
            if when < self.wake_at:
                self.wake_at = when

    def wake_by(self, when: float) -> None:
        """For what is no one service's deadline. It holds until the next `reset`."""
        if when < self.wake_at:
            self.wake_at = when

    def fired(self, now: float) -> Iterator[Service]:
        heap = self._heap
        while heap and heap[0][0] <= now:
            when, _, service = heappop(heap)
            if when == self.due.get(service):
                del self.due[service]
                yield service

    def reset(self) -> None:
        self.wake_at = self._heap[0][0] if self._heap else math.inf
