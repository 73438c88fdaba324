"""From rates to index tables."""

import math
from dataclasses import dataclass

import numpy as np

from slotwise.index.limited import limited_index
from slotwise.index.swapping import swap_rows
from slotwise.index.table import LARGEST, STATES, IndexTable, SwapRows
from slotwise.index.whittle import unlimited_index
from slotwise.model import EdgeSpec, Floats, Ints, holding_cost

_DISCOUNT = 0.05
"""For services with max_concurrency, as a share of the edge's typical delivery rate."""


@dataclass(frozen=True, slots=True)
class Rates:
    """The point at which tables are computed, with one entry for each service."""

    arrival_rate: Floats
    delivery_rate: Floats
    start_time: Floats
    holding_cost: Floats


class TableBuilder:
    """Computes an edge's rows for given rates."""

    def __init__(self, edge: EdgeSpec, states: int = STATES) -> None:
        self._top = states - 1
        self._objective = edge.objective
        self._weight = np.array([service.weight for service in edge.services])
        self._limit = np.array([service.max_concurrency or math.inf for service in edge.services])
        self.limited = np.isfinite(self._limit)
        self.stops = np.array([not service.pauses for service in edge.services], dtype=bool)
        self.everyone: Ints = np.arange(len(edge.services))

    def holding_cost(self, arrival_rate: Floats) -> Floats:
        return holding_cost(self._objective, self._weight, arrival_rate)

    def discount(self, rates: Rates) -> float:
        """One rate for the whole edge, or saturated services could not be compared."""
        return _DISCOUNT * float(np.median(rates.delivery_rate[self.limited]))

    def _index_rows(self, rates: Rates, services: Ints, discount: float) -> Floats:
        lam, mu = rates.arrival_rate[services], rates.delivery_rate[services]
        cost = rates.holding_cost[services]
        index = unlimited_index(lam / mu, cost, self._top)
        for row in np.flatnonzero(self.limited[services]).tolist():
            limit = int(self._limit[services[row]])
            index[row] = cost[row] * limited_index(lam[row], mu[row], limit, discount, self._top)
        return np.minimum(index, LARGEST)

    def _swap_rows(self, rates: Rates, services: Ints) -> SwapRows | None:
        """Keep and start indices for those of `services` that are evicted by stopping."""
        services = services[self.stops[services]]
        if not services.size:
            return None
        times = rates.start_time[services], 1 / rates.delivery_rate[services]
        return swap_rows(services, *times, rates.holding_cost[services], self._limit[services])

    def table(
        self, rates: Rates, services: Ints | None = None, discount: float = 0.0
    ) -> IndexTable:
        """The rows of these services, or of all."""
        services = self.everyone if services is None else services
        if not discount and self.limited.any():
            discount = self.discount(rates)
        index = self._index_rows(rates, services, discount)
        return IndexTable(services, index, self._swap_rows(rates, services))


def prior_table(edge: EdgeSpec, services: Ints) -> IndexTable:
    """For services of which nothing has been learned: every rate and start time is 1.

    They then differ by weight, size, queue and the demand that the agent sees for itself.
    """
    builder, ones = TableBuilder(edge), np.ones(len(edge.services))
    return builder.table(Rates(ones, ones, ones, builder.holding_cost(ones)), services)
