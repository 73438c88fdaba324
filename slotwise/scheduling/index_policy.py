"""The Whittle index rule, from the table that the agent holds.

For services that pause, this is the paper's rule: place the highest W(s). A service that must drain
and start has two indices, looked up by its forecast demand, and a waiter gets a slot when its start
index is above a keeper's keep index. Four things that a single-service problem cannot see are added
here; docs/algorithms.md gives the reasons.

- A start index grows with the wait, relative to this edge's usual wait, to bound the tail.
- Of the keepers that a waiter outranks, it takes the one that costs least, counting the drain.
- A lone client sends nothing until it is answered, so nothing is gained by making it wait.
- With slots idle, a service that was evicted is started again ahead of its demand.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from slotwise.index.build import prior_table
from slotwise.index.table import LARGEST, IndexTable, SwapRows, look_up
from slotwise.model import EdgeSpec
from slotwise.scheduling.demand import Demand
from slotwise.scheduling.policy import Policy, first_that_free
from slotwise.scheduling.slots import DRAINING, RUNNING, STOPPED, Slot
from slotwise.scheduling.swap_costs import SwapCosts

# One setting for all traffic. Times are in units of the edge's time scale, its mean start time.
_FRESH = 0.65  # a start index is scaled by this times (1 + lateness)
_PATIENCE = 1.1  # lateness is 1 after this many usual waits, and grows as the square
_LEAST_USUAL_WAIT = 4.0
_LATE_IMPATIENCE = 3.0  # how much lateness adds to the cost of waiting for a drain
_ABSENCE = 2.0  # the longest for which an eviction's loss is counted...
_LOSS = 0.7  # ...and the share of it that is
_LONE_ARRIVALS = 16  # in a row, each finding the edge empty
_AHEAD_MARGIN = 3.0
_AHEAD_CANDIDATES = 8
_UNAWAITED_MARGIN = 1.5  # for a start that no request is waiting for


class IndexPolicy(Policy):
    def __init__(self) -> None:
        self._slots: Sequence[Slot] = ()
        self._rows: dict[int, list[float]] = {}
        self._costs: dict[int, SwapCosts] = {}
        self._timings = np.zeros((2, 0))
        self._imposed: list[int] = []
        self._demand = Demand(0.0)
        self._usual_wait = 0.0
        self._lone_arrivals = _LONE_ARRIVALS
        self._evicted: dict[Slot, None] = {}

    def configure(self, edge: EdgeSpec, slots: Sequence[Slot], now: float) -> None:
        if not self._slots:
            self._demand = Demand(now)
        self._slots = slots
        self._timings = np.pad(self._timings, ((0, 0), (0, len(slots) - self._timings.shape[1])))
        unknown = [
            slot.id
            for slot in slots
            if slot.id not in self._rows or not (slot.spec.pauses or slot.id in self._costs)
        ]
        self.install(prior_table(edge, np.array(unknown, dtype=np.int64)), now)
        for slot in slots:
            slot.row = self._rows[slot.id] if slot.spec.pauses else None
            if slot.spec.pauses and slot.id in self._costs:
                del self._costs[slot.id]
                self._timings[:, slot.id] = 0.0

    def install(self, table: IndexTable, now: float) -> Iterable[Slot]:
        changed = {*table.services.tolist(), *self._imposed, *table.thresholds}
        self._rows.update(zip(table.services.tolist(), table.index.tolist(), strict=True))
        self._imposed = list(table.thresholds)
        if table.swaps is not None:
            self._install_swaps(table.swaps, now)
            changed.update(table.swaps.services.tolist())
        slots = [self._slots[service] for service in sorted(changed)]
        for slot in slots:
            row = self._rows[slot.id]
            if threshold := table.thresholds.get(slot.id):
                row = [0.0] * threshold + [LARGEST] * 3
            slot.row = row if slot.spec.pauses else None
        return slots

    def _install_swaps(self, swaps: SwapRows, now: float) -> None:
        for row, service in enumerate(swaps.services.tolist()):
            self._costs[service] = SwapCosts(swaps, row)
        self._timings[:, swaps.services] = swaps.start_time, swaps.delivery_time
        start, delivery = self._timings[:, self._timings[1] > 0]
        if start.size:
            # The edge's time scale is its mean start time, unless starts take no time to speak of.
            self._demand.rescale(max(start.sum() / start.size, delivery.min() / 4, 0.01), now)

    def arrived(self, slot: Slot, now: float, *, alone: bool) -> None:
        if self._costs:
            self._demand.record(slot.id, now)
            self._lone_arrivals = self._lone_arrivals + 1 if alone else 0
            # One arrival hardly moves the forecast of a service that has many.
            costs = self._costs.get(slot.id)
            if costs is not None and costs.rate * self._demand.time_scale < 1:
                costs.stale_at = -math.inf

    def placed(self, slot: Slot, now: float) -> None:
        self._evicted.pop(slot, None)
        if slot.row is None and slot.present:
            self._usual_wait += 0.03 * (self._wait_if_started(slot, now) - self._usual_wait)

    def evicted(self, slot: Slot) -> None:
        if slot.row is None:
            self._evicted[slot] = None
            if len(self._evicted) > _AHEAD_CANDIDATES:
                del self._evicted[next(iter(self._evicted))]

    def _wait_if_started(self, slot: Slot, now: float) -> float:
        return now - slot.waiting_since() + self._costs[slot.id].start_time

    def _lateness(self, slot: Slot, now: float) -> float:
        usual = max(self._usual_wait, _LEAST_USUAL_WAIT * self._demand.time_scale)
        return (
            (self._wait_if_started(slot, now) / (_PATIENCE * usual)) ** 2 if slot.present else 0.0
        )

    def rank(self, slot: Slot, now: float) -> float:
        if slot.row is not None:
            slot.index, slot.stale_at = look_up(slot.row, slot.present or slot.misses), math.inf
            return slot.index / slot.size
        costs = self._costs[slot.id]
        if costs.stale_at < now:
            self._forecast(slot, costs, now)
        if slot.present:
            slot.index = costs.start(slot.present) * _FRESH * (1 + self._lateness(slot, now))
        else:
            slot.index = costs.idle_index / _UNAWAITED_MARGIN
        slot.stale_at = costs.stale_at
        return slot.index / slot.size

    def _appraise(self, slot: Slot, now: float) -> float:
        """Sets and returns a service's keep index."""
        if slot.row is not None:
            slot.index, slot.stale_at = look_up(slot.row, slot.present), -math.inf
        elif slot.stale_at < now:
            costs = self._costs[slot.id]
            if costs.stale_at < now:
                self._forecast(slot, costs, now)
            slot.index = costs.keep(len(slot.serving) if slot.phase is DRAINING else slot.present)
            slot.stale_at = costs.stale_at
        return slot.index

    def _forecast(self, slot: Slot, costs: SwapCosts, now: float) -> None:
        rate, scale = self._demand.rate(slot.id, now), self._demand.time_scale
        costs.set_rate(rate)
        idle = 0.0 if slot.present else now - slot.last_end
        costs.stale_at = now + max(scale, idle) / 4

    def may_yield(self, keeper: Slot, bar: float, now: float) -> bool:
        return self._lone_arrivals >= _LONE_ARRIVALS or self._appraise(keeper, now) < bar

    def _price(self, keeper: Slot, impatience: float, *, closing: bool) -> float:
        """The waiting that an eviction causes: the waiter's until it, the keeper's after it."""
        absence = _ABSENCE * self._demand.time_scale
        if keeper.row is not None:
            return _LOSS * keeper.index * absence / keeper.size
        costs = self._costs[keeper.id]
        price = _LOSS * costs.idle_index / (costs.rate + 1 / absence)
        if keeper.serving:
            delay = costs.delivery_time * (math.log(keeper.present + 0.5) + 0.58)
            if not closing:  # arrivals lengthen the busy period
                delay *= math.exp(min(costs.rate * costs.delivery_time, 30))
            price += impatience * delay
        return price / keeper.size

    def victims(
        self, waiter: Slot, need: int, keepers: list[Slot], now: float, *, forced: bool
    ) -> list[Slot]:
        forced = forced or (
            waiter.present > 0 and waiter.row is None and self._lone_arrivals >= _LONE_ARRIVALS
        )
        bar = math.inf if forced else waiter.index
        outranked = [
            slot
            for slot in keepers
            if (slot.index if slot.stale_at >= now else self._appraise(slot, now)) < bar
        ]
        if not outranked:
            return []
        if waiter.row is not None:
            outranked.sort(key=lambda slot: slot.index / slot.size)
        else:
            costs = self._costs[waiter.id]
            impatience = costs.holding_cost * (waiter.present + costs.rate * costs.start_time)
            impatience *= 1 + _LATE_IMPATIENCE * self._lateness(waiter, now)
            prices = {s: self._price(s, impatience, closing=s.index < bar) for s in keepers}
            outranked.sort(key=prices.__getitem__)
            cheapest = min(prices, key=prices.__getitem__)
            if cheapest.present and cheapest.index >= bar:
                return []  # that one will soon be idle
        chosen = first_that_free(outranked, need)
        return chosen if sum(slot.index for slot in chosen) < bar else []

    def start_time(self, slot: Slot) -> float:
        costs = self._costs.get(slot.id)
        return slot.mean_start_time if slot.starts or costs is None else costs.start_time

    def review_at(self, waiter: Slot, now: float) -> float:
        if not self._costs:
            return math.inf
        waited = now - (waiter.waiting_since() if waiter.present else waiter.last_miss)
        return now + max(self._demand.time_scale / 4, waited / 8)

    def ahead(self, placed: Iterable[Slot], now: float) -> tuple[tuple[Slot, Slot] | None, float]:
        scale = self._demand.time_scale
        idle = [s for s in placed if s.phase is RUNNING and not s.present and not s.spec.pinned]
        absent = [s for s in self._evicted if _may_start_unasked(s)]
        if len(idle) < 2 or not absent:
            return None, now
        # The last one used is spared, since whoever used it may be about to go on.
        latest = max(idle, key=lambda slot: slot.last_end)
        idle.remove(latest)
        loser = min(idle, key=lambda slot: self._appraise(slot, now))
        winner = max(absent, key=lambda slot: self._appraise(slot, now))
        if winner.index > _AHEAD_MARGIN * loser.index and winner.size <= loser.size:
            return (winner, loser), now
        return None, now + max(scale, now - latest.last_end) / 2


def _may_start_unasked(slot: Slot) -> bool:
    spec = slot.spec
    resting = slot.phase is STOPPED and not slot.failures and slot.row is None
    return resting and not spec.retired and spec.idle_timeout == math.inf
