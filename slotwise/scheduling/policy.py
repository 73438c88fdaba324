"""What a placement policy decides, and the rule for making room that all of them share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from slotwise.index.table import IndexTable
from slotwise.model import EdgeSpec
from slotwise.scheduling.services import Service

Rank = tuple[float, float, float]
"""A waiter's priority, of which high is first; its index; and until when both are good."""
Indexed = tuple[Service, float]


class Policy(ABC):
    """Ranks the services that want a slot and picks whom they replace. It changes none of them.

    Limits, deadlines, pins and the starvation guard are the scheduler's, and bind every policy.
    """

    def __init__(self) -> None:
        self.rows: dict[Service, Sequence[float]] = {}
        """The index by state of those for which that is all that it depends on. A policy that has
        a row for every service promises that it places the highest."""

    @abstractmethod
    def configure(self, edge: EdgeSpec, services: Sequence[Service], now: float) -> None:
        """The edge is new or has been reloaded."""

    @abstractmethod
    def rank(self, service: Service, now: float) -> Rank: ...

    @abstractmethod
    def victims(
        self,
        waiter: Service,
        index: float,
        need: int,
        keepers: list[Service],
        now: float,
        forced: bool,
    ) -> dict[Service, float]:
        """Which keepers give up `need` capacity, with their indices; none if it must wait.

        When `forced`, the waiter is placed whatever its `index`.
        """

    def install(self, table: IndexTable, now: float) -> Iterable[Service]:
        """Takes a valid table, and returns the services whose index may have changed."""
        return ()

    def arrived(self, service: Service, now: float, alone: bool) -> None:  # noqa: B027 - optional
        """A request has come. It is `alone` if the edge has no other."""

    def placed(self, service: Service, now: float) -> None:  # noqa: B027 - optional hook
        """A service is being started or resumed."""

    def evicted(self, service: Service) -> None:  # noqa: B027 - optional hook
        """A service is being stopped or paused."""

    def may_yield(self, keeper: Service, bar: float, now: float) -> bool:
        """Whether, with one request fewer, it might give way to a waiter whose index is `bar`.

        A plan is made only if so, so this should be much cheaper than one.
        """
        return not keeper.present or keeper in self.rows

    def start_time(self, service: Service) -> float:
        """How long a start is expected to take."""
        return service.mean_start_time

    def review_at(self, waiter: Service, now: float) -> float:
        """When a waiter that got no slot might get one, though no event has come."""
        return math.inf

    def ahead(
        self, placed: Iterable[Service], now: float
    ) -> tuple[tuple[Indexed, Indexed] | None, float]:
        """With nobody waiting: a service to start and an idle one to go, or when to ask again.

        A time that is not in the future means after the next event.
        """
        return None, math.inf


def first_that_free(ordered: Iterable[Service], need: int) -> list[Service]:
    """The first services that together free `need`, less any that the later ones make needless."""
    chosen: list[Service] = []
    for service in ordered:
        chosen.append(service)
        need -= service.size
        if need <= 0:
            for earlier in chosen[-2::-1]:
                if earlier.size <= -need:
                    chosen.remove(earlier)
                    need += earlier.size
            return chosen
    return []
