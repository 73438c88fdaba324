"""Whom should a waiter replace? Of the keepers that it outranks, those that cost least."""

import math

from slotwise.foresight.demand import Demand
from slotwise.scheduling.indexing.indices import Indices
from slotwise.scheduling.indexing.tables import Tables
from slotwise.scheduling.policy import Challenge
from slotwise.scheduling.services import Replica

_ABSENCE = 2.0  # of the edge's time scale: the longest for which an eviction's loss is counted...
_LOSS = 0.7  # ...and the share of it that is


class Victims:
    def __init__(self, tables: Tables, indices: Indices, demand: Demand):
        self._tables, self._indices, self._demand = tables, indices, demand

    def choose(
        self, challenge: Challenge, bar: float, indices: dict[Replica, float]
    ) -> dict[Replica, float]:
        """As `Policy.victims`. Their keep `indices` must add up to less than `bar`."""
        waiter, index = challenge.waiter, challenge.index
        outranked = [each for each, keep in indices.items() if keep < bar]
        if outranked and not challenge.forced:
            outranked = [s for s in outranked if not _overtakes(s, indices[s], index / waiter.size)]
        if not outranked:
            return {}
        if waiter.spec.pauses:
            prices = {each: indices[each] / each.size for each in outranked}
        else:
            impatience = self._impatience(waiter)
            prices = {
                s: self._price(s, keep, impatience, keep < bar) for s, keep in indices.items()
            }
            if _is_soon_idle(min(prices, key=prices.__getitem__), indices, bar):
                return {}

        def cost(chosen: list[Replica]) -> float:
            if sum(map(indices.__getitem__, chosen)) >= bar:
                return math.inf
            return sum([prices[each] * each.size for each in chosen])

        outranked.sort(key=prices.__getitem__)
        return {each: indices[each] for each in challenge.room.made_by(outranked, cost)}

    def _impatience(self, waiter: Replica) -> float:
        """What each second costs until the waiter has its room."""
        costs = self._tables.way_back(waiter)
        return costs.holding_cost * (waiter.present + costs.rate * costs.start_time)

    def _price(self, keeper: Replica, index: float, impatience: float, closing: bool) -> float:
        """The waiting that an eviction causes: the waiter's until it, the keeper's after it."""
        absence = _ABSENCE * self._demand.time_scale
        if keeper.spec.pauses:
            return _LOSS * index * absence / keeper.size
        costs, sleep = self._tables.costs[keeper], self._tables.sleep
        idle_index = sleep.keep(keeper, costs, 0) if keeper.spec.sleeps else costs.idle_index
        price = _LOSS * idle_index / (costs.rate + 1 / absence)
        drain = costs.drain_time(keeper.present) if keeper.serving else 0.0
        if drain and not closing:  # arrivals lengthen the busy period
            drain *= math.exp(min(costs.rate * costs.delivery_time, 30))
        return (price + impatience * (drain + keeper.service.stop_cost.stop_time)) / keeper.size

    def loss(self, replica: Replica, when: float) -> float:
        """As `Policy.loss`."""
        absence, tables = _ABSENCE * self._demand.time_scale, self._tables
        if replica.spec.pauses:
            return replica.spec.weight * replica.present * absence
        costs = tables.sleep.warm[replica] if replica.spec.sleeps else tables.costs[replica]
        rate = self._indices.rate(replica, when)
        weight = replica.spec.weight / costs.holding_cost
        index = costs.idle_index_at(rate, replica.eviction_loss if replica.placed else 0.0)
        return _LOSS * weight * index / (rate + 1 / absence)


def _is_soon_idle(cheapest: Replica, indices: dict[Replica, float], bar: float) -> bool:
    """Whether the cheapest keeper is busy and outranks the waiter, who then waits for it."""
    return cheapest.present > 0 and indices[cheapest] >= bar


def _overtakes(keeper: Replica, index: float, priority: float) -> bool:
    """Whether a keeper, once paused, would stand before the waiter and take its room back."""
    return keeper.spec.slow_pause and keeper.present > 0 and index / keeper.size >= priority
