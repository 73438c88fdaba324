"""How late is a waiter? Its start index grows with that, which bounds the tail."""

from slotwise.foresight.demand import Demand
from slotwise.scheduling.indexing.retries import Retries
from slotwise.scheduling.indexing.tables import Tables
from slotwise.scheduling.services import Service

_PATIENCE = 1.1  # lateness is 1 after this many usual waits, and grows as the square
_LEAST_USUAL_WAIT = 4.0  # in the edge's time scale
_BACKLOG_WAIT = 24.0  # times what its queue takes to clear, at its max_concurrency
_GAIN = 0.03  # of each start, in the usual wait


class Lateness:
    def __init__(self, tables: Tables, demand: Demand, retries: Retries) -> None:
        self._tables, self._demand, self._retries = tables, demand, retries
        self._usual_wait = 0.0

    def placed(self, waiter: Service, now: float) -> None:
        self._usual_wait += _GAIN * (self._wait_if_started(waiter, now) - self._usual_wait)

    def of(self, waiter: Service, now: float) -> float:
        if not waiter.present:
            return 0.0
        backlog = self._tables.costs[waiter].delivery_time * waiter.present / waiter.limit
        least = _LEAST_USUAL_WAIT * self._demand.time_scale + _BACKLOG_WAIT * backlog
        usual = max(self._usual_wait, least)
        return (self._wait_if_started(waiter, now) / (_PATIENCE * usual)) ** 2

    def _wait_if_started(self, waiter: Service, now: float) -> float:
        return now - self._retries.waiting_since(waiter) + self._tables.way_back(waiter).start_time
