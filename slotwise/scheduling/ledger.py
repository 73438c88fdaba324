"""The capacity, and who takes it."""

from slotwise.scheduling.services import Service


class Ledger:
    def __init__(self) -> None:
        self.placed: dict[Service, None] = {}
        """In the order in which they came."""
        self.free = self._capacity = 0

    def resize(self, capacity: int) -> None:
        """`free` is negative until those that no longer fit have gone."""
        self.free += capacity - self._capacity
        self._capacity = capacity

    def take(self, service: Service) -> None:
        self.placed[service] = None
        self.free -= service.size

    def give_back(self, service: Service) -> None:
        if service in self.placed:
            del self.placed[service]
            self.free += service.size

    def hand_over(self, loser: Service, winner: Service) -> None:
        """Between two of one size."""
        del self.placed[loser]
        self.placed[winner] = None
