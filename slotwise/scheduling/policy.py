"""What a placement policy decides, and the rule for making room that all of them share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from slotwise.index.table import IndexTable
from slotwise.model import EdgeSpec
from slotwise.scheduling.slots import Slot


class Policy(ABC):
    """Ranks the services that want a slot and picks whom they replace.

    Limits, deadlines, pins and the starvation guard are the scheduler's, and bind every policy.
    A policy that sets `Slot.row` on every service promises that it places the highest rows.
    """

    @abstractmethod
    def configure(self, edge: EdgeSpec, slots: Sequence[Slot], now: float) -> None:
        """The edge is new or has been reloaded."""

    @abstractmethod
    def rank(self, slot: Slot, now: float) -> float:
        """Sets a waiting service's `index` and `stale_at`. Returns its priority; high is first."""

    @abstractmethod
    def victims(
        self, waiter: Slot, need: int, keepers: list[Slot], now: float, *, forced: bool
    ) -> list[Slot]:
        """Which keepers give up `need` capacity, with their `index` set; none if it must wait.

        When `forced`, the waiter is placed whatever it is worth.
        """

    def install(self, table: IndexTable, now: float) -> Iterable[Slot]:
        """Takes a valid table, and returns the services whose index may have changed."""
        return ()

    def arrived(self, slot: Slot, now: float, *, alone: bool) -> None:  # noqa: B027 - optional
        """A request has come. It is `alone` if the edge has no other."""

    def placed(self, slot: Slot, now: float) -> None:  # noqa: B027 - optional hook
        """A service is being started or resumed."""

    def evicted(self, slot: Slot) -> None:  # noqa: B027 - optional hook
        """A service is being stopped or paused."""

    def may_yield(self, keeper: Slot, bar: float, now: float) -> bool:
        """Whether, with one request fewer, it might give way to a waiter whose index is `bar`.

        A plan is made only if so, so this should be much cheaper than one.
        """
        return not keeper.present or keeper.row is not None

    def start_time(self, slot: Slot) -> float:
        """How long a start is expected to take."""
        return slot.mean_start_time

    def review_at(self, waiter: Slot, now: float) -> float:
        """When a waiter that got no slot might get one, though no event has come."""
        return math.inf

    def ahead(self, placed: Iterable[Slot], now: float) -> tuple[tuple[Slot, Slot] | None, float]:
        """With nobody waiting: a service to start and an idle one to go, or when to ask again.

        A time that is not in the future means after the next event.
        """
        return None, math.inf


def first_that_free(ordered: Iterable[Slot], need: int) -> list[Slot]:
    """The first services that together free `need`, less any that the later ones make needless."""
    chosen: list[Slot] = []
    for slot in ordered:
        chosen.append(slot)
        need -= slot.size
        if need <= 0:
            for earlier in chosen[-2::-1]:
                if earlier.size <= -need:
                    chosen.remove(earlier)
                    need += earlier.size
            return chosen
    return []
