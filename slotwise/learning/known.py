"""The `whittle` policy, which is given the true rates and learns nothing from its estimates."""

from slotwise.index.build import Rates
from slotwise.index.table import IndexTable
from slotwise.learning.learner import Learner
from slotwise.model import EdgeSpec, Floats, Ints


class KnownRates(Learner):
    def __init__(
        self, edge: EdgeSpec, arrival_rate: Floats, delivery_rate: Floats, start_time: Floats
    ) -> None:
        super().__init__(edge)
        cost = self._builder.holding_cost(arrival_rate)
        self._rates = Rates(arrival_rate, delivery_rate, start_time, cost)

    def table(self, services: Ints | None = None) -> IndexTable:
        return self._builder.table(self._rates, services)
