"""Preloads take free room with no request: at boot, and again whenever there is some."""

from collections.abc import Sequence

from slotwise.model import Allocation
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.overrides import Overrides
from slotwise.scheduling.phases import DRAINING, LEAVING
from slotwise.scheduling.services import Replica
from slotwise.scheduling.spreading import packed


class Preloads:
    def __init__(self, ledger: Ledger, overrides: Overrides) -> None:
        self._ledger, self._overrides = ledger, overrides
        self.marked: list[Replica] = []
        self.untried: set[Replica] = set()
        """The marked replicas that have not been placed since they were marked."""
        self._tried_with: tuple[Replica, ...] | None = None

    def configure(self, replicas: Sequence[Replica]) -> None:
        marked = [s for s in replicas if s.spec.preload and not s.spec.retired]
        self.untried |= set(marked).difference(self.marked)
        self.marked, self._tried_with = marked, None

    def look_again(self) -> None:
        self._tried_with = None

    def due(self, now: float) -> dict[Replica, Allocation]:
        """For when nobody is waiting. Room that is still being made may be for another."""
        ledger = self._ledger
        if not any(ledger.free.values()) or (placed := tuple(ledger.placed)) == self._tried_with:
            return {}
        if any(each.phase is DRAINING or each.phase in LEAVING for each in placed):
            return {}
        if any(each.spec.max_copies and each.has_permit is None for each in self.marked):
            return {}  # or a later one in the file would take its room
        self.untried.difference_update(placed)
        allocs = packed([each for each in self.marked if self._may_start(each, now)], ledger)
        self._tried_with = None if allocs else placed
        return allocs

    def _may_start(self, replica: Replica, now: float) -> bool:
        is_in_use = replica in self.untried or now < replica.last_end + replica.spec.idle_timeout
        return is_in_use and self._overrides.may_prewarm(replica, now)
