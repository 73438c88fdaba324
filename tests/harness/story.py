"""A simulator that keeps a transcript of what the scheduler did."""

import math
from dataclasses import replace

import pytest

from slotwise.index.table import NO_ROWS
from slotwise.learning.ucb import UcbWhittle
from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.scheduling.actions import Verb
from slotwise.scheduling.baselines import BASELINES
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.scheduling.indexing.balances import BALANCES_WIDTH
from slotwise.simulation.simulator import Simulator

EVERY_POLICY = pytest.mark.parametrize("policy", ["ucb-whittle", *BASELINES])


class Story(Simulator):
    def __init__(
        self,
        capacity,
        names,
        policy="ucb-whittle",
        start_time=1.0,
        own=None,
        asleep=math.inf,
        **terms,
    ):
        specs = tuple(ServiceSpec(n, **terms | (own or {}).get(n, {})) for n in names)
        devices = tuple(capacity.items()) if isinstance(capacity, dict) else ()
        total = sum(capacity.values()) if devices else capacity
        edge = EdgeSpec(total, specs, devices=devices, sleep_capacity=asleep)
        self.told, self.names = [], list(names)
        parts = (BASELINES[policy](),) if policy in BASELINES else (IndexPolicy(), UcbWhittle(edge))
        super().__init__(edge, [start_time] * len(names), *parts)

    def trust_every_forecast(self):
        """As if an earlier boot had found that they beat LRU."""
        self.install(replace(NO_ROWS, agent_states={0: {"trust": [100.0] * BALANCES_WIDTH}}))

    def carry_out(self, actions):
        self.told += [(self.now, action) for action in actions]
        super().carry_out(actions)

    def play(self, *requests):
        self.feed((time, self.names.index(name), length) for time, name, length in sorted(requests))
        return self.finish()

    def times(self, verb, name=None):
        return [t for t, a in self.told if a.verb is verb and name in (None, a.replica.spec.name)]

    def lines(self):
        moves = [(t, a) for t, a in self.told if a.verb is not Verb.ADMIT]
        return [f"{t:g} {a.verb.value} {a.replica.spec.name}" for t, a in moves]
