"""What is asked of the scheduler from outside: by an operator, and for the sake of copies."""

import math
from collections.abc import Container

from slotwise.scheduling.rations import Rations
from slotwise.scheduling.services import Service

_AWAITED_SECONDS = 600.0


class Orders:
    def __init__(self) -> None:
        self.warming: set[Service] = set()
        """They are to be placed now."""
        self.warmed: dict[Service, tuple[float, int]] = {}
        """When each was last warmed, and its arrivals by then. The earliest is first."""
        self.unloaded: set[Service] = set()
        """They were stopped, and have not been wanted since."""
        self.rations = Rations()
        self._bars: dict[int, float] = {}  # by id, so for all its copies

    def barred_until(self, service: Service) -> float:
        """Until then, its requests are refused."""
        return self._bars.get(service.id, -math.inf)

    def warm(self, service: Service, now: float) -> None:
        self.warmed.pop(service, None)
        self.warmed[service] = now, service.arrivals
        self.warming.add(service)
        self.unbar(service)

    def unbar(self, service: Service) -> None:
        self._bars.pop(service.id, None)

    def awaiting_use(self, among: Container[Service], now: float) -> list[Service]:
        """Those that were warmed lately, for a request that has not come yet."""
        for service, (at, arrivals) in list(self.warmed.items()):
            if service.arrivals > arrivals or now > at + _AWAITED_SECONDS:
                del self.warmed[service]
        return [service for service in self.warmed if service in among]

    def unload(self, service: Service, until: float) -> None:
        self.unloaded.add(service)
        self.warming.discard(service)
        self._bars[service.id] = max(until, self.barred_until(service))

    def placed(self, service: Service) -> None:
        self.rations.further.discard(service)
        self.warming.discard(service)
        if not service.outdated:
            self.unloaded.discard(service)
