"""The Whittle index rule, from the table that the agent holds.

For services that pause, this is the paper's rule: place the highest W(s). A service that must drain
and start has two indices, looked up by its forecast demand, and a waiter gets a slot when its start
index is above a keeper's keep index. Four things that a single-service problem cannot see are added
here; docs/algorithms.md gives the reasons.

- A start index grows with the wait, relative to this edge's usual wait, to bound the tail.
- Of the keepers that a waiter outranks, it takes the one that costs least, counting the drain.
- A lone client sends nothing until it is answered, so nothing is gained by making it wait.
- With nobody waiting, a service whose forecast earns a slot is started ahead of its demand.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from slotwise.foresight.forecast import Forecast
from slotwise.index.build import prior_table
from slotwise.index.table import LARGEST, IndexTable, SwapRows, look_up
from slotwise.model import EdgeSpec
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.phases import ASLEEP, DRAINING, RUNNING, WAKING
from slotwise.scheduling.policy import Ahead, Policy, Rank, first_that_free
from slotwise.scheduling.room import Room
from slotwise.scheduling.services import Service
from slotwise.scheduling.sleep_costs import SleepCosts
from slotwise.scheduling.starts_ahead import StartsAhead
from slotwise.scheduling.swap_costs import SwapCosts

# One setting for all traffic. Times are in units of the edge's time scale, its mean start time.
_FRESH = 0.65  # a start index is scaled by this times (1 + lateness)
_PATIENCE = 1.1  # lateness is 1 after this many usual waits, and grows as the square
_LEAST_USUAL_WAIT = 4.0
_BACKLOG_WAIT = 24.0  # times what its queue takes to clear, at its max_concurrency
_LATE_IMPATIENCE = 3.0  # how much lateness adds to the cost of waiting for a drain
_ABSENCE = 2.0  # the longest for which an eviction's loss is counted...
_LOSS = 0.7  # ...and the share of it that is
_LEAST_RATE = 0.15  # of a waiter. Rare ones then go shortest first, and not rarest first
_LONE_ARRIVALS = 16  # in a row, each finding the edge empty
_UNAWAITED_MARGIN = 1.5  # for a start that no request is waiting for


class IndexPolicy(Policy):
    def __init__(self) -> None:
        super().__init__()
        self._services: Sequence[Service] = ()
        self._learned: dict[int, list[float]] = {}
        self._costs: dict[int, SwapCosts] = {}  # of those that have no row
        self._sleep = SleepCosts()
        self._timings = np.zeros((2, 0))
        self._imposed: list[int] = []
        self._begin_forecast(0.0)
        self._usual_wait = 0.0
        self._lone_arrivals = _LONE_ARRIVALS

    def _begin_forecast(self, now: float) -> None:
        self.forecast = Forecast(now)
        self._demand, self._ahead = (
            self.forecast.plain,
            StartsAhead(self.forecast, self._keep_index),
        )

    def configure(self, edge: EdgeSpec, services: Sequence[Service], now: float) -> None:
        if not self._services:
            self._begin_forecast(now)
        self._services = services
        self._sleep.configure(edge)
        self._timings = np.pad(self._timings, ((0, 0), (0, len(services) - self._timings.shape[1])))
        unknown = [
            each.id
            for each in services
            if each.id not in self._learned or not (each.spec.pauses or each.id in self._costs)
        ]
        self.install(prior_table(edge, np.array(unknown, dtype=np.int64)), now)
        self.rows = {each: self._learned[each.id] for each in services if each.spec.pauses}
        for service in self.rows:
            if self._costs.pop(service.id, None):
                self._timings[:, service.id] = 0.0
        self._price_sleep(services)

    def install(self, table: IndexTable, now: float) -> Iterable[Service]:
        changed = {*table.services.tolist(), *self._imposed, *table.thresholds}
        self._learned.update(zip(table.services.tolist(), table.index.tolist(), strict=True))
        self._imposed = list(table.thresholds)
        if table.swaps is not None:
            self._install_swaps(table.swaps, now)
            changed.update(table.swaps.services.tolist())
        services = [self._services[position] for position in sorted({*changed, *table.wake_times})]
        self._sleep.learned.update(table.wake_times)
        self._price_sleep(services)
        for service in services:
            if service.spec.pauses:
                threshold = table.thresholds.get(service.id)
                imposed = [0.0] * threshold + [LARGEST] * 3 if threshold else None
                self.rows[service] = imposed or self._learned[service.id]
        for position, row in table.rhythms.items():
            if (costs := self._costs.get(position)) is not None:
                self.forecast.restore(
                    position, row, now, self._lead(self._services[position], costs)
                )
                self.ahead_at = now
        return services

    def rhythms(self, *, everything: bool) -> dict[int, list[float]]:
        return self.forecast.rhythms(everything=everything)

    def _install_swaps(self, swaps: SwapRows, now: float) -> None:
        for row, position in enumerate(swaps.services.tolist()):
            self._costs[position] = SwapCosts(swaps, row)
        self._timings[:, swaps.services] = swaps.start_time, swaps.delivery_time
        start, delivery = self._timings[:, self._timings[1] > 0]
        if start.size:
            # The edge's time scale is its mean start time, unless starts take no time to speak of.
            self._demand.rescale(max(start.sum() / start.size, delivery.min() / 4, 0.01), now)

    def _price_sleep(self, services: Iterable[Service]) -> None:
        for service in services:
            if service.spec.sleeps and service.id in self._costs:
                self._sleep.price(service, self._costs[service.id])

    def _way_back(self, waiter: Service) -> SwapCosts:
        return self._sleep.warm[waiter] if waiter.phase is ASLEEP else self._costs[waiter.id]

    def arrived(self, service: Service, now: float, alone: bool) -> None:
        if self._costs:
            self._lone_arrivals = self._lone_arrivals + 1 if alone else 0
            self.noticed(service, 1, now)

    def noticed(self, service: Service, count: int, now: float) -> None:
        self._demand.record(service.id, now, count)
        forecast, costs = self.forecast, self._costs.get(service.id)
        if costs is None:
            forecast.notice(service.id, now, 0.0)
        else:
            forecast.notice(service.id, now, self._lead(service, costs))
            # One arrival hardly moves the forecast of a service that has many.
            if costs.rate * self._demand.time_scale < 1 or costs.foreseen:
                self._outdate(service)
        while forecast.changed:
            self._outdate(self._services[forecast.changed.pop()])
        self.ahead_at = min(self.ahead_at, forecast.next_due)

    def _lead(self, service: Service, cold: SwapCosts) -> float:
        """How long it is likely to take to come back."""
        sleeps = service.spec.sleeps and self._sleep.has_room_for_all
        return (self._sleep.warm[service] if sleeps else cold).start_time

    def _outdate(self, service: Service) -> None:
        if (costs := self._costs.get(service.id)) is not None:
            costs.stale_at = -math.inf
            if service.spec.sleeps:
                self._sleep.warm[service].stale_at = -math.inf

    def placed(self, service: Service, now: float) -> None:
        self._ahead.placed(service)
        self._outdate(service)
        self.ahead_at = now
        if service not in self.rows and service.present:
            self._usual_wait += 0.03 * (self._wait_if_started(service, now) - self._usual_wait)

    def evicted(self, service: Service) -> None:
        self.ahead_at = -math.inf
        if service.wakes and service.id not in self._sleep.learned:
            self._price_sleep([service])
        if service not in self.rows:
            self._ahead.evicted(service)

    def _wait_if_started(self, service: Service, now: float) -> float:
        return now - service.waiting_since() + self._way_back(service).start_time

    def _lateness(self, service: Service, now: float) -> float:
        if not service.present:
            return 0.0
        backlog = self._costs[service.id].delivery_time * service.present / service.limit
        least = _LEAST_USUAL_WAIT * self._demand.time_scale + _BACKLOG_WAIT * backlog
        usual = max(self._usual_wait, least)
        return (self._wait_if_started(service, now) / (_PATIENCE * usual)) ** 2

    def _forecast(self, service: Service, costs: SwapCosts, now: float) -> None:
        plain = self._demand.rate(service.id, now)
        rate, until = self.forecast.rate(service.id, plain, now)
        if service.queue and not service.placed:
            rate = max(rate, _LEAST_RATE / self._demand.time_scale)
        costs.set_rate(rate)
        idle, costs.foreseen = 0.0 if service.present else now - service.last_end, rate != plain
        costs.stale_at = min(now + max(self._demand.time_scale, idle) / 4, until - 1e-6)

    def rank(self, service: Service, now: float) -> Rank:
        if (row := self.rows.get(service)) is not None:
            index = look_up(row, service.present or service.misses)
            return index / service.size, index, math.inf
        costs = self._way_back(service)
        if costs.stale_at < now:
            self._forecast(service, costs, now)
        if service.present:
            index = costs.start(service.present) * _FRESH * (1 + self._lateness(service, now))
        else:
            index = costs.idle_index / _UNAWAITED_MARGIN
        return index / service.size, index, costs.stale_at

    def _keep_index(self, service: Service, now: float) -> float:
        if service.spec.pauses:
            return look_up(self.rows[service], service.present)
        costs = self._costs[service.id]
        if costs.stale_at < now:
            self._forecast(service, costs, now)
        count = len(service.serving) if service.phase is DRAINING else service.present
        if service.spec.sleeps:
            return self._sleep.keep(service, costs, count)
        return costs.keep(count)

    def _keep_indices(self, keepers: list[Service], now: float) -> dict[Service, float]:
        """Most need no call: they have a short queue and a row, or are as at the last plan."""
        indices, rows, known = {}, self.rows, self._costs
        for each in keepers:
            if each in rows:
                row, state = rows[each], each.present
                indices[each] = row[state] if state < len(row) else look_up(row, state)
                continue
            own = known[each.id]
            same = own.stale_at >= now and own.kept_count == each.present and each.phase is RUNNING
            indices[each] = (
                own.kept if same and not each.spec.sleeps else self._keep_index(each, now)
            )
        return indices

    def sleepers_to_stop(self, sleepers: list[Service], excess: int, now: float) -> list[Service]:
        worth = {}
        for each in sleepers:
            self._keep_index(each, now)  # for its forecast
            worth[each] = self._sleep.worth(each, self._costs[each.id])
        chosen = first_that_free(sorted(worth, key=lambda s: (s.present > 0, worth[s])), excess)
        self._sleep.crowded_out(max(worth[each] for each in chosen))
        return chosen

    def may_yield(self, keeper: Service, bar: float, now: float) -> bool:
        return self._lone_arrivals >= _LONE_ARRIVALS or self._keep_index(keeper, now) < bar

    def _price(self, keeper: Service, index: float, impatience: float, closing: bool) -> float:
        """The waiting that an eviction causes: the waiter's until it, the keeper's after it."""
        absence = _ABSENCE * self._demand.time_scale
        if keeper.spec.pauses:
            return _LOSS * index * absence / keeper.size
        costs = self._costs[keeper.id]
        idle_index = self._sleep.keep(keeper, costs, 0) if keeper.spec.sleeps else costs.idle_index
        price = _LOSS * idle_index / (costs.rate + 1 / absence)
        if keeper.serving:
            delay = costs.delivery_time * (math.log(keeper.present + 0.5) + 0.58)
            if not closing:  # arrivals lengthen the busy period
                delay *= math.exp(min(costs.rate * costs.delivery_time, 30))
            price += impatience * delay
        return price / keeper.size

    def victims(
        self,
        waiter: Service,
        index: float,
        room: Room,
        keepers: list[Service],
        now: float,
        forced: bool,
    ) -> dict[Service, float]:
        lone = waiter.present and not waiter.spec.pauses and self._lone_arrivals >= _LONE_ARRIVALS
        bar = math.inf if forced or lone else index
        indices = self._keep_indices(keepers, now)
        outranked = [each for each in keepers if indices[each] < bar]
        if outranked and not forced:
            outranked = [s for s in outranked if not _overtakes(s, indices[s], index / waiter.size)]
        if not outranked:
            return {}
        if waiter.spec.pauses:
            prices = {each: indices[each] / each.size for each in outranked}
        else:
            costs = self._way_back(waiter)
            impatience = costs.holding_cost * (waiter.present + costs.rate * costs.start_time)
            impatience *= 1 + _LATE_IMPATIENCE * self._lateness(waiter, now)
            prices = {
                s: self._price(s, keep, impatience, keep < bar) for s, keep in indices.items()
            }
            cheapest = min(prices, key=prices.__getitem__)
            if cheapest.present and indices[cheapest] >= bar:
                return {}  # that one will soon be idle

        def cost(chosen: list[Service]) -> float:
            if sum(map(indices.__getitem__, chosen)) >= bar:
                return math.inf
            return sum([prices[each] * each.size for each in chosen])

        outranked.sort(key=prices.__getitem__)
        return {each: indices[each] for each in room.made_by(outranked, cost)}

    def start_time(self, service: Service) -> float:
        if service.phase is ASLEEP or service.phase is WAKING:
            return self._sleep.warm[service].start_time
        costs = self._costs.get(service.id)
        return service.mean_start_time if service.starts or costs is None else costs.start_time

    def usual_start_time(self) -> float:
        return self._demand.time_scale

    def rate(self, service: Service, now: float) -> float:
        return self.forecast.rate(service.id, self._demand.peek(service.id, now), now)[0]

    def loss(self, service: Service, when: float) -> float:
        absence = _ABSENCE * self._demand.time_scale
        if service.spec.pauses:
            return service.spec.weight * service.present * absence
        costs = self._sleep.warm[service] if service.spec.sleeps else self._costs[service.id]
        rate = self.rate(service, when)
        weight = service.spec.weight / costs.holding_cost
        return _LOSS * weight * costs.idle_index_at(rate) / (rate + 1 / absence)

    def review_at(self, waiter: Service, now: float) -> float:
        if not self._costs:
            return math.inf
        waited = now - (waiter.waiting_since() if waiter.present else waiter.last_miss)
        return now + max(self._demand.time_scale / 4, waited / 8)

    def ahead(self, ledger: Ledger, now: float) -> Ahead | None:
        ahead, self.ahead_at = self._ahead.choose(self._services, ledger, now)
        return ahead

    def fell_idle(self, service: Service, now: float) -> None:
        if self._ahead.wants_idle or self.forecast.is_spent(service.id):
            self.ahead_at = now


def _overtakes(keeper: Service, index: float, priority: float) -> bool:
    """Whether, once paused, it would stand before the waiter in line and take its room back."""
    return keeper.spec.slow_pause and keeper.present > 0 and index / keeper.size >= priority
