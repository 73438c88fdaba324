"""Wake times, which are learned apart from start times."""

import numpy as np

from slotwise.model import Floats, Ints
from slotwise.totals import WAKE_SECONDS, WAKES

_REMEMBERED = 8.0  # wakes
_MATERIAL = 0.15


class WakeTimes:
    def __init__(self, services: int) -> None:
        self.state = np.zeros((services, 2))
        """For each service, a faded count of its wakes, and their seconds."""
        self._told = np.zeros(services)

    def update(self, delta: Floats) -> Ints:
        """Takes the columns of Totals for an episode. Returns the services whose mean moved."""
        woken = np.flatnonzero(delta[WAKES])
        if woken.size:
            held = self.state[woken]
            held *= _REMEMBERED / np.maximum(held[:, :1], _REMEMBERED)
            self.state[woken] = held = held + delta[[WAKES, WAKE_SECONDS]].T[woken]
            means = held[:, 1] / held[:, 0]
            moved = np.abs(means - self._told[woken]) > _MATERIAL * means
            woken = woken[moved]
            self._told[woken] = means[moved]
        return woken

    def seconds(self, services: Ints | None = None) -> dict[int, float]:
        """Of those that have woken, among these or among all."""
        known = np.flatnonzero(self.state[:, 0])
        known = known if services is None else np.intersect1d(known, services)
        wakes, seconds = self.state[known].T
        return dict(zip(known.tolist(), (seconds / wakes).tolist(), strict=True))
