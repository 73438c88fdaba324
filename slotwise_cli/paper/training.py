"""The three learners, each trained on services that stand alone, as in the paper."""

from collections.abc import Iterator
from itertools import count, islice, product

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
UNTUNED = Tuning(0.4, 0.15, 0.001, 360)
"""A good point of the grid, for runs too quick to search it."""
_REPEATS = 3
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
            # Random actions would otherwise keep it in the top states.
            world.present = np.zeros(len(rates))
            for _ in range(EPISODE_EVENTS):
                before, action = world.present, greedy.act(world.present)
                greedy.observe(before, action, world.step(action), world.present)
            yield np.pad(greedy.subsidy, ((0, 0), (1, 0))) / rates[:, None]


def relative_error(index: Floats, rates: Floats) -> Floats:
    """Each service's mean relative error over the states from 1 up."""
    true = whittle_index(rates, PAPER_DELIVERY_RATE, index.shape[1] - 1)
    return np.asarray(np.abs(index[:, 1:] / true[:, 1:] - 1).mean(axis=1))


def tune(learner: str, rates: Floats, learned: int, episodes: int, quick: bool) -> list[Tuning]:
    """For each service, the grid's best tuning of epsilon-greedy at that very rate.

    It is judged against the true index, at the end and a tenth of the way, on a seed of its own.
    """
    if quick or learner != "epsilon-greedy":  # no other learner reads them
        return [UNTUNED] * len(rates)
    distinct, kind = np.unique(rates, return_inverse=True)
    trials = np.repeat(distinct, len(_GRID) * _REPEATS)
    tunings = [tuning for tuning in _GRID for _ in range(_REPEATS)] * len(distinct)
    score = np.zeros((len(distinct), len(_GRID)))
    training = islice(train("epsilon-greedy", trials, learned, 0, tunings), episodes)
    for episode, index in enumerate(training, 1):
        if episode in (episodes // 10, episodes):
            errors = relative_error(index, trials).reshape(*score.shape, _REPEATS)
            score += np.log(np.median(errors, axis=2)) * (2 if episode == episodes else 1)
    return [_GRID[best] for best in score.argmin(axis=1)[kind]]
