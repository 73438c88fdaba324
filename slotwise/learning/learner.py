"""What all learners share: estimates, episodes, and tables that change only when it matters."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from slotwise.index.build import Rates, TableBuilder
from slotwise.index.table import NO_ROWS, IndexTable
from slotwise.learning.estimates import Estimates
from slotwise.learning.wakes import WakeTimes
from slotwise.model import EdgeSpec, Floats, Ints
from slotwise.totals import Totals


class Learner:
    """Learns one edge. On its own it only estimates, which is all that a baseline policy needs."""

    def __init__(self, edge: EdgeSpec) -> None:
        self.edge = edge
        self.estimates = Estimates(len(edge.services))
        self.wakes = WakeTimes(len(edge.services))
        self._any_sleeps = any(service.sleeps for service in edge.services)
        self.episodes = 0
        self._builder = TableBuilder(edge)

    def learn(self, delta: Totals) -> Ints | None:
        """Ends an episode. Returns the services whose rows changed, or None if no push is due."""
        self.episodes += 1
        changed = self._revise() if self.estimates.update(delta.columns) else None
        if self._any_sleeps and (woken := self.wakes.update(delta.columns)).size:
            return woken if changed is None else np.union1d(changed, woken)
        return changed

    def _revise(self) -> Ints | None:
        """Revises the rows after the estimates have changed, and returns whose rows moved."""
        return None

    def table(self, services: Ints | None = None) -> IndexTable:
        """The current rows of these services, or of all."""
        return NO_ROWS

    def push(self, services: Ints | None = None) -> IndexTable:
        """As `table`, with all else that the agent is to know of them."""
        table = self.table(services)
        return (
            replace(table, wake_times=self.wakes.seconds(services)) if self._any_sleeps else table
        )

    def state(self) -> dict[str, Floats]:
        """What has been learned, as live arrays whose first axis is the service."""
        wakes = {"wakes": self.wakes.state} if self._any_sleeps else {}
        return {"estimates": self.estimates.state.T} | wakes

    def restore(self, state: Mapping[str, Floats]) -> None:
        """Takes what `state` gave, from a learner of any kind."""
        for name, array in self.state().items():
            if name in state:
                array[...] = state[name]


class KnownRates(Learner):
    """The `whittle` policy, whose tables come from the true rates that it is given."""

    def __init__(
        self, edge: EdgeSpec, arrival_rate: Floats, delivery_rate: Floats, start_time: Floats
    ) -> None:
        super().__init__(edge)
        cost = self._builder.holding_cost(arrival_rate)
        self._rates = Rates(arrival_rate, delivery_rate, start_time, cost)

    def table(self, services: Ints | None = None) -> IndexTable:
        return self._builder.table(self._rates, services)
