"""Remembers who was evicted for whom, so that a start can say whose room it takes."""

from slotwise.scheduling.actions import Foreseen, Kept, Reason, Swap
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.services import Replica


class Reasons:
    def __init__(self) -> None:
        self._swaps: dict[Replica, Swap] = {}  # by loser, until a start cites it
        self._kept_waiting: dict[Replica, set[Replica]] = {}  # by waiter, until it is placed

    def note(self, swap: Swap) -> None:
        self._swaps[swap.loser] = swap

    def forget(self, loser: Replica) -> None:
        """Forgets the eviction of a replica that is running again."""
        self._swaps.pop(loser, None)
        self._kept_waiting.pop(loser, None)

    def is_unreported(self, keeper: Replica, kept: Kept) -> bool:
        """Whether this is yet to be reported. It is said once for each wait, not at every gap."""
        said = self._kept_waiting.setdefault(kept.waiter, set())
        is_new = keeper not in said
        said.add(keeper)
        return is_new

    def for_start(self, waiter: Replica, why: Cause | Foreseen) -> Reason:
        """The reason to give for a start. Its room may have been made for another waiter."""
        gone = [swap for loser, swap in self._swaps.items() if not loser.placed]
        swap = next((swap for swap in gone if swap.winner is waiter), gone[-1] if gone else None)
        plain = Cause.ROOM if why is Cause.INDEX else why
        if swap is None:
            return Cause.ROOM if why is Cause.OVERDUE else plain
        for cited in [each for each in gone if each is swap or each.winner is waiter]:
            del self._swaps[cited.loser]
        if swap.winner is waiter and (isinstance(swap.cause, Foreseen) or isinstance(why, Cause)):
            return swap
        return Swap(plain, waiter, 0.0, swap.loser, 0.0)
