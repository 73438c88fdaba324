"""The policies by name: what runs on the agent, and what learns on the controller."""

from collections.abc import Mapping
from typing import Final, NamedTuple

import numpy as np

from slotwise.errors import InputError, suggestion
from slotwise.learning.learner import KnownRates, Learner
from slotwise.learning.qlearning import QWhittle
from slotwise.learning.ucb import UcbWhittle
from slotwise.model import EdgeSpec
from slotwise.scheduling.baselines import BASELINES

POLICIES: Final = ("ucb-whittle", "q-whittle", "whittle", *BASELINES)


class Truth(NamedTuple):
    """What the `whittle` policy is told of a service."""

    arrival_rate: float
    delivery_rate: float
    start_time: float = 0.0


def check_policy(name: str) -> str:
    if name not in POLICIES:
        raise InputError(f"there is no policy called {name!r}{suggestion(name, POLICIES)}")
    return name


def make_learner(
    policy: str, edge: EdgeSpec, seed: int, truths: Mapping[str, Truth] | None = None
) -> Learner:
    if check_policy(policy) == "ucb-whittle":
        return UcbWhittle(edge)
    if policy == "q-whittle":
        return QWhittle(edge, np.random.default_rng([seed, 1]))
    if policy == "whittle":
        truths = truths or {}
        if missing := [name for name in edge.names if name not in truths]:
            raise InputError(f"the whittle policy was not given the rates of {missing[0]!r}")
        rates = np.array([truths[name] for name in edge.names], dtype=float)
        return KnownRates(edge, *rates.reshape(-1, len(Truth._fields)).T)
    return Learner(edge)
