"""Indices for keeping and for starting a service whose swaps are not free.

The slot is priced as in the paper, but the single-service problem is a renewal cycle: close, drain,
stay away until a batch has gathered, start, serve the batch. Each index is the price at which
acting now and acting one event later cost the same. docs/explanation/algorithms.md has the terms.
"""

from functools import lru_cache

import numpy as np

from slotwise.index.table import COUNTS, LARGEST, LEVELS, LOWEST_LEVEL, SwapRows
from slotwise.model import Floats, Ints

_DEMAND = 2.0 ** np.arange(LOWEST_LEVEL, LOWEST_LEVEL + LEVELS)[:, None]
_COUNTS = np.array(COUNTS, dtype=np.float64)[None, :]
_STEPS = 16  # to each doubling of start time / delivery time
_BACKLOG = 1e3  # a request that waits for its turn outweighs nearly any reason to close
_LEAST_SLACK = 0.2  # an overloaded service's batch is taken to end all the same


def swap_rows(
    services: Ints, start_time: Floats, delivery_time: Floats, cost: Floats, limit: Floats
) -> SwapRows:
    """The keep and start grids of each service, at its holding `cost` and concurrency `limit`."""
    # The grids do not depend on the unit of time, so services share them by the ratio of the two.
    steps = np.rint(_STEPS * np.log2(np.clip(start_time / delivery_time, 2.0**-20, 2.0**30)))
    grids = np.array(list(map(_grids, steps.tolist(), limit.tolist())))
    keep, start = np.minimum(grids * cost[:, None, None, None], LARGEST).swapaxes(0, 1)
    return SwapRows(services, start_time, delivery_time, cost, keep, start)


@lru_cache(4096)
def _grids(step: float, c: float) -> Floats:
    """Time is counted in mean deliveries here, so the arrival rate is also the load."""
    tau = 2.0 ** (step / _STEPS)
    n, lam = _COUNTS, _DEMAND / (tau + 1)

    # x requests arrive during the drain and the next start. The best batch is about x, or 1.
    x = lam * (tau + _drain(n, c))
    keep = np.where(x < 1, x + x * x / 2, 2 * x - 0.5)
    # Closing gains nothing on a service that is about to fall idle by itself.
    keep[:, 1:] /= _refill_chance(np.minimum(n[:, 1:], c), lam) ** 2
    keep += _BACKLOG * np.maximum(n - c, 0)

    x, k = lam * tau, n[:, 1:]
    busy = tau + _drain(k + x, c) / np.maximum(1 - lam / c, _LEAST_SLACK)
    start = np.zeros_like(keep)
    start[:, 1:] = k + x + (k * (k + 1) / (2 * lam) - x * tau / 2) / busy
    return np.array([keep, start])


def _drain(requests: Floats, limit: float) -> Floats:
    """How many mean delivery times it takes to finish this many requests, admitting no more."""
    serving = np.minimum(requests, limit)
    harmonic = np.minimum(serving, 1.0) * (np.log(np.maximum(serving, 1.0) + 0.5) + 0.58)
    return np.asarray(harmonic + (requests - serving) / limit)


def _refill_chance(n: Floats, load: Floats) -> Floats:
    """About P(more than n present | n or more), from the fixed point of the paper's recurrence."""
    gap = n + 1 - load
    excess = 2 * load / (gap + np.sqrt(gap * gap + 4 * load))
    return np.clip(excess / (1 + excess), 1e-6, 1.0)
