"""UCB-Whittle: the Whittle index at the most hopeful rates that the data allow."""

from collections.abc import Mapping

import numpy as np

from slotwise.index.build import Rates
from slotwise.index.table import IndexTable
from slotwise.learning.gamma import gamma_bounds
from slotwise.learning.learner import Learner
from slotwise.model import EdgeSpec, Floats, Ints

_CORNER = np.array([[-1.3], [1.3]])  # in standard errors

# How far the arrival rate, delivery rate, start time and holding cost may drift before a row is
# computed again. A rate may also drift by its standard error, since that much is noise. A service
# that stops is looked up by the agent's own forecast of demand, so its arrival rate hardly counts.
_PAUSING_DRIFT = np.array([[0.01], [0.01], [np.inf], [0.1]])
_STOPPING_DRIFT = np.array([[1.5], [0.1], [0.15], [0.1]])
_WIDEST_DRIFT = 0.25
_NEVER = 1e9  # the basis of a row that has not been computed


class UcbWhittle(Learner):
    def __init__(self, edge: EdgeSpec) -> None:
        super().__init__(edge)
        self._drift = np.where(self._builder.stops, _STOPPING_DRIFT, _PAUSING_DRIFT)
        self._discount = 0.0
        self._basis = np.full((4, len(edge.services)), _NEVER)  # the estimates behind each row
        self._point = np.ones((4, len(edge.services)))
        self.rates = Rates(*self._point)
        """The optimistic point: the longest gaps and shortest deliveries in the confidence box."""
        self._move()

    def _revise(self) -> Ints | None:
        moved = self._move()
        return moved if moved.size else None

    def restore(self, state: Mapping[str, Floats]) -> None:
        super().restore(state)
        self._basis[:] = _NEVER
        self._move()

    def table(self, services: Ints | None = None) -> IndexTable:
        return self._builder.table(self.rates, services, self._discount)

    def _move(self) -> Ints:
        """Moves the optimistic point of the services for which it has shifted materially."""
        builder = self._builder
        count, exposure = self.estimates.samples()
        rate = count / exposure
        # The holding cost is part of the objective, not of the dynamics, so it gets no optimism.
        cost = builder.holding_cost(rate[0])
        basis = np.log(np.concatenate((rate, cost[None])))
        error = 1 / np.sqrt(count[:2] + 1)
        basis[:2] += _CORNER * error  # near enough to tell whether the corner has moved
        tolerance = self._drift.copy()
        np.maximum(tolerance[:2], np.minimum(error, _WIDEST_DRIFT), out=tolerance[:2])
        shift = (np.abs(basis - self._basis) / tolerance).max(axis=0)
        # Rows that are nearly due go along with those that are, which saves later pushes.
        moved = shift > (0.7 if shift.max(initial=0) > 1 else 1.0)
        services = np.flatnonzero(moved)
        if not services.size:
            return services
        self._basis[:, services] = basis[:, services]
        low, high = gamma_bounds(count[:2, services].ravel()).reshape(2, 2, -1)
        corner = np.array([low[0], high[1]]) / exposure[:2, services]
        # Hope is there to get a service tried. One that stops is started for any request, and its
        # indices need the drain as it really is.
        corner[1] = np.where(builder.stops[services], rate[1, services], corner[1])
        self._point[:, services] = (*corner, 1 / rate[2, services], cost[services])
        if builder.limited.any():
            discount = builder.discount(self.rates)
            if not discount / 2 < self._discount < discount * 2:
                self._discount = discount
                return np.flatnonzero(moved | builder.limited)
        return services
