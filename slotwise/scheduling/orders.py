"""What an operator has asked for by hand."""

import math

from slotwise.scheduling.services import Service


class Orders:
    def __init__(self) -> None:
        self.warming: set[Service] = set()
        """They are to be placed now."""
        self.unloaded: set[Service] = set()
        """They were stopped, and have not been wanted since."""
        self._bars: dict[Service, float] = {}

    def barred_until(self, service: Service) -> float:
        """Until then, its requests are refused."""
        return self._bars.get(service, -math.inf)

    def warm(self, service: Service) -> None:
        self.warming.add(service)
        self._bars.pop(service, None)

    def unload(self, service: Service, until: float) -> None:
        self.unloaded.add(service)
        self.warming.discard(service)
        self._bars[service] = max(until, self.barred_until(service))

    def placed(self, service: Service) -> None:
        self.warming.discard(service)
        if not service.outdated:
            self.unloaded.discard(service)
