"""What is a slot worth to each service now? Its table is read at its forecast demand."""

import math

from slotwise.foresight.forecast import Forecast
from slotwise.index.table import look_up
from slotwise.scheduling.indexing.runs import Runs
from slotwise.scheduling.indexing.swap_costs import SwapCosts
from slotwise.scheduling.indexing.tables import Tables
from slotwise.scheduling.phases import DRAINING, RUNNING
from slotwise.scheduling.services import Service

_LEAST_RATE = 0.15  # of a waiter, in the edge's time scale. Rare ones then go shortest first


class Indices:
    """A forecast is made again only when it is stale, or a request has outdated it."""

    def __init__(self, tables: Tables, forecast: Forecast, runs: Runs) -> None:
        self._runs = runs
        self._tables, self._forecast, self._demand = tables, forecast, forecast.plain

    def noticed(self, service: Service, count: int, now: float) -> None:
        """Requests have come, here or to a peer."""
        tables, forecast = self._tables, self._forecast
        self._demand.record(service.id, now, count)
        if (costs := tables.costs.get(service)) is None:
            forecast.notice(service.id, now, 0.0)
        else:
            forecast.notice(service.id, now, tables.way_back_if_evicted(service).start_time)
            # One arrival hardly moves the forecast of a service that has many.
            if costs.rate * self._demand.time_scale < 1 or costs.foreseen:
                self.outdate(service)
        while forecast.changed:
            self.outdate(tables.services[forecast.changed.pop()])

    def outdate(self, service: Service) -> None:
        if (costs := self._tables.costs.get(service)) is not None:
            costs.stale_at = -math.inf
            if service.spec.sleeps:
                self._tables.sleep.warm[service].stale_at = -math.inf

    def _refresh(self, service: Service, costs: SwapCosts, now: float) -> None:
        plain, time_scale = self._demand.rate(service.id, now), self._demand.time_scale
        if service in self._runs.closed and self._runs.foretells(service):
            plain = self._runs.rate(service, plain, now)
        rate, until = self._forecast.rate(service.id, plain, now)
        if service.queue and not service.placed:
            rate = max(rate, _LEAST_RATE / time_scale)
        costs.set_rate(rate, service.eviction_loss if service.placed else 0.0)
        idle, costs.foreseen = 0.0 if service.present else now - service.last_end, rate != plain
        costs.stale_at = min(now + max(time_scale, idle) / 4, until - 1e-6)

    def of_waiter(self, waiter: Service, now: float) -> SwapCosts:
        costs = self._tables.way_back(waiter)
        if costs.stale_at < now:
            self._refresh(waiter, costs, now)
        return costs

    def keep(self, service: Service, now: float) -> float:
        if service.spec.pauses:
            return look_up(self._tables.rows[service], service.present)
        costs = self._tables.costs[service]
        if costs.stale_at < now:
            self._refresh(service, costs, now)
        count = len(service.serving) if service.phase is DRAINING else service.present
        if service.spec.sleeps:
            return self._tables.sleep.keep(service, costs, count)
        return costs.keep(count)

    def keep_all(self, keepers: list[Service], now: float) -> dict[Service, float]:
        """Most need no call: they have a short queue and a row, or are as at the last plan."""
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

    def sleep_worth(self, sleeper: Service, now: float) -> float:
        self.keep(sleeper, now)  # for its forecast
        return self._tables.sleep.worth(sleeper, self._tables.costs[sleeper])

    def rate(self, service: Service, when: float) -> float:
        """It changes nothing, so `when` may be in the future."""
        return self._forecast.rate(service.id, self._demand.peek(service.id, when), when)[0]
