"""Remembers who was evicted for whom, so that a start can say whose room it takes."""

from slotwise.scheduling.actions import Cause, Swap
from slotwise.scheduling.services import Service


class Reasons:
    def __init__(self) -> None:
        self._swaps: dict[Service, Swap] = {}  # by loser, until a start cites it

    def note(self, swap: Swap) -> None:
        self._swaps[swap.loser] = swap

    def forget(self, loser: Service) -> None:
        """It is running again."""
        self._swaps.pop(loser, None)

    def for_start(self, waiter: Service, index: float, cause: Cause) -> Cause | Swap:
        """No waiter is tied to its victim, so the room may be one that was made for another."""
        gone = [swap for loser, swap in self._swaps.items() if not loser.placed]
        if not gone:
            return Cause.PINNED if waiter.spec.pinned else Cause.ROOM
        swap = next((swap for swap in gone if swap.winner is waiter), gone[-1])
        del self._swaps[swap.loser]
        if swap.winner is waiter:
            return swap
        return Swap(cause, waiter, index, swap.loser, swap.loser_index)
