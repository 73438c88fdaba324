"""The devices' capacity and the room for sleepers, and which replicas take them."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace

from slotwise.allocations import Further, fits, further_allocs, possible_allocs, resized
from slotwise.model import Allocation, EdgeSpec
from slotwise.scheduling.phases import STOPPING
from slotwise.scheduling.prewarms import Prewarms
from slotwise.scheduling.services import Replica


class Ledger:
    def __init__(self) -> None:
        self.capacity: dict[str, int] = {}
        self.free: dict[str, int] = {}
        """By device. After a resize it is negative until what no longer fits has gone."""
        self.placed: dict[Replica, Allocation] = {}
        """Each placed replica's allocation, in the order in which they were placed."""
        self.prewarms = Prewarms()
        self.sleepers: dict[Replica, None] = {}
        self.sleep_capacity = 0.0
        self._is_pool = False
        self._allocs: dict[int, tuple[Allocation, ...]] = {}
        self.further: dict[int, Further] = {}
        self._pins: list[int] = []
        self.kinds: Counter[tuple[Allocation, ...]] = Counter()
        """How many services have each choice of allocations."""
        self.runs: dict[Replica, None] = {}
        """The replicas that are placed, paused or asleep."""

    def configure(self, edge: EdgeSpec, changed: Collection[int]) -> list[int]:
        """Takes the positions of the specs that changed. Returns those whose allocations did."""
        specs, room = edge.services, edge.room
        pins = sorted(at for at in {*self._pins, *changed} if specs[at].pinned)
        # Where a pinned service has a choice of devices, any other's size has a say in it.
        affects_all = (
            [*room.items()] != [*self.capacity.items()]
            or any(at in changed for at in (*pins, *self._pins))
            or any(len(specs[at].allocs or room) > 1 for at in pins)
        )
        visited = range(len(specs)) if affects_all else sorted({*pins, *changed})
        part = replace(edge, services=tuple(map(specs.__getitem__, visited)))
        homes = {
            run.spec.name: run.alloc[0][0] for run in self.runs if run.number == 1 and run.alloc
        }
        possible, moved = possible_allocs(part, homes), []
        self.kinds -= Counter(self._allocs[at] for at in visited if at in self._allocs)
        self.kinds += Counter(possible)
        for at, allocs, more in zip(visited, possible, further_allocs(part, possible), strict=True):
            if allocs != self._allocs.get(at) or more != self.further[at]:
                self._allocs[at], self.further[at] = allocs, more
                moved.append(at)
        self.capacity, self.sleep_capacity, self._pins = room, edge.sleep_capacity, pins
        self._is_pool = edge.is_pool
        for run in self.runs:
            if run.spec.metered and run.phase is not STOPPING:
                run.alloc = resized(run.alloc, run.spec)
                if run in self.placed:
                    self.placed[run] = run.alloc
        self.free = dict(self.capacity)
        for device, amount in (part for alloc in self.placed.values() for part in alloc):
            self.free[device] = self.free.get(device, 0) - amount
        return moved

    def allocs(self, replica: Replica) -> tuple[Allocation, ...]:
        """Where a replica could be placed now. One that is paused or asleep must stay put."""
        service = replica.service
        is_only = len(service.replicas) == 1
        allocs = self._allocs[service.id] if is_only else self.allowed(replica)
        if replica.alloc and replica.alloc in allocs:
            return (replica.alloc,)
        if is_only or self._is_pool:
            return allocs
        taken = {d for each in service.replicas if each is not replica for d, _ in each.alloc}
        return tuple(alloc for alloc in allocs if taken.isdisjoint(dict(alloc)))

    def allowed(self, replica: Replica) -> tuple[Allocation, ...]:
        """The allocations that a replica's spec allows, wherever its other replicas are."""
        return (
            self._allocs[replica.service.id]
            if replica.number == 1
            else self.further[replica.service.id].allocs
        )

    def can_take(self, alloc: Allocation) -> bool:
        """Whether it fits. Nothing does while a removed device is in use: it may be renamed."""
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

    def move(self, replica: Replica, alloc: Allocation) -> None:
        self.give_back(replica)
        self.take(replica, alloc)

    def hand_over(self, loser: Replica, winner: Replica) -> None:
        """Gives one replica's allocation to another of the same size, on the only device."""
        self.placed[winner] = self.placed.pop(loser)

    def forget(self, replica: Replica) -> None:
        """Frees the allocation of a replica that has stopped, and unties it from its device."""
        self.give_back(replica)
        self.runs.pop(replica, None)
        replica.alloc = ()

    def misplaced(self) -> list[Replica]:
        """The replicas whose present allocation a reload no longer allows."""
        return [each for each in self.runs if each.alloc not in self.allowed(each)]
