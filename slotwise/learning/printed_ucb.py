"""UCB-Whittle exactly as the paper prints it, for the experiments."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from slotwise.index.bound import relaxed_bound
from slotwise.index.build import Rates
from slotwise.index.table import IndexTable
from slotwise.learning.learner import Learner
from slotwise.model import EdgeSpec, Floats, Ints
from slotwise.totals import ARRIVALS, DELIVERIES, OBSERVED, SERVICE_SECONDS, Totals

_B = 2  # the paper's exponent b


class PrintedUcb(Learner):
    """Picks, of the candidates within the printed radius, the one with the lowest relaxed cost.

    A candidate holds every service's arrival rate and then every service's delivery rate. As the
    paper's theorem has it, delta = epsilon = 1/T and K1 = 2 (ln(1/epsilon) / lowest rate)^2.
    """

    def __init__(
        self, edge: EdgeSpec, candidates: Sequence[Floats], horizon: int, rng: Generator
    ) -> None:
        super().__init__(edge)
        self._candidates, self._rng = np.array(candidates), rng
        weight = [service.weight for service in edge.services]
        self._costs = np.array(
            [
                relaxed_bound(lam, mu, edge.capacity, objective=edge.objective, weight=weight).cost
                for lam, mu in self._candidates
            ]
        )
        k1 = 2 * (math.log(horizon) / self._candidates.min()) ** 2
        self._width = k1 * math.log(len(edge.services) * float(horizon) ** (_B + 1))
        self._totals = Totals.zeros(len(edge.services)).columns
        self.choice = self._choose()

    def radius(self) -> Floats:
        """Around the mean gaps and the mean delivery times."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.sqrt(self._width / self._totals[[ARRIVALS, DELIVERIES]]))

    def _choose(self) -> int:
        count = self._totals[[ARRIVALS, DELIVERIES]]
        time = self._totals[[OBSERVED, SERVICE_SECONDS]]
        means = np.where(count > 0, time / np.maximum(count, 1), 1 / 0.5)
        inside = (np.abs(1 / self._candidates - means) <= self.radius()).all(axis=(1, 2))
        if not inside.any():
            return int(self._rng.integers(len(self._candidates)))
        return int(np.argmin(np.where(inside, self._costs, np.inf)))

    def learn(self, delta: Totals) -> Ints | None:
        self.episodes += 1
        self._totals += delta.columns
        before, self.choice = self.choice, self._choose()
        return None if self.choice == before else self._builder.everyone

    def table(self, services: Ints | None = None) -> IndexTable:
        lam, mu = self._candidates[self.choice]
        rates = Rates(lam, mu, np.zeros(len(lam)), self._builder.holding_cost(lam))
        return self._builder.table(rates, services)
