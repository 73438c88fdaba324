"""The devices' capacity and the room for sleepers, and who takes them."""

from collections import Counter
from collections.abc import Collection

from slotwise.model import EdgeSpec, Seat
from slotwise.scheduling.phases import STOPPING
from slotwise.scheduling.services import Service
from slotwise.seating import Further, fits, further_seating, resized, seating


class Ledger:
    def __init__(self) -> None:
        self.capacity: dict[str, int] = {}
        self.free: dict[str, int] = {}
        """By device. After new terms it is negative until those that no longer fit have gone."""
        self.placed: dict[Service, Seat] = {}
        """In the order in which they came."""
        self.sleepers: dict[Service, None] = {}
        self.sleep_capacity = 0.0
        self._seats: list[tuple[Seat, ...]] = []
        self.further: list[Further] = []
        self.kinds: Counter[tuple[Seat, ...]] = Counter()
        """How many services have each choice of seats."""
        self._homes: dict[Service, Seat] = {}  # where each run was started

    def configure(self, edge: EdgeSpec) -> None:
        self.capacity, self._seats = edge.room, seating(edge)
        self.further, self.kinds = further_seating(edge, self._seats), Counter(self._seats)
        self.sleep_capacity = edge.sleep_capacity
        for run, home in self._homes.items():
            if run.spec.metered and run.phase is not STOPPING:
                self._homes[run] = seat = resized(home, run.spec)
                if run in self.placed:
                    self.placed[run] = seat
        self.free = dict(self.capacity)
        for device, amount in (part for seat in self.placed.values() for part in seat):
            self.free[device] = self.free.get(device, 0) - amount

    def seats(self, service: Service) -> tuple[Seat, ...]:
        """Where it could be placed now. What is paused or asleep must go back where it was."""
        is_only = len(service.copies) == 1
        seats = self._seats[service.id] if is_only else self.allowed(service)
        if (home := self._homes.get(service)) is not None and home in seats:
            return (home,)
        if is_only:
            return seats
        taken = {d for copy in service.copies if copy is not service for d, _ in self.home(copy)}
        return tuple(seat for seat in seats if taken.isdisjoint(dict(seat)))

    def allowed(self, service: Service) -> tuple[Seat, ...]:
        """Where a new run could be."""
        return self._seats[service.id] if service.number == 1 else self.further[service.id].seats

    @property
    def runs(self) -> Collection[Service]:
        """Those that are placed, paused or asleep."""
        return self._homes.keys()

    def home(self, service: Service) -> Seat:
        return self._homes.get(service, ())

    def can_take(self, seat: Seat) -> bool:
        """A device that was renamed may be the same one, so nothing comes until that is empty."""
        return len(self.free) == len(self.capacity) and fits(seat, self.free)

    def take(self, service: Service, seat: Seat) -> None:
        self.placed[service] = self._homes[service] = seat
        self.sleepers.pop(service, None)
        for device, amount in seat:
            self.free[device] -= amount

    def give_back(self, service: Service) -> None:
        for device, amount in self.placed.pop(service, ()):
            self.free[device] += amount
            if device not in self.capacity and not self.free[device]:
                del self.free[device]

    def hand_over(self, loser: Service, winner: Service) -> None:
        """Between two of one size, on the only device."""
        self.placed[winner] = self.placed.pop(loser)

    def forget(self, service: Service) -> None:
        """Its run is over."""
        self.give_back(service)
        self._homes.pop(service, None)

    def misplaced(self) -> list[Service]:
        """After a reload: the runs that are where they may no longer be."""
        return [each for each, home in self._homes.items() if home not in self.allowed(each)]
