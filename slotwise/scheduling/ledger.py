"""The devices' capacity and the room for sleepers, and who takes them."""

from collections import Counter

from slotwise.model import EdgeSpec, Seat
from slotwise.scheduling.phases import STOPPING
from slotwise.scheduling.services import Replica
from slotwise.seating import Further, fits, further_seating, resized, seating


class Ledger:
    def __init__(self) -> None:
        self.capacity: dict[str, int] = {}
        self.free: dict[str, int] = {}
        """By device. After new terms it is negative until those that no longer fit have gone."""
        self.placed: dict[Replica, Seat] = {}
        """In the order in which they came."""
        self.sleepers: dict[Replica, None] = {}
        self.sleep_capacity = 0.0
        self._seats: list[tuple[Seat, ...]] = []
        self.further: list[Further] = []
        self.kinds: Counter[tuple[Seat, ...]] = Counter()
        """How many services have each choice of seats."""
        self.runs: dict[Replica, None] = {}
        """Those that are placed, paused or asleep."""

    def configure(self, edge: EdgeSpec) -> None:
        self.capacity, self._seats = edge.room, seating(edge)
        self.further, self.kinds = further_seating(edge, self._seats), Counter(self._seats)
        self.sleep_capacity = edge.sleep_capacity
        for run in self.runs:
            if run.spec.metered and run.phase is not STOPPING:
                run.alloc = resized(run.alloc, run.spec)
                if run in self.placed:
                    self.placed[run] = run.alloc
        self.free = dict(self.capacity)
        for device, amount in (part for seat in self.placed.values() for part in seat):
            self.free[device] = self.free.get(device, 0) - amount

    def seats(self, replica: Replica) -> tuple[Seat, ...]:
        """Where it could be placed now. What is paused or asleep must go back where it was."""
        service = replica.service
        is_only = len(service.replicas) == 1
        seats = self._seats[service.id] if is_only else self.allowed(replica)
        if replica.alloc and replica.alloc in seats:
            return (replica.alloc,)
        if is_only:
            return seats
        taken = {d for each in service.replicas if each is not replica for d, _ in each.alloc}
        return tuple(seat for seat in seats if taken.isdisjoint(dict(seat)))

    def allowed(self, replica: Replica) -> tuple[Seat, ...]:
        """Where a new run could be."""
        return (
            self._seats[replica.service.id]
            if replica.number == 1
            else self.further[replica.service.id].seats
        )

    def can_take(self, seat: Seat) -> bool:
        """A device that was renamed may be the same one, so nothing comes until that is empty."""
        return len(self.free) == len(self.capacity) and fits(seat, self.free)

    def take(self, replica: Replica, seat: Seat) -> None:
        self.placed[replica] = replica.alloc = seat
        self.runs[replica] = None
        self.sleepers.pop(replica, None)
        for device, amount in seat:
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
