"""The services that take free room unasked: at boot, and again whenever there is some."""

from collections.abc import Sequence

from slotwise.model import Seat
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.orders import Orders
from slotwise.scheduling.phases import DRAINING, LEAVING
from slotwise.scheduling.services import Service
from slotwise.scheduling.spreading import packed


class Preloads:
    def __init__(self, ledger: Ledger, orders: Orders) -> None:
        self._ledger, self._orders = ledger, orders
        self.marked: list[Service] = []
        self.untried: set[Service] = set()
        """They have not been placed since they were marked."""
        self._tried_with: tuple[Service, ...] | None = None

    def configure(self, services: Sequence[Service]) -> None:
        marked = [s for s in services if s.spec.preload and not s.spec.retired]
        self.untried |= set(marked).difference(self.marked)
        self.marked, self._tried_with = marked, None

    def look_again(self) -> None:
        self._tried_with = None

    def due(self, now: float) -> dict[Service, Seat]:
        """For when nobody is waiting. Room that is still being made may be for another."""
        ledger = self._ledger
        if not any(ledger.free.values()) or (placed := tuple(ledger.placed)) == self._tried_with:
            return {}
        if any(each.phase is DRAINING or each.phase in LEAVING for each in placed):
            return {}
        self.untried.difference_update(placed)
        seats = packed([each for each in self.marked if self._may_start(each, now)], ledger)
        self._tried_with = None if seats else placed
        return seats

    def _may_start(self, service: Service, now: float) -> bool:
        """What was stopped on purpose, or failed, did not lose its room."""
        unwanted = service in self._orders.unloaded or service.failures or service.outdated
        if (
            unwanted
            or now < service.retry_at
            or not self._orders.rations.may_start_unasked(service)
        ):
            return False
        return service in self.untried or now < service.last_end + service.spec.idle_timeout
