"""The joint problem solved exactly, by policy iteration. It is feasible for a few services only."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from slotwise.errors import InputError
from slotwise.index.build import Rates, TableBuilder
from slotwise.index.whittle import checked_rates
from slotwise.model import EdgeSpec, Floats, Objective, ServiceSpec

Placed = NDArray[np.bool_]

# The sparse solver's fill-in grows steeply with the number of services.
_MOST_STATES = {1: 100_000, 2: 100_000, 3: 40_000}
_MOST_STATES_BEYOND = 12_000


class Solution(NamedTuple):
    optimal_cost: float
    index_cost: float
    """The cost of the Whittle index policy."""
    optimal_policy: Placed
    """Indexed by each service's state and then by a service: whether that one is placed."""
    index_policy: Placed
    overflow: float
    """The share of the time that some queue is at the cut. The costs hold only if it is tiny."""

    @property
    def gap(self) -> float:
        """By what share the index policy's cost is above the optimum."""
        return max(self.index_cost / self.optimal_cost - 1, 0.0)


def solve_exactly(
    arrival_rate: ArrayLike,
    delivery_rate: ArrayLike,
    capacity: int,
    *,
    max_queue: int = 80,
    max_concurrency: int | Sequence[int | None] | None = None,
    objective: Objective | str = Objective.PER_SERVICE,
    weight: ArrayLike = 1.0,
) -> Solution:
    """The optimal policy and the index policy, with queues cut at `max_queue` and free swaps."""
    rates = np.atleast_1d(*checked_rates(arrival_rate, delivery_rate, weight))
    lam, mu, weights, limits = np.broadcast_arrays(*rates, np.array(max_concurrency, dtype=object))
    if capacity < 1 or max_queue < 1 or any(c is not None and c < 1 for c in limits):
        raise InputError("the capacity, max_queue and max_concurrency must be 1 or more")
    most = _MOST_STATES.get(len(lam), _MOST_STATES_BEYOND)
    if len(lam) * math.log(max_queue + 1) > math.log(most):
        raise InputError(
            f"{len(lam)} services with queues cut at {max_queue} have {max_queue + 1}^{len(lam)} "
            f"states, which is too large to solve; the limit is {most:,}"
        )
    specs = (
        ServiceSpec(str(i), weight=w, pauses=True, max_concurrency=c)
        for i, (w, c) in enumerate(zip(weights, limits, strict=True))
    )
    builder = TableBuilder(EdgeSpec(capacity, tuple(specs), Objective(objective)), max_queue + 1)
    cost = builder.holding_cost(lam)
    rows = builder.table(Rates(lam, mu, np.zeros(len(lam)), cost)).index
    if Objective(objective) is Objective.PER_REQUEST:
        cost = cost / (weights @ lam)

    chain = _Chain(lam, mu, [c or max_queue for c in limits], cost, max_queue)
    by_index = policy = _best(rows[np.arange(len(lam)), chain.states], capacity)
    index_cost, values = chain.evaluate(policy, chain.cost)
    optimal_cost = index_cost
    for _ in range(200):
        gains = chain.gains(values)
        candidate = _best(gains, capacity)
        better = (gains * candidate).sum(1) > (gains * policy).sum(1) + 1e-9 * np.abs(gains).max()
        if not better.any():
            break
        policy = np.where(better[:, None], candidate, policy)
        optimal_cost, values = chain.evaluate(policy, chain.cost)
    at_the_cut = (chain.states == max_queue).any(axis=1).astype(np.float64)
    overflow = max(chain.evaluate(p, at_the_cut)[0] for p in (policy, by_index))
    shape = (*[max_queue + 1] * len(lam), len(lam))
    return Solution(
        optimal_cost, index_cost, policy.reshape(shape), by_index.reshape(shape), max(overflow, 0.0)
    )


def _best(scores: Floats, capacity: int) -> Placed:
    placed = np.zeros(scores.shape, dtype=bool)
    np.put_along_axis(placed, np.argsort(-scores, kind="stable")[:, :capacity], True, axis=1)
    return placed


class _Chain:
    def __init__(self, lam: Floats, mu: Floats, limits: list[int], cost: Floats, cut: int) -> None:
        self.states = np.indices([cut + 1] * len(lam)).reshape(len(lam), -1).T
        self.cost = self.states @ cost
        self._here = np.arange(len(self.states))[:, None]
        strides = (cut + 1) ** np.arange(len(lam))[::-1]
        self._above = self._here + strides * (self.states < cut)
        self._below = self._here - strides * (self.states > 0)
        self._up = lam * (self.states < cut)
        self._down = mu * np.minimum(self.states, limits)

    def evaluate(self, policy: Placed, cost: Floats) -> tuple[float, Floats]:
        """A policy's average cost, and its values relative to the empty state."""
        down = self._down * policy
        leaving = (self._up + down).sum(axis=1, keepdims=True)
        rates = np.hstack([-self._up, -down, leaving])
        targets = np.hstack([self._above, self._below, self._here])
        # The empty state's value is 0, which frees its column for the average cost.
        rates = np.hstack([rates * (targets != 0), np.ones_like(leaving)])
        targets = np.hstack([targets, np.zeros_like(self._here)])
        sources = np.broadcast_to(self._here, targets.shape)
        matrix = sparse.csc_array((rates.ravel(), (sources.ravel(), targets.ravel())))
        matrix.eliminate_zeros()
        values = np.asarray(spsolve(matrix, cost), dtype=np.float64)
        average, values[0] = float(values[0]), 0.0
        return average, values

    def gains(self, values: Floats) -> Floats:
        """What placing each service saves, in each state."""
        return np.asarray(self._down * (values[:, None] - values[self._below]))
