"""Tables of 10,000 services x 256 states, against markovianbandit-pkg."""

import statistics
import timeit
from collections.abc import Iterator

import numpy as np

from benchmarks.figures import Figure, peak_megabytes
from slotwise import whittle_index

_SERVICES, _STATES = 10_000, 256


def _oracle(lam: float, mu: float) -> None:
    import markovianbandit

    s, pace = np.arange(_STATES), lam + mu * _STATES
    passive = np.diag(np.full(_STATES - 1, lam / pace), 1)
    moves = [m + np.diag(1 - m.sum(1)) for m in (passive, passive + np.diag(mu * s[1:] / pace, -1))]
    arm = markovianbandit.restless_bandit_from_P0P1_R0R1(*moves, -s / lam, -s / lam)
    arm.whittle_indices(check_indexability=False, discount=0.99999999)  # as it falls back to


def measure() -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    lam, mu = rng.uniform(1, 50, _SERVICES), rng.uniform(1, 10, _SERVICES)
    ours = statistics.median(
        timeit.repeat(lambda: whittle_index(lam, mu, _STATES - 1), number=1, repeat=15)
    )
    yield Figure("all 10,000, ms", ours * 1e3)
    yield Figure("peak memory, MB", peak_megabytes())
    _oracle(10, 5)  # compiles it
    theirs = statistics.median(timeit.repeat(lambda: _oracle(10, 5), number=1, repeat=15))
    yield Figure("markovianbandit-pkg for one, ms", theirs * 1e3)
    yield Figure("times as fast, for each service", theirs / (ours / _SERVICES), at_least=2000)
