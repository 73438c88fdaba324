"""One service on its own, under a policy that a learner imposes: the paper's learning set-up."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from slotwise.model import Floats
from slotwise.totals import (
    ARRIVALS,
    DELIVERIES,
    DOWNS,
    EPISODE_EVENTS,
    OBSERVED,
    SERVICE_SECONDS,
    TALLY_SHAPE,
    TALLY_STATES,
    TIME,
    UPS,
    Totals,
)


class LoneServices:
    """Independent services, which advance one event at a time, in step."""

    def __init__(self, arrival_rate: Floats, delivery_rate: float, rng: Generator) -> None:
        self._lam, self._mu, self._rng = arrival_rate, delivery_rate, rng
        self.present = np.zeros(len(arrival_rate))

    def step(self, active: Floats) -> Floats:
        """Moves each to its next state, and returns how long that took."""
        rate = self._lam + self._mu * self.present * active
        self.present = self.present + np.sign(self._lam - self._rng.random(len(rate)) * rate)
        return self._rng.standard_exponential(len(rate)) / rate

    def episode(self, is_active: Callable[[Floats], Floats]) -> Totals:
        """What an agent would report of one episode."""
        steps = []
        for _ in range(EPISODE_EVENTS):
            present, action = self.present, is_active(self.present)
            steps.append((present, action, self.step(action), self.present))
        before, active, seconds, after = np.moveaxis(np.array(steps), 1, 0)
        count = len(self._lam)
        columns, tallies = Totals.zeros(count).columns, np.zeros((count, *TALLY_SHAPE))
        state = np.minimum(before, TALLY_STATES - 1).astype(np.intp)
        cell = (np.arange(count), state, active.astype(np.intp))
        np.add.at(tallies[..., TIME], cell, seconds)
        np.add.at(tallies, (*cell, np.where(after > before, UPS, DOWNS)), 1)
        columns[[OBSERVED, ARRIVALS, DELIVERIES]] = tallies.sum(axis=(1, 2)).T
        columns[SERVICE_SECONDS] = (seconds * before * active).sum(axis=0)
        return Totals(columns, tallies)
