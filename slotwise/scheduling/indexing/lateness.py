"""How late is a waiter? Its start index grows with that, which bounds the tail."""

from slotwise.scheduling.indexing.tables import Tables
from slotwise.scheduling.services import Replica

# Lateness is 1 after the sum of these two, and grows as the square.
_PATIENCE = 4.4  # times the edge's time scale, plus what the waiter has lost by going cold
_BACKLOG_WAIT = 26.4  # times what its queue takes to clear, at its max_concurrency


def lateness(waiter: Replica, waited: float, tables: Tables, time_scale: float) -> float:
    backlog = tables.costs[waiter].delivery_time * waiter.present / waiter.limit
    swap_time = time_scale + waiter.service.stop_cost.cold
    patience = _PATIENCE * swap_time + _BACKLOG_WAIT * backlog
    return ((waited + tables.way_back(waiter).start_time) / patience) ** 2
