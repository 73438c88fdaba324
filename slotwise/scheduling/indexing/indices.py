"""What is a slot worth to each service now? Its table is read at its forecast demand."""

import math

from slotwise.foresight.forecast import Forecast
from slotwise.index.table import look_up
from slotwise.scheduling.indexing.streaks import Streaks
from slotwise.scheduling.indexing.swap_costs import SwapCosts
from slotwise.scheduling.indexing.tables import Tables
from slotwise.scheduling.phases import DRAINING, RUNNING
from slotwise.scheduling.services import Replica

_LEAST_RATE = 0.15  # of a waiter, in the edge's time scale. Rare ones then go shortest first
# Lateness is 1 after the sum of these two, and grows as the square.
_PATIENCE = 4.4  # times the edge's time scale, plus what the waiter has lost by going cold
_BACKLOG_WAIT = 26.4  # times what its queue takes to clear, at its max_concurrency


class Indices:
    """Looks up indices. A forecast is made again only when time or a request makes it stale."""

    def __init__(self, tables: Tables, forecast: Forecast, streaks: Streaks) -> None:
        self._streaks = streaks
        self._tables, self._forecast, self._demand = tables, forecast, forecast.plain

    def noticed(self, replica: Replica, count: int, now: float) -> None:
        """Notes requests for a service, here or at a peer."""
        tables, forecast = self._tables, self._forecast
        self._demand.record(replica.service.id, now, count)
        if (costs := tables.costs.get(replica)) is None:
            forecast.notice(replica.service.id, now, 0.0)
        else:
            forecast.notice(replica.service.id, now, tables.way_back_if_evicted(replica).start_time)
            # One arrival hardly moves the forecast of a service that has many.
            if costs.rate * self._demand.time_scale < 1 or costs.foreseen:
                self.invalidate(replica)
        while forecast.changed:
            self.invalidate(tables.services[forecast.changed.pop()].first)

    def invalidate(self, replica: Replica) -> None:
        if (costs := self._tables.costs.get(replica)) is not None:
            costs.stale_at = -math.inf
            if replica.spec.sleeps:
                self._tables.sleep.warm[replica].stale_at = -math.inf

    def _refresh(self, replica: Replica, costs: SwapCosts, now: float) -> None:
        plain, time_scale = self._demand.rate(replica.service.id, now), self._demand.time_scale
        if replica in self._streaks.closed and self._streaks.foretells(replica):
            plain = self._streaks.rate(replica, plain, now)
        rate, until = self._forecast.rate(replica.service.id, plain, now)
        if replica.queue and not replica.placed:
            rate = max(rate, _LEAST_RATE / time_scale)
        costs.set_rate(rate, replica.eviction_loss if replica.placed else 0.0)
        idle, costs.foreseen = 0.0 if replica.present else now - replica.last_end, rate != plain
        costs.stale_at = min(now + max(time_scale, idle) / 4, until - 1e-6)

    def of_waiter(self, waiter: Replica, now: float) -> SwapCosts:
        costs = self._tables.way_back(waiter)
        if costs.stale_at < now:
            self._refresh(waiter, costs, now)
        return costs

    def lateness(self, waiter: Replica, waited: float) -> float:
        """How late a waiter is. Its start index grows with that, which bounds the tail."""
        backlog = self._tables.costs[waiter].delivery_time * waiter.present / waiter.limit
        swap_time = self._demand.time_scale + waiter.service.stop_cost.cold
        patience = _PATIENCE * swap_time + _BACKLOG_WAIT * backlog
        return ((waited + self._tables.way_back(waiter).start_time) / patience) ** 2

    def keep(self, replica: Replica, now: float) -> float:
        if replica.spec.pauses:
            return look_up(self._tables.rows[replica], replica.present)
        costs = self._tables.costs[replica]
        if costs.stale_at < now:
            self._refresh(replica, costs, now)
        count = len(replica.serving) if replica.phase is DRAINING else replica.present
        if replica.spec.sleeps:
            return self._tables.sleep.keep(replica, costs, count)
        return costs.keep(count)

    def keep_all(self, keepers: list[Replica], now: float) -> dict[Replica, float]:
        """The keepers' keep indices. It inlines `keep` for the usual cases, for speed."""
        indices, rows, known = {}, self._tables.rows, self._tables.costs
        for each in keepers:
            if each in rows:
                row, state = rows[each], each.present
                indices[each] = row[state] if state < len(row) else look_up(row, state)
                continue
            own = known[each]
            same = own.stale_at >= now and own.kept_count == each.present and each.phase is RUNNING
            indices[each] = own.kept if same and not each.spec.sleeps else self.keep(each, now)
        return indices

    def sleep_worth(self, sleeper: Replica, now: float) -> float:
        self.keep(sleeper, now)  # for its forecast
        return self._tables.sleep.worth(sleeper, self._tables.costs[sleeper])

    def rate(self, replica: Replica, when: float) -> float:
        """The forecast arrival rate. It changes nothing, so `when` may be in the future."""
        service = replica.service.id
        return self._forecast.rate(service, self._demand.peek(service, when), when)[0]
