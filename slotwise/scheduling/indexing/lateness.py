"""How late is a waiter? Its start index grows with that, which bounds the tail."""

from slotwise.foresight.demand import Demand
from slotwise.scheduling.indexing.retries import Retries
from slotwise.scheduling.indexing.tables import Tables
from slotwise.scheduling.services import Replica

# Lateness is 1 after the sum of these two, and grows as the square.
_PATIENCE = 4.4  # times the edge's time scale, plus what the waiter has lost by going cold
_BACKLOG_WAIT = 26.4  # times what its queue takes to clear, at its max_concurrency


class Lateness:
    def __init__(self, tables: Tables, demand: Demand, retries: Retries) -> None:
        self._tables, self._demand, self._retries = tables, demand, retries

    def of(self, waiter: Replica, now: float) -> float:
        if not waiter.present:
            return 0.0
        backlog = self._tables.costs[waiter].delivery_time * waiter.present / waiter.limit
        swap_time = self._demand.time_scale + waiter.service.stop_cost.cold
        patience = _PATIENCE * swap_time + _BACKLOG_WAIT * backlog
        waited = now - self._retries.waiting_since(waiter)
        return ((waited + self._tables.way_back(waiter).start_time) / patience) ** 2
