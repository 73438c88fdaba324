"""Starts that overlap on a device. A server that measures the free memory can fail for that."""

from slotwise.model import Allocation
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.phases import STARTING, WAKING
from slotwise.scheduling.services import Replica


class Overlaps:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.lone: set[Replica] = set()
        """The replicas beside which nothing else may start on the same device."""
        self._loading: dict[Replica, bool] = {}  # and whether another has, meanwhile

    def allows(self, replica: Replica, alloc: Allocation) -> bool:
        return not any(
            replica in self.lone
            or other in self.lone
            or (
                (replica.spec.starts_alone or other.spec.starts_alone) and not other.spec.is_stalled
            )
            for other in self._beside(alloc)
        )

    def begin(self, replica: Replica, alloc: Allocation) -> None:
        others = self._beside(alloc)
        self._loading.update(dict.fromkeys(others, True) | {replica: bool(others)})

    def excuses(self, replica: Replica) -> bool:
        """Whether an overlap may be why a start failed. If so, it starts alone from now on."""
        excused = self._loading.get(replica, False) and replica not in self.lone
        (self.lone.add if excused else self.lone.discard)(replica)
        return excused

    def _beside(self, alloc: Allocation) -> list[Replica]:
        for over in [s for s in self._loading if s.phase is not STARTING and s.phase is not WAKING]:
            del self._loading[over]
        placed = self._ledger.placed
        return [s for s in self._loading if dict(alloc).keys() & dict(placed[s]).keys()]
