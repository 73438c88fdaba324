"""The yardstick for sessions: LRU that spares a service until it has been idle for a fixed time."""

import math

from slotwise.scheduling.baselines import LeastRecentlyUsed
from slotwise.scheduling.policy import Challenge
from slotwise.scheduling.services import Replica

DELAYS = (0, 0.5, 1, 2, 4, 8, 16, 32, 64)


class Linger(LeastRecentlyUsed):
    def __init__(self, seconds: float) -> None:
        super().__init__()
        self._seconds = seconds
        self._next_free = math.inf

    def victims(self, challenge: Challenge, keepers: list[Replica]) -> dict[Replica, float]:
        now, forced = challenge.now, challenge.forced
        ends = {each: each.last_end + self._seconds for each in keepers}
        self._next_free = min((end for end in ends.values() if end > now), default=math.inf)
        able = [each for each in keepers if forced or ends[each] <= now]
        return super().victims(challenge, able)

    def review_at(self, waiter: Replica, now: float) -> float:
        return self._next_free
