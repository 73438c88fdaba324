"""The devices' capacity and the room for sleepers, and who takes them."""

from collections import Counter

from slotwise.allocations import Further, fits, further_allocs, possible_allocs, resized
from slotwise.model import Allocation, EdgeSpec
from slotwise.scheduling.phases import STOPPING
from slotwise.scheduling.services import Replica


class Ledger:
    def __init__(self) -> None:
        self.capacity: dict[str, int] = {}
        self.free: dict[str, int] = {}
        """By device. After new terms it is negative until those that no longer fit have gone."""
        self.placed: dict[Replica, Allocation] = {}
        """In the order in which they came."""
        self.sleepers: dict[Replica, None] = {}
        self.sleep_capacity = 0.0
        self._allocs: list[tuple[Allocation, ...]] = []
        self.further: list[Further] = []
        self.kinds: Counter[tuple[Allocation, ...]] = Counter()
        """How many services have each choice of seats."""
        self.runs: dict[Replica, None] = {}
        """Those that are placed, paused or asleep."""

    def configure(self, edge: EdgeSpec) -> None:
        self.capacity, self._allocs = edge.room, possible_allocs(edge)
        self.further, self.kinds = further_allocs(edge, self._allocs), Counter(self._allocs)
        self.sleep_capacity = edge.sleep_capacity
        for run in self.runs:
            if run.spec.metered and run.phase is not STOPPING:
                run.alloc = resized(run.alloc, run.spec)
                if run in self.placed:
                    self.placed[run] = run.alloc
        self.free = dict(self.capacity)
        for device, amount in (part for alloc in self.placed.values() for part in alloc):
            self.free[device] = self.free.get(device, 0) - amount

    def allocs(self, replica: Replica) -> tuple[Allocation, ...]:
        """Where it could be placed now. What is paused or asleep must go back where it was."""
        service = replica.service
        is_only = len(service.replicas) == 1
        allocs = self._allocs[service.id] if is_only else self.allowed(replica)
        if replica.alloc and replica.alloc in allocs:
            return (replica.alloc,)
        if is_only:
            return allocs
        taken = {d for each in service.replicas if each is not replica for d, _ in each.alloc}
        return tuple(alloc for alloc in allocs if taken.isdisjoint(dict(alloc)))

    def allowed(self, replica: Replica) -> tuple[Allocation, ...]:
        """Where a new run could be."""
        return (
            self._allocs[replica.service.id]
            if replica.number == 1
            else self.further[replica.service.id].allocs
        )

    def can_take(self, alloc: Allocation) -> bool:
        """A device that was renamed may be the same one, so nothing comes until that is empty."""
        return len(self.free) == len(self.capacity) and fits(alloc, self.free)

    def take(self, replica: Replica, alloc: Allocation) -> None:
        self.placed[replica] = replica.alloc = alloc
        self.runs[replica] = None
        self.sleepers.pop(replica, None)
        for device, amount in alloc:
            self.free[device] -= amount

    def give_back(self, replica: Replica) -> None:
        for device, amount in self.placed.pop(replica, ()):
            self.free[device] += amount
            if device not in self.capacity and not self.free[device]:
                del self.free[device]

    def hand_over(self, loser: Replica, winner: Replica) -> None:
        """Between two of one size, on the only device."""
        self.placed[winner] = self.placed.pop(loser)

    def forget(self, replica: Replica) -> None:
        """Its run is over."""
        self.give_back(replica)
        self.runs.pop(replica, None)
        replica.alloc = ()

    def misplaced(self) -> list[Replica]:
        """After a reload: the runs that are where they may no longer be."""
        return [each for each in self.runs if each.alloc not in self.allowed(each)]
