"""Which kinds of decision have lately beaten LRU on this edge?

Each kind has a balance, in swaps saved less swaps caused, and is acted on only while that is
positive. A balance has a ceiling, so no past success pays for more than a bounded loss.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Final

from slotwise.scheduling.indexing.lone_client import LoneClient


class Kind(IntEnum):
    """The ways in which the policy departs from LRU. Their order is part of what is stored."""

    CLOSE_VICTIM = 0
    """It evicts another replica than LRU would, though their keep indices differ little."""
    CLEAR_VICTIM = 1
    """Likewise, where they differ much."""
    CHEAP_VICTIM = 2
    """Likewise, where the victim is also much quicker to bring back."""
    GUESS = 3
    """It prewarms a service for its rate alone. The next three prewarm for a predictor."""
    LOOSE_PERIOD = 4
    TIGHT_PERIOD = 5
    FOLLOWER = 6
    DELAY_AFTER = 7
    """It keeps an idle replica, though the waiter came after its last answer. That may be one
    client which has moved on."""
    DELAY_BESIDE = 8
    """Likewise, for a waiter that came before that answer, and so is surely another client."""


# Each balance at first: with several clients, and with one. For one person LRU is nearly the best
# that can be done, so forecasts must show more. Only kinds that are seldom wrong begin in credit.
_OPENINGS = {
    Kind.CLOSE_VICTIM: (-4.0, -4.0),
    Kind.CLEAR_VICTIM: (-0.1, -3.0),
    Kind.CHEAP_VICTIM: (0.3, 0.2),
    Kind.GUESS: (-3.0, -5.0),
    Kind.LOOSE_PERIOD: (-0.1, -1.0),
    Kind.TIGHT_PERIOD: (0.5, 0.5),
    Kind.FOLLOWER: (-1.0, -1.0),
    Kind.DELAY_AFTER: (1.0, 1.0),
    Kind.DELAY_BESIDE: (1.5, 1.5),
}
_FLOOR, _CEILING = -8.0, 10.0
_DELAY_CEILING = 30.0  # one delay may last for many swaps, and must not undo a hundred that paid
_CEILINGS = [_DELAY_CEILING if kind >= Kind.DELAY_AFTER else _CEILING for kind in Kind]
# Every balance is lent a share of the highest of those for several clients, less _KEPT_BACK: where
# one forecast has won much, the others are tried sooner. It never lifts a balance from the floor.
_LENT, _KEPT_BACK = 0.9, 1.5
_ALLOWANCE = 0.01  # of the time in queues, which may be risked where there are several clients
_ALLOWANCE_STEP = 0.1

BALANCES_WIDTH: Final = 1 + 2 * len(Kind)


class Balances:
    def __init__(self) -> None:
        self.client = LoneClient()
        self._shared = [_OPENINGS[kind][0] for kind in Kind]
        self._alone = [_OPENINGS[kind][1] for kind in Kind]
        self._booked = 0.0
        self._allowance = 0.0  # not yet in the balances

    def allows(self, kind: Kind) -> bool:
        loan = _LENT * max(min(max(self._shared), _CEILING) - _KEPT_BACK, 0.0)
        return (self._alone if self.client.is_alone else self._shared)[kind] + loan > 0

    def book(self, kind: Kind, swaps: float, *, is_alone: bool) -> None:
        """Adds a trial's result to a balance: so many swaps saved, or if negative lost."""
        balances = self._alone if is_alone else self._shared
        balances[kind] = min(max(balances[kind] + swaps, _FLOOR), _CEILINGS[kind])
        self._booked += 1

    def queued(self, swaps: float) -> None:
        """Credits every kind with a share of a wait, beside which a lost trial matters little."""
        self._allowance += _ALLOWANCE * swaps
        if self._allowance > _ALLOWANCE_STEP:
            self._shared = _capped([each + self._allowance for each in self._shared])
            self._allowance = 0.0

    # Across a restart.

    def row(self) -> list[float]:
        """The values to save: the number of trials, and each balance above the floor."""
        heights = [balance - _FLOOR for balance in (*self._shared, *self._alone)]
        return [self._booked, *heights] if self._booked else []

    def restore(self, row: Sequence[float]) -> None:
        """Loads a saved `row`, unless as many trials have been settled since this boot."""
        if row[0] > self._booked:
            self._booked, *heights = row
            balances = [height + _FLOOR for height in heights]
            self._shared = _capped(balances[: len(Kind)])
            self._alone = _capped(balances[len(Kind) :])


def _capped(balances: list[float]) -> list[float]:
    return [min(each, ceiling) for each, ceiling in zip(balances, _CEILINGS, strict=True)]
