"""Notices that something else keeps undoing the agent's scaling, as Argo CD or an autoscaler may.

To go on would swap pods without end. So the agent gives way, for twice as long each time.
"""

import math

_ANSWER_SECONDS = 300.0  # a change that comes later is no answer to ours
_FIRST_TRUCE, _LONGEST_TRUCE = 30.0, 960.0


class Rivalry:
    def __init__(self) -> None:
        self._last = (0, 0, -math.inf)
        """From what and to what the agent last scaled, and when."""
        self._undone, self._undone_at = 0, -math.inf
        self._truce_until = -math.inf
        self._refuses_zero = False

    def scaled(self, old: int, new: int, now: float) -> None:
        self._last = old, new, now

    def rescaled(self, replicas: int, now: float) -> bool:
        """Another has scaled the workload. Returns whether that makes it a fight."""
        (old, new, at), self._last = self._last, (0, 0, -math.inf)
        if now > at + _ANSWER_SECONDS or (replicas - new) * (new - old) >= 0:
            return False
        if now > max(self._undone_at, self._truce_until) + _ANSWER_SECONDS:
            self._undone = 0
        self._undone, self._undone_at = self._undone + 1, now
        if self._undone > 1 and replicas > new:
            self._truce_until = now + min(
                _FIRST_TRUCE * 2 ** min(self._undone - 2, 9), _LONGEST_TRUCE
            )
            self._refuses_zero = new == 0
        return self._undone > 1

    def is_truce(self, now: float) -> bool:
        """Whether pods beyond those that are placed are left as they are."""
        return now < self._truce_until

    def holds(self, now: float) -> bool:
        """Whether the workload would come back if it were stopped. An autoscaler sleeps at 0."""
        return self._refuses_zero and self.is_truce(now)
