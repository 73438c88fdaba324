"""What has the controller said of each service?"""

from collections.abc import Sequence
from copy import copy

import numpy as np

from slotwise.index.build import prior_table
from slotwise.index.table import LARGEST, IndexTable
from slotwise.model import EdgeSpec
from slotwise.scheduling.indexing.sleep_costs import SleepCosts
from slotwise.scheduling.indexing.swap_costs import SwapCosts
from slotwise.scheduling.phases import ASLEEP
from slotwise.scheduling.services import Service


class Tables:
    def __init__(self) -> None:
        self.services: Sequence[Service] = ()
        self.rows: dict[Service, Sequence[float]] = {}
        """The paper's W(s), of those that pause."""
        self.costs: dict[Service, SwapCosts] = {}
        """The keep and start indices, of the rest."""
        self.sleep = SleepCosts()
        self._learned: dict[int, list[float]] = {}
        self._imposed: list[int] = []
        self._timings = np.zeros((2, 0))

    def configure(self, edge: EdgeSpec, services: Sequence[Service]) -> None:
        """Those of which nothing has been said get the prior."""
        self.services = services
        self.sleep.configure(edge)
        self._timings = np.pad(self._timings, ((0, 0), (0, len(services) - self._timings.shape[1])))
        unknown = [
            each.id
            for each in services
            if each.id not in self._learned or not (each.spec.pauses or each in self.costs)
        ]
        self.install(prior_table(edge, np.array(unknown, dtype=np.int64)))
        self.rows.clear()
        for service in services:
            if service.spec.pauses:
                self.rows[service] = self._learned[service.id]
                if self.costs.pop(service, None):
                    self._timings[:, service.id] = 0.0
            self._price_sleep(service)
            self._pass_on(service)

    def install(self, table: IndexTable) -> list[Service]:
        """Returns the services whose indices may have changed."""
        changed = {*table.services.tolist(), *self._imposed, *table.thresholds, *table.wake_times}
        self._learned.update(zip(table.services.tolist(), table.index.tolist(), strict=True))
        self._imposed = list(table.thresholds)
        if (swaps := table.swaps) is not None:
            for row, position in enumerate(swaps.services.tolist()):
                self.costs[self.services[position]] = SwapCosts(swaps, row)
                changed.add(position)
            self._timings[:, swaps.services] = swaps.start_time, swaps.delivery_time
        self.sleep.learned.update(table.wake_times)
        services = [self.services[position] for position in sorted(changed)]
        for service in services:
            self._price_sleep(service)
            if service.spec.pauses:
                threshold = table.thresholds.get(service.id)
                imposed = [0.0] * threshold + [LARGEST] * 3 if threshold else None
                self.rows[service] = imposed or self._learned[service.id]
            self._pass_on(service)
        return [each for service in services for each in service.copies]

    def _pass_on(self, service: Service) -> None:
        """Its further copies have its indices, and each keeps its own place in them."""
        for further in service.copies[1:]:
            if service.spec.pauses:
                self.rows[further] = self.rows[service]
                self.costs.pop(further, None)
            elif service in self.costs:
                self.costs[further] = copy(self.costs[service])
                self._price_sleep(further)

    def time_scale(self) -> float | None:
        """The edge's mean start time, unless starts take no time to speak of."""
        start, delivery = self._timings[:, self._timings[1] > 0]
        return max(start.sum() / start.size, delivery.min() / 4, 0.01) if start.size else None

    def evicted(self, service: Service) -> None:
        """Until the controller has a wake time, the agent's own stands in."""
        if service.wakes and service.id not in self.sleep.learned:
            self._price_sleep(service)

    def _price_sleep(self, service: Service) -> None:
        if service.spec.sleeps and service in self.costs:
            self.sleep.price(service, self.costs[service])

    def way_back(self, waiter: Service) -> SwapCosts:
        """From where it is now."""
        return self.sleep.warm[waiter] if waiter.phase is ASLEEP else self.costs[waiter]

    def way_back_if_evicted(self, service: Service) -> SwapCosts:
        sleeps = service.spec.sleeps and self.sleep.has_room_for_all
        return self.sleep.warm[service] if sleeps else self.costs[service]

    def swap_time(self, service: Service, if_it_pauses: float = 0.0) -> float:
        """What an eviction would add to its clients' next wait: a stop, a start, a cold cache.

        One that pauses loses nothing of its own, but may have to wait for another's start.
        """
        spec, cost = service.spec, service.stop_cost
        if spec.pauses:
            return if_it_pauses
        if spec.sleeps:
            return self.way_back_if_evicted(service).start_time + service.eviction_loss
        return self.costs[service].start_time + cost.stop_time + cost.cold

    def holding_cost(self, service: Service) -> float:
        """Of one request for one second."""
        return service.spec.weight if service.spec.pauses else self.costs[service].holding_cost

    def wait_of(self, waiter: Service) -> tuple[float, float]:
        """How long it takes to come back and warm up, and what each second of its waiting costs."""
        cold = waiter.stop_cost.cold
        seconds = 0.0 if waiter.spec.pauses else self.way_back(waiter).start_time + cold
        return seconds, max(waiter.present, 1) * self.holding_cost(waiter)
