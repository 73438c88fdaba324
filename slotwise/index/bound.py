"""The relaxed problem: K slots on average. No policy that has K at all times costs less."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from slotwise.errors import InputError
from slotwise.index.whittle import checked_rates, mean_excess, positive
from slotwise.model import Objective, holding_cost

_MOST_CELLS = 20_000_000


class Bound(NamedTuple):
    cost: float
    """A lower bound on the objective."""
    price: float
    """The price of a slot at which the services together ask for exactly the capacity."""


def relaxed_bound(
    arrival_rate: ArrayLike,
    delivery_rate: ArrayLike,
    capacity: float,
    *,
    objective: Objective | str = Objective.PER_SERVICE,
    weight: ArrayLike = 1.0,
) -> Bound:
    """The optimum of the paper's relaxed problem, for services of size 1 that swap for free."""
    objective = Objective(objective)
    positive("the capacity", capacity)
    lam, mu, weights = np.atleast_1d(*checked_rates(arrival_rate, delivery_rate, weight))
    load, cost = lam / mu, holding_cost(objective, weights, lam)
    scale = 1.0 if objective is Objective.PER_SERVICE else float(weights @ lam)
    states = math.ceil(2 * load.sum() / capacity) + 16
    while states * load.size <= _MOST_CELLS:
        excess = mean_excess(load, states)
        threshold = np.arange(states + 1.0)
        holding = cost[:, None] * (threshold + excess)
        active = excess[:, :-1] / (1 + excess[:, 1:])
        if active[:, 0].sum() <= capacity:
            return Bound(float(holding[:, 0].sum()) / scale, 0.0)
        # Raising the price past W(s) moves one service's threshold from s - 1 to s.
        prices = (cost[:, None] * threshold * (1 + 1 / excess))[:, 1:-1]
        order = np.argsort(prices, axis=None)
        asked = active[:, 0].sum() + np.cumsum(np.diff(active).ravel()[order])
        if asked[-1] <= capacity:
            price = float(prices.ravel()[order[np.argmax(asked <= capacity)]])
            if price < prices[:, -1].min():
                dual = (holding[:, :-1] + price * active).min(axis=1).sum() - price * capacity
                return Bound(float(dual) / scale, price)
        states *= 2
    raise InputError("the load is too far above the capacity to compute the relaxed bound")
