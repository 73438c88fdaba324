"""Q-learning-Whittle: the index from observed transitions, state by state, on two time scales.

W(s) is the subsidy at which two threshold policies tie: active from s, and active from s + 1. Above
its threshold either policy is just "active", so both have the same Q-values there. Relative to the
state below and net of the average cost g, those are

    Q(s) - Q(s - 1) = cost(s) - g time(s),

the cost and the time of getting from s down to s - 1. These are the fast variables: each episode
replays the tallied transitions into them. W is the slow one: fixed within an episode, and then
moved by the difference between the two actions' values at s. The closed form is never used, and
each state has rates of its own once it has been seen. docs/evidence/paper.md says how this differs
from the printed algorithm.
"""

from collections.abc import Mapping

import numpy as np
from numpy.random import Generator

from slotwise.index.table import LARGEST, NO_ROWS, STATES, IndexTable
from slotwise.learning.ucb import UcbWhittle
from slotwise.model import EdgeSpec, Floats, Ints
from slotwise.totals import DOWNS, TALLY_SHAPE, TALLY_STATES, TIME, UPS, Totals

_FAST, _SLOW = 0.9, 0.3  # step sizes; replay has already averaged the noise away
_BORROWED = 10.0  # transitions that a state borrows from its neighbours
_TRUSTED = 15  # times s: deliveries in state s before its own index is believed
_HIGHEST_LEARNED = TALLY_STATES - 4  # the last states feel the end of the tallies
_TRIED = 200  # deliveries in a state after which it needs no more exploring
_REMEMBERED = 200_000  # arrivals
_MATERIAL = 0.03
_EXPLORING_SHARE = 0.2  # of the capacity
_EXPLORING_EPISODES = 40  # after these, an episode explores with a chance that falls as 1/n


class ThresholdValues:
    """The Q-values and indices of several services, for a holding cost of 1."""

    def __init__(self, services: int) -> None:
        self.tallies = np.zeros((services, *TALLY_SHAPE))
        self.descent = np.zeros((services, TALLY_STATES, 2))
        """The cost and the time of falling from each state to the one below."""
        self.subsidy = np.tile(np.arange(float(TALLY_STATES)), (services, 1))

    def replay(self) -> None:
        """One step on each time scale. Add an episode's transitions to `tallies` first."""
        arrivals = self.tallies[..., UPS].sum(axis=(1, 2))
        self.tallies *= np.minimum(1.0, _REMEMBERED / (arrivals + 1))[:, None, None, None]
        up, down = self._pace()
        self._sweep(up, down)
        self._move_subsidy(up, down)

    def _pace(self) -> tuple[Floats, Floats]:
        """The transitions seen for each second in each state: ups, and downs while active."""
        # Clients cannot see the action, so both actions' ups bear on either.
        ups, time = self.tallies[..., UPS].sum(axis=2), self.tallies[..., TIME].sum(axis=2)
        usual = (ups.sum(axis=1, keepdims=True) + 0.5) / (time.sum(axis=1, keepdims=True) + 1e-3)
        up = (ups + _BORROWED) / (time + _BORROWED / usual)

        # A state that is seldom active leans on the line through all the states' downs.
        downs, active = self.tallies[:, 1:, 1, DOWNS], self.tallies[:, 1:, 1, TIME]
        states = np.arange(1.0, TALLY_STATES)
        slope = (downs.sum(axis=1) + 0.5) / (active @ states + 0.5 / usual[:, 0])
        down = np.zeros_like(up)
        down[:, 1:] = (downs + _BORROWED) / (active + _BORROWED / (slope[:, None] * states))
        return up, down

    def _sweep(self, up: Floats, down: Floats) -> None:
        """The temporal-difference update, from the top state down, weighted by time in state."""
        held = np.stack(np.broadcast_arrays(np.arange(float(TALLY_STATES)), 1.0), axis=1)
        step = _FAST / down[:, 1:, None]
        descent = self.descent[:, 1:]
        descent *= 1 - _FAST
        descent += step * held[1:]
        onward = step * up[:, 1:, None]
        for s in range(TALLY_STATES - 3, -1, -1):
            descent[:, s] += onward[:, s] * descent[:, s + 1]
        np.minimum(descent, 1e100, out=descent)

    def _move_subsidy(self, up: Floats, down: Floats) -> None:
        s = np.arange(1.0, TALLY_STATES)
        subsidy, cost, time = self.subsidy[:, 1:], *np.moveaxis(self.descent[:, 1:], 2, 0)
        # Being active from s, a service cycles: passive in s - 1, then the descent from s.
        cycle = 1 + up[:, :-1] * time
        rise = (cost - (s - 1 - subsidy) * time) / cycle  # Q(s) - Q(s - 1)
        advantage = down[:, 1:] * rise - subsidy  # of active over passive, in s
        # The advantage falls with W at about this slope, so the step is the same share of the error
        # in every state. The floor is for states in which noise has flattened it.
        slope = np.maximum(1 - down[:, 1:] * time / cycle, 0.02)
        subsidy += _SLOW * np.clip(advantage / slope, -subsidy, 2 * subsidy + 1)
        # Noise in a thinly seen state can send its W anywhere. It is held above the cost of the
        # requests present, and to cubic growth from the state below.
        np.clip(subsidy, s, 1e12, out=subsidy)
        subsidy[:] = np.minimum.accumulate(subsidy / s**3, axis=1) * s**3

    def index(self, states: int) -> Floats:
        """Rows that rise with the state. States too seldom seen extend those that are known."""
        from scipy.optimize import isotonic_regression  # 30 MB that only this policy should pay

        s, wanted = np.arange(1, _HIGHEST_LEARNED + 1), np.arange(states)
        # W(s) rests on the descent from s + 1 too, and the higher s is, the more noise tells.
        downs = self.tallies[:, :, 1, DOWNS]
        evidence = np.minimum(downs[:, s], 2 * downs[:, s + 1]) / s
        tops = np.maximum(((evidence >= _TRUSTED) * s).max(axis=1), 1)[:, None]
        ratios = np.log(self.subsidy[:, s] / s)
        for ratio, weights, top in zip(ratios, evidence + 1, tops.ravel().tolist(), strict=True):
            if (ratio[1:top] < ratio[: top - 1]).any():
                ratio[:top] = isotonic_regression(ratio[:top], weights=weights[:top]).x
        known = np.exp(np.take_along_axis(ratios, np.clip(wanted, 1, tops) - 1, 1))
        return np.asarray(wanted * known * np.maximum((wanted + 1) / (tops + 1), 1))


class QWhittle(UcbWhittle):
    """Q-learning-Whittle for a whole edge.

    Imposing a threshold is harmless only where swaps are free, so only services that pause are
    explored and learned. The others get keep and start indices from their measured timings, just
    as under UCB-Whittle.
    """

    def __init__(self, edge: EdgeSpec, rng: Generator) -> None:
        super().__init__(edge)
        self.values = ThresholdValues(len(edge.services))
        self._rng = rng
        self._pausing = np.flatnonzero(~self._builder.stops)
        self._thresholds: dict[int, int] = {}
        self._index = self._rows()

    def learn(self, delta: Totals) -> Ints | None:
        if delta.tallies is not None:
            self.values.tallies += delta.tallies
        changed, explored = super().learn(delta), bool(self._thresholds)
        self._thresholds = self._explore()
        if changed is None and (explored or self._thresholds):
            return NO_ROWS.services
        return changed

    def _revise(self) -> Ints | None:
        changed = np.zeros(len(self._index), dtype=bool)
        changed[self._move()] = True
        changed &= self._builder.stops
        if self._pausing.size:
            self.values.replay()
            rows = self._rows()
            changed |= (np.abs(rows - self._index) > _MATERIAL * self._index).any(axis=1)
            self._index[changed] = rows[changed]
        return np.flatnonzero(changed) if changed.any() else None

    def table(self, services: Ints | None = None) -> IndexTable:
        builder = self._builder
        services = builder.everyone if services is None else services
        index, stops, swaps = self._index[services], builder.stops[services], None
        if stops.any():
            timed = super().table(services[stops])
            index[stops], swaps = timed.index, timed.swaps
        return IndexTable(services, index, swaps, bool(self._pausing.size), self._thresholds)

    def state(self) -> dict[str, Floats]:
        values = self.values
        learned = {"tallies": values.tallies, "descent": values.descent, "subsidy": values.subsidy}
        return super().state() | learned

    def restore(self, state: Mapping[str, Floats]) -> None:
        super().restore(state)
        self._index = self._rows()

    def _rows(self) -> Floats:
        cost = self.rates.holding_cost * ~self._builder.stops
        return np.asarray(np.minimum(self.values.index(STATES) * cost[:, None], LARGEST))

    def _explore(self) -> dict[int, int]:
        """Thresholds for the next episode: the least tried states of a few services."""
        share = _EXPLORING_SHARE * self.edge.capacity
        if self._rng.random() >= min(share, 1.0) * _EXPLORING_EPISODES / max(
            self.episodes, _EXPLORING_EPISODES
        ):
            return {}
        thresholds: dict[int, int] = {}
        room = max(share, 1.0)
        for service in self._rng.permutation(self._pausing)[: int(room)].tolist():
            tallies, spec = self.values.tallies[service], self.edge.services[service]
            # Only states that the service reaches anyway, so that no request waits for company.
            usual = tallies[..., TIME].sum(axis=1) @ np.arange(TALLY_STATES)
            reach = min(int(usual / (tallies[..., TIME].sum() + 1e-9)), TALLY_STATES - 2)
            tried = tallies[1 : reach + 1, 1, DOWNS]
            if reach and tried.min() < _TRIED and spec.size <= room and not spec.pinned:
                room -= spec.size
                thresholds[service] = 1 + int(np.argmin(tried))
        return thresholds
