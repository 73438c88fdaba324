"""What all learners share: estimates, episodes, and tables that change only when it matters."""

from collections.abc import Mapping

from slotwise.index.build import TableBuilder
from slotwise.index.table import NO_ROWS, IndexTable
from slotwise.learning.estimates import Estimates
from slotwise.model import EdgeSpec, Floats, Ints
from slotwise.totals import Totals


class Learner:
    """Learns one edge. On its own it only estimates, which is all that a baseline policy needs."""

    def __init__(self, edge: EdgeSpec) -> None:
        self.edge = edge
        self.estimates = Estimates(len(edge.services))
        self.episodes = 0
        self._builder = TableBuilder(edge)

    def learn(self, delta: Totals) -> Ints | None:
        """Ends an episode. Returns the services whose rows changed, or None if no push is due."""
        self.episodes += 1
        return self._revise() if self.estimates.update(delta.columns) else None

    def _revise(self) -> Ints | None:
        """The estimates have news."""
        return None

    def table(self, services: Ints | None = None) -> IndexTable:
        """The current rows of these services, or of all."""
        return NO_ROWS

    def state(self) -> dict[str, Floats]:
        """What has been learned, as live arrays whose first axis is the service."""
        return {"estimates": self.estimates.state.T}

    def restore(self, state: Mapping[str, Floats]) -> None:
        """Takes what `state` gave, from a learner of any kind."""
        for name, array in self.state().items():
            if name in state:
                array[...] = state[name]
