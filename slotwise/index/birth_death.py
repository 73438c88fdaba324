"""The index of any finite birth-death service: finite buffers, concurrency limits, any costs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import solve_banded

from slotwise.errors import InputError
from slotwise.model import Floats

_MOST_STATES = 2000


@dataclass(frozen=True, slots=True)
class BirthDeathIndex:
    index: Floats
    """The Whittle index of each state, if the service is indexable. It need not be monotone."""
    ratio: Floats
    """The paper's ratio, between the threshold policies that differ in each state."""
    envelope: Floats
    """The best index that threshold policies allow: the slopes of their lower convex hull."""
    indexable: bool
    """Whether the set of passive states only grows with the subsidy."""
    monotone: bool
    """Whether the ratio never falls. Then the three arrays are the same."""


def _rates(births: ArrayLike, deaths: ArrayLike) -> tuple[Floats, Floats]:
    up, down = np.array(births, dtype=np.float64), np.array(deaths, dtype=np.float64)
    if up.ndim != 1 or up.shape != down.shape or not 2 <= len(up) <= _MOST_STATES:
        raise InputError(f"births and deaths need one rate for each of 2 to {_MOST_STATES} states")
    if not (np.isfinite([up, down]).all() and (up[:-1] > 0).all() and (down[1:] > 0).all()):
        raise InputError(
            "births below the last state and deaths above 0 must be positive and finite"
        )
    up[-1] = down[0] = 0.0
    return up, down


def threshold_distribution(births: ArrayLike, deaths: ArrayLike, threshold: int) -> Floats:
    """The stationary distribution of a service that is passive in states up to `threshold`.

    `births[s]` is the arrival rate in state s, and `deaths[s]` the delivery rate while active.
    """
    up, down = _rates(births, deaths)
    if not 0 <= threshold < len(up):
        raise InputError(f"the threshold must be a state, from 0 to {len(up) - 1}")
    logs = np.cumsum([0.0, *np.log(up[threshold:-1] / down[threshold + 1 :])])
    weights = np.concatenate([np.zeros(threshold), np.exp(logs - logs.max())])
    return np.asarray(weights / weights.sum())


def birth_death_index(
    births: ArrayLike, deaths: ArrayLike, costs: ArrayLike, *, discount: float = 0.0
) -> BirthDeathIndex:
    """The index of a service that pays `costs[s]` a second in state s, and delivers only if active.

    `index` assumes no threshold structure. `discount` is a rate, and 0 stands for average cost,
    which `ratio` and `envelope` always use.
    """
    up, down = _rates(births, deaths)
    cost = np.array(costs, dtype=np.float64)
    if cost.shape != up.shape or not np.isfinite(cost).all() or not 0 <= discount < np.inf:
        raise InputError("costs needs a finite number for each state, and discount one from 0 up")
    shares = np.array([threshold_distribution(up, down, r) for r in range(len(up))])
    holding, idle = shares @ cost, np.diag(shares)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.concatenate([[0.0], np.diff(holding) / np.maximum(np.diff(idle), 0.0)])
    monotone = bool((ratio[1:] >= ratio[:-1] * (1 - 1e-9)).all())
    # Average cost is the limit of discounting, and states that a policy never visits need that.
    slight = 1e-10 * float(min(up[:-1].min(), down[1:].min()))
    index, indexable = _raise_subsidy(up, down, cost, discount or slight)
    return BirthDeathIndex(index, ratio, _envelope(holding, idle), indexable, monotone)


def _envelope(holding: Floats, idle: Floats) -> Floats:
    """From each threshold, the next is the one that is reached at the lowest subsidy."""
    envelope, at = np.zeros(len(holding)), 0
    while at < len(holding) - 1:
        gain = idle[at + 1 :] - idle[at]
        slopes = np.full(len(gain), np.inf)
        np.divide(holding[at + 1 :] - holding[at], gain, out=slopes, where=gain > 1e-14)
        step = len(slopes) - int(np.argmin(slopes[::-1]))
        envelope[at + 1 : at + step + 1] = slopes[step - 1]
        at += step
    return envelope


def _raise_subsidy(up: Floats, down: Floats, cost: Floats, discount: float) -> tuple[Floats, bool]:
    """Follows the optimal policy as the subsidy rises from 0, one state changing at a time."""

    def advantage(active: NDArray[np.bool_]) -> tuple[Floats, Floats]:
        """Being active in a state is worth level + subsidy * slope more than being passive."""
        # Solved for the steps V(s) - V(s - 1), which stay well scaled as the discount vanishes.
        leaving = down[1:] * active
        bands = np.array([-up[:-1], discount + up[:-1] + leaving, -leaving])
        steps = solve_banded((1, 1), bands, np.diff([cost, [0, *active]]).T)
        return down[1:] * steps[:, 0], down[1:] * steps[:, 1] - 1

    active = np.ones(len(up) - 1, dtype=bool)  # of the states from 1 up
    for _ in up:  # policy iteration, with no subsidy
        if (active == (active := advantage(active)[0] > 0)).all():
            break
    index, indexable = np.where(active, np.inf, 0.0), True
    for _ in range(10 * len(up)):
        level, slope = advantage(active)
        turning = np.where(active, slope < 0, slope > 1e-6)
        if not turning.any():
            break
        ties = np.full(len(level), np.inf)
        np.divide(-level, slope, out=ties, where=turning)
        state = int(np.argmin(ties))
        indexable &= bool(active[state])
        index[state], active[state] = min(index[state], ties[state]), not active[state]
    return np.concatenate([[0.0], index]), indexable and not active.any()
