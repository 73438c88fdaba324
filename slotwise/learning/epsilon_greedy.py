"""The paper's baseline: epsilon-greedy Q-learning of the index, after Avrachenkov and Borkar.

Each state k has its own Q-table, learned with W(k) as the subsidy. Every transition updates them
all on the fast time scale, and W(k) moves slowly towards the tie between the two actions in k. Like
Q-learning-Whittle here, it weights cost by the time spent and uses relative values; without those
it would converge to something other than the index. Many independent runs advance in step.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from slotwise.model import Floats


class Tuning(NamedTuple):
    epsilon: float
    fast: float
    slow: float
    half_life: float
    """In episodes. Both steps have halved by then, and go on shrinking."""


class EpsilonGreedy:
    def __init__(self, runs: list[Tuning], learned: int, states: int, rng: Generator) -> None:
        """Learns the index of states 1 to `learned`. Those above `states` - 1 count as that one."""
        self._epsilon, self._fast, self._slow, self._half_life = np.array(runs).T
        self._rng, self._states = rng, states
        self._run, self._own = np.arange(len(runs)), np.arange(learned)
        self._q = np.zeros((len(runs), states, 2, learned))
        self._average = np.zeros((len(runs), learned))
        self._mean_time = np.zeros(len(runs))
        self._steps = 0
        self.subsidy = np.tile(np.arange(1.0, learned + 1), (len(runs), 1))
        """W(1..learned) of each run, for a holding cost of 1."""

    def act(self, present: Floats) -> Floats:
        """1 for active. The greedy action is that of the middle state's table."""
        state = np.minimum(present, self._states - 1).astype(np.intp)
        values = self._q[self._run, state, :, len(self._own) // 2]
        explore, coin = self._rng.random((2, len(state)))
        action = np.where(explore < self._epsilon, coin < 0.5, values[:, 1] <= values[:, 0])
        return np.asarray(action | (present >= self._states - 1), dtype=np.float64)

    def observe(self, present: Floats, action: Floats, seconds: Floats, after: Floats) -> None:
        self._steps += 1
        self._mean_time += (seconds - self._mean_time) / self._steps
        age = 1 + self._steps / (100 * self._half_life)
        state, following = (
            np.minimum(s, self._states - 1).astype(np.intp) for s in (present, after)
        )
        cell = (self._run, state, action.astype(np.intp))
        # Time is counted in mean transitions, so that one tuning suits services of any pace.
        time = (seconds / self._mean_time)[:, None]
        cost = present[:, None] - self.subsidy * (1 - action[:, None])
        onward = self._q[self._run, following]
        best = np.where((following == self._states - 1)[:, None], onward[:, 1], onward.min(axis=1))
        error = (cost - self._average) * time + best - self._q[cell]
        step = (self._fast / age**0.7)[:, None] * error
        self._q[cell] += step
        self._average += 0.1 * step
        tie = self._q[:, self._own + 1, 0, self._own] - self._q[:, self._own + 1, 1, self._own]
        self.subsidy = np.clip(self.subsidy + (self._slow / age)[:, None] * tie, 0.0, 1e6)
