"""The index of a service that serves at most c requests at once.

From state c up, every threshold policy is active for the same share of the time, so the
average-cost ratio divides by zero. Discounting at a small rate keeps it finite: there the index is
w c mu / discount, which ranks saturated services by the c-mu rule.
"""

import math

import numpy as np

from slotwise.model import Floats


def limited_index(
    arrival_rate: float, delivery_rate: float, limit: int, discount: float, states: int
) -> Floats:
    """The discounted index of states 0 to `states`, for a holding cost of 1."""
    lam, mu, alpha = arrival_rate, delivery_rate, discount
    index = np.full(states + 1, limit * mu / alpha)
    index[0] = 0.0
    # A limit that the queue never reaches need not be descended from.
    top = min(limit, math.ceil(max(states, lam / mu) + 10 * math.sqrt(lam / mu) + 30))
    # time and excess: the discounted duration of the fall from s + 1 to s, and the requests held
    # above s meanwhile. From the limit up neither depends on s, so time solves a quadratic.
    slack = alpha + top * mu - lam
    root = math.sqrt(slack * slack + 4 * lam * alpha)
    time = 2 / (slack + root) if slack > 0 else (root - slack) / (2 * lam * alpha)
    excess = (1 + lam * time) / ((slack + root) / 2)
    for s in range(top - 1, 0, -1):
        leaving = alpha + (s + 1) * mu + lam * alpha * time
        time, excess = (1 + lam * time) / leaving, (1 + lam * (time + excess)) / leaving
        if s <= states:
            cycle = 1 + lam * time
            index[s] = (cycle + lam * excess) / ((alpha + lam) * cycle / (s * mu) - lam * time)
    return np.maximum.accumulate(np.clip(index, 0.0, limit * mu / alpha))
