"""Each replica's indices and timings, as the controller last gave them."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from slotwise.index.build import prior_table
from slotwise.index.table import LARGEST, IndexTable
from slotwise.model import EdgeSpec
from slotwise.scheduling.indexing.sleep_costs import SleepCosts
from slotwise.scheduling.indexing.swap_costs import SwapCosts
from slotwise.scheduling.phases import ASLEEP
from slotwise.scheduling.services import Replica, Service


class Tables:
    def __init__(self) -> None:
        self.services: Sequence[Service] = ()
        self.rows: dict[Replica, Sequence[float]] = {}
        """The paper's W(s), of those that pause."""
        self.costs: dict[Replica, SwapCosts] = {}
        """The keep and start indices, of the rest."""
        self.sleep = SleepCosts()
        self._learned: dict[int, list[float]] = {}
        self._unweighted: dict[Service, Sequence[float]] = {}  # rows, learned or imposed
        self._imposed: list[int] = []
        self._timings = np.zeros((2, 0))
        self._configured: dict[Service, tuple[bool, bool, int | None, int]] = {}

    def configure(self, edge: EdgeSpec, services: Sequence[Service]) -> None:
        """Services of which the controller has said nothing get the prior."""
        self.services, changed = services, []
        self.sleep.configure(edge)
        self._timings = np.pad(self._timings, ((0, 0), (0, len(services) - self._timings.shape[1])))
        for service, spec in zip(services, edge.services, strict=True):
            relevant = spec.pauses, spec.sleeps, spec.max_concurrency, len(service.replicas)
            if relevant != self._configured.get(service):
                self._configured[service] = relevant
                changed.append(service)
        unknown = [
            each.id
            for each in changed
            if each.id not in self._learned or not (each.spec.pauses or each.first in self.costs)
        ]
        self.install(prior_table(edge, np.array(unknown, dtype=np.int64)))
        for service in changed:
            for replica in service.replicas:
                self.rows.pop(replica, None)
            if service.spec.pauses:
                self._unweighted[service] = self._learned[service.id]
                if self.costs.pop(service.first, None):
                    self._timings[:, service.id] = 0.0
            self._pass_on(service)

    def install(self, table: IndexTable) -> list[Replica]:
        """Returns the replicas whose indices may have changed."""
        changed = {*table.services.tolist(), *self._imposed, *table.thresholds, *table.wake_times}
        self._learned.update(zip(table.services.tolist(), table.index.tolist(), strict=True))
        self._imposed = list(table.thresholds)
        if (swaps := table.swaps) is not None:
            for row, position in enumerate(swaps.services.tolist()):
                self.costs[self.services[position].first] = SwapCosts.of(swaps, row)
                changed.add(position)
            self._timings[:, swaps.services] = swaps.start_time, swaps.delivery_time
        self.sleep.learned.update(table.wake_times)
        services = [self.services[position] for position in sorted(changed)]
        for service in services:
            if service.spec.pauses:
                threshold = table.thresholds.get(service.id)
                imposed = [0.0] * threshold + [LARGEST] * 3 if threshold else None
                self._unweighted[service] = imposed or self._learned[service.id]
            self._pass_on(service)
        return [each for service in services for each in service.replicas]

    def _pass_on(self, service: Service) -> None:
        """Every replica has the first one's indices, and keeps its own place in them."""
        first = service.first
        for replica in service.replicas:
            if service.spec.pauses and replica is not first:
                self.costs.pop(replica, None)
            elif replica is not first and first in self.costs:
                self.costs[replica] = copy(self.costs[first])
            self._price_sleep(replica)
            self.weigh(replica)

    def weigh(self, replica: Replica) -> None:
        """Scales a replica's indices by its weight."""
        if replica.spec.pauses:
            row, weight = self._unweighted[replica.service], replica.weight
            self.rows[replica] = row if weight == 1 else [weight * index for index in row]
        for costs in (self.costs.get(replica), self.sleep.warm.get(replica)):
            if costs is not None:
                costs.set_weight(replica.weight)

    def time_scale(self) -> float | None:
        """The edge's mean start time, unless starts take no time to speak of."""
        start, delivery = self._timings[:, self._timings[1] > 0]
        return max(start.sum() / start.size, delivery.min() / 4, 0.01) if start.size else None

    def evicted(self, replica: Replica) -> None:
        """Until the controller has a wake time, the agent's own stands in."""
        if replica.wakes and replica.service.id not in self.sleep.learned:
            self._price_sleep(replica)

    def _price_sleep(self, replica: Replica) -> None:
        if replica.spec.sleeps and replica in self.costs:
            self.sleep.price(replica, self.costs[replica])

    def way_back(self, waiter: Replica) -> SwapCosts:
        """From where it is now."""
        return self.sleep.warm[waiter] if waiter.phase is ASLEEP else self.costs[waiter]

    def way_back_if_evicted(self, replica: Replica) -> SwapCosts:
        sleeps = replica.spec.sleeps and self.sleep.has_room_for_all
        return self.sleep.warm[replica] if sleeps else self.costs[replica]

    def swap_time(self, replica: Replica, if_it_pauses: float = 0.0) -> float:
        """What an eviction would add to its clients' next wait: a stop, a start, a cold cache.

        One that pauses loses nothing of its own, but may have to wait for another's start.
        """
        spec, cost = replica.spec, replica.service.stop_cost
        if spec.pauses:
            return if_it_pauses
        if spec.sleeps:
            return self.way_back_if_evicted(replica).start_time + replica.eviction_loss
        return self.costs[replica].start_time + cost.stop_time + cost.cold

    def holding_cost(self, replica: Replica) -> float:
        """Of one request for one second."""
        if replica.spec.pauses:
            return replica.spec.weight * replica.weight
        return self.costs[replica].holding_cost

    def wait_of(self, waiter: Replica) -> tuple[float, float]:
        """How long it takes to come back and warm up, and what each second of its waiting costs."""
        cold = waiter.service.stop_cost.cold
        seconds = 0.0 if waiter.spec.pauses else self.way_back(waiter).start_time + cold
        return seconds, max(waiter.present, 1) * self.holding_cost(waiter)
