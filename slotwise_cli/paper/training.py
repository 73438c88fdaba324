"""The three learners, each trained on services that stand alone, as in the paper."""

from collections.abc import Iterator
from itertools import count, product

import numpy as np

from slotwise.index.whittle import whittle_index
from slotwise.learning.epsilon_greedy import EpsilonGreedy, Tuning
from slotwise.learning.qlearning import ThresholdValues
from slotwise.learning.ucb import UcbWhittle
from slotwise.model import EdgeSpec, Floats, Objective, ServiceSpec
from slotwise.simulation.single import LoneServices
from slotwise.totals import EPISODE_EVENTS
from slotwise.workload.scenarios import PAPER_DELIVERY_RATE

LEARNERS = ("ucb-whittle", "q-whittle", "epsilon-greedy")
_GRID = [
    Tuning(*t)
    for t in product((0.2, 0.4, 0.6, 0.8), (0.05, 0.15, 0.4), (3e-4, 1e-3, 4e-3), (10, 60, 360))
]


def train(
    learner: str, rates: Floats, learned: int, seed: int, tunings: list[Tuning]
) -> Iterator[Floats]:
    """After each episode: every service's index for states 0 to `learned`.

    `tunings` is for epsilon-greedy, and has an entry for each service.
    """
    rng = np.random.default_rng([seed, 3])
    world = LoneServices(rates, PAPER_DELIVERY_RATE, rng)
    if learner == "ucb-whittle":
        specs = tuple(ServiceSpec(str(i), pauses=True) for i in range(len(rates)))
        ucb = UcbWhittle(EdgeSpec(len(rates), specs, Objective.PER_SERVICE))
        while True:
            ucb.learn(world.episode(np.ones_like))
            yield ucb.table().index[:, : learned + 1]
    elif learner == "q-whittle":
        values = ThresholdValues(len(rates))
        for episode in count():
            threshold = 1 + episode % (learned + 1)
            totals = world.episode(lambda present, at=threshold: (present >= at) * 1.0)  # type: ignore[misc]
            assert totals.tallies is not None
            values.tallies += totals.tallies
            values.replay()
            yield values.index(learned + 1) / rates[:, None]
    else:
        greedy = EpsilonGreedy(tunings, learned, learned + 12, rng)
        while True:
            world.present = np.zeros(
                len(rates)
            )  # or random actions would keep it in the top states
            for _ in range(EPISODE_EVENTS):
                before, action = world.present, greedy.act(world.present)
                greedy.observe(before, action, world.step(action), world.present)
            yield np.pad(greedy.subsidy, ((0, 0), (1, 0))) / rates[:, None]


def relative_error(index: Floats, rates: Floats) -> Floats:
    """Each service's mean relative error over the states from 1 up."""
    true = whittle_index(rates, PAPER_DELIVERY_RATE, index.shape[1] - 1)
    return np.asarray(np.abs(index[:, 1:] / true[:, 1:] - 1).mean(axis=1))


def tune(rate: float, learned: int, episodes: int, repeats: int) -> Tuning:
    """The grid's best tuning of epsilon-greedy for this very problem, on a seed of its own.

    It is judged against the true index, at the end and at a tenth of the way.
    """
    rates = np.full(len(_GRID) * repeats, rate)
    training = train(
        "epsilon-greedy", rates, learned, 0, [t for t in _GRID for _ in range(repeats)]
    )
    score = np.zeros(len(_GRID))
    for episode, index in zip(range(1, episodes + 1), training, strict=False):
        if episode in (episodes // 10, episodes):
            errors = relative_error(index, rates).reshape(len(_GRID), repeats)
            score += np.log(np.median(errors, axis=1)) * (2 if episode == episodes else 1)
    return _GRID[int(np.argmin(score))]
