"""The paper's Whittle index.

Under "passive up to s" the state is Poisson(rho) conditioned on being at least s. With m(s) its
mean excess over s, the paper's ratio of differences reduces to

    W(0) = 0,   W(s) = w s (1 + 1/m(s)),   m(s) = rho (1 + m(s+1)) / (s + 1 + m(s+1)).

The recurrence has no subtraction, so it keeps full precision where the printed sums cancel.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from slotwise.errors import InputError
from slotwise.model import Floats, Objective, holding_cost

_FEW_ROWS = 40  # below this, plain floats beat numpy's cost for each call
_SHORT = 110


def positive(name: str, values: ArrayLike) -> Floats:
    """The values as floats, or an InputError that names the first bad one."""
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {values!r}") from None
    bad = ~((array >= 1e-30) & (array <= 1e30))
    if bad.any():
        raise InputError(f"{name} must be a positive, finite number, not {array[bad].flat[0]:g}")
    return array


def checked_rates(arrival: ArrayLike, delivery: ArrayLike, weight: ArrayLike) -> list[Floats]:
    """A caller's rates and weights, broadcast against each other."""
    named = {"the arrival rate": arrival, "the delivery rate": delivery, "the weight": weight}
    return list(np.broadcast_arrays(*map(positive, named, named.values())))


def mean_excess(load: Floats, states: int) -> Floats:
    """m(0..states) for each load rho, one row each."""
    excess = np.empty((states + 1, load.size))
    # Far below rho, conditioning changes nothing that a double can hold, so m(s) = rho - s.
    far = load - 10 * np.sqrt(load) > states + 10
    near = load[~far] if far.any() else load
    if near.size:
        peak = float(near.max())
        top = math.ceil(max(states, peak) + 10 * math.sqrt(peak) + 30)
        if peak < states / 4:  # each step down shrinks the starting error by about rho / s
            top = states + 2 + math.ceil(40 / math.log(states / peak))
        if top <= _SHORT and (states + 3) * math.log10(near.min() / (states + 3)) > -540:
            rows = _sum_tails(near, top, states)
        elif near.size < _FEW_ROWS:
            rows = np.array([_descend_one(rho, top, states) for rho in near.tolist()]).T
        else:
            rows = _descend(near, top, states)
        if near is load:
            return rows.T
        excess[:, ~far] = rows
    excess[:, far] = load[far] - np.arange(states + 1.0)[:, None]
    return excess.T


def _sum_tails(load: Floats, top: int, states: int) -> Floats:
    """The same in three passes, for short rows whose Poisson terms all fit in a double."""
    terms = np.empty((top + 1, load.size))
    terms[0], terms[1:] = 1e250, load / np.arange(1.0, top + 1)[:, None]
    tails = np.cumsum(np.cumprod(terms, axis=0)[::-1], axis=0)
    return np.asarray(np.cumsum(tails, axis=0)[-2 : -states - 3 : -1] / tails[: -states - 2 : -1])


def _descend_one(load: float, top: int, states: int) -> list[float]:
    m = 0.0
    return [m := load * (1 + m) / (s + m) for s in range(top, 0, -1)][: -states - 2 : -1]


def _descend(load: Floats, top: int, states: int) -> Floats:
    rows = np.empty((states + 1, load.size))
    m, above, below = np.zeros_like(load), np.empty_like(load), np.empty_like(load)
    for s in range(top - 1, -1, -1):
        np.add(m, 1.0, out=above)
        above *= load
        np.add(m, s + 1.0, out=below)
        m = np.divide(above, below, out=rows[min(s, states)])
    return rows


def unlimited_index(load: Floats, cost: Floats, states: int) -> Floats:
    """W(0..states) for services that serve all their requests at once. Nothing is checked."""
    index = mean_excess(load, states)
    np.reciprocal(index, out=index)
    index += 1.0
    index *= np.arange(states + 1.0)
    index *= cost[:, None]
    return index


def whittle_index(
    arrival_rate: ArrayLike,
    delivery_rate: ArrayLike,
    states: int = 10,
    *,
    objective: Objective | str = Objective.PER_SERVICE,
    weight: ArrayLike = 1.0,
) -> Floats:
    """The Whittle index of states 0 to `states`.

    Rates and weights broadcast against each other; the states are the result's last axis.
    """
    if states < 0:
        raise InputError(f"states must be 0 or more, not {states}")
    lam, mu, weights = checked_rates(arrival_rate, delivery_rate, weight)
    cost = holding_cost(Objective(objective), weights, lam)
    index = unlimited_index(np.ravel(lam / mu), np.ravel(cost), states)
    return index.reshape(*lam.shape, states + 1)
