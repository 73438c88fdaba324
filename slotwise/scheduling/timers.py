"""When the scheduler must next be woken, and for which replicas."""

import math
from collections.abc import Iterator
from heapq import heappop, heappush

from slotwise.scheduling.services import Replica


class Timers:
    def __init__(self, now: float) -> None:
        self.wake_at = now
        """The time of the next wake-up, which may be too early but is never too late."""
        self.due: dict[Replica, float] = {}
        self._heap: list[tuple[float, int, Replica]] = []

    def arm(self, replica: Replica, when: float) -> None:
        # A timer is only ever moved earlier. One that fires too soon finds nothing due and is set
        # again, which is far cheaper than cancelling it at every event.
        if when < self.due.get(replica, math.inf):
            self.due[replica] = when
            heappush(self._heap, (when, replica.service.id, replica))
            if when < self.wake_at:
                self.wake_at = when

    def wake_by(self, when: float) -> None:
        """Asks for a wake-up that is no one replica's deadline. It holds until the next `reset`."""
        if when < self.wake_at:
            self.wake_at = when

    def fired(self, now: float) -> Iterator[Replica]:
        heap = self._heap
        while heap and heap[0][0] <= now:
            when, _, replica = heappop(heap)
            if when == self.due.get(replica):
                del self.due[replica]
                yield replica

    def reset(self) -> None:
        self.wake_at = self._heap[0][0] if self._heap else math.inf
