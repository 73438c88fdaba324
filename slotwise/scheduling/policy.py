"""What a placement policy decides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from slotwise.foresight.returns import Memory
from slotwise.index.table import IndexTable
from slotwise.model import Allocation, EdgeSpec
from slotwise.scheduling.actions import Foreseen
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.overrides import Overrides
from slotwise.scheduling.prewarms import Prewarms
from slotwise.scheduling.room import Room
from slotwise.scheduling.services import Replica, Request, Service

Rank = tuple[float, float, float]
"""A waiter's priority, of which high is first; its index; and until when both are good."""


class Prewarm(NamedTuple):
    winner: Replica
    losers: list[Replica]
    """Idle ones that make its room, unless there is room or soon will be."""
    why: Foreseen


class KeepUntil(NamedTuple):
    """What a client that is expected back does for a keeper, against one waiter."""

    until: float
    """It is spared until then. From then on, it is worth nothing."""
    cause: Cause


class Policy(ABC):
    """Ranks the services that want a slot and picks whom they replace. It changes none of them.

    Limits, deadlines, pins and the starvation guard are the scheduler's, and bind every policy.
    """

    def __init__(self) -> None:
        self.rows: dict[Replica, Sequence[float]] = {}
        """The index by state of those for which that is all that it depends on. A policy that has
        a row for every service promises that it places the highest."""
        self.prewarm_at = -math.inf
        """When `prewarm` is next worth asking."""
        self.keeps: Mapping[Replica, KeepUntil] = {}
        """Those that had a part in the last answer of `victims`."""

    @abstractmethod
    def configure(self, edge: EdgeSpec, services: Sequence[Service], now: float) -> None:
        """The edge is new or has been reloaded."""

    @abstractmethod
    def rank(self, replica: Replica, now: float) -> Rank: ...

    @abstractmethod
    def victims(
        self,
        waiter: Replica,
        index: float,
        room: Room,
        keepers: list[Replica],
        now: float,
        forced: bool,
    ) -> dict[Replica, float]:
        """Which keepers make the `room`, with their indices; none if it must wait.

        When `forced`, the waiter is placed whatever its `index`.
        """

    @abstractmethod
    def sleepers_to_stop(self, sleepers: list[Replica], excess: int, now: float) -> list[Replica]:
        """Those worth least, whose sizes add up to `excess`. One may be about to fall asleep."""

    def install(self, table: IndexTable, now: float) -> Iterable[Replica]:
        """Takes a valid table, and returns the services whose index may have changed."""
        return ()

    def arrived(self, replica: Replica, now: float, alone: bool) -> None:  # noqa: B027 - optional
        """A request has come, `alone` if the edge has no other. It may advance `prewarm_at`."""

    def answered(self, request: Request, now: float) -> None:  # noqa: B027 - optional hook
        """A request in service is ending, and is still counted as present."""

    def gave_up(self, request: Request, now: float) -> None:  # noqa: B027 - optional hook
        """A queued request's client has left, or has waited queue_timeout."""

    def placed(self, replica: Replica, now: float) -> None:  # noqa: B027 - optional hook
        """A service is being started, resumed or woken."""

    def evicted(self, replica: Replica) -> None:  # noqa: B027 - optional hook
        """A service is being stopped, paused or put to sleep."""

    def waiting_since(self, waiter: Replica) -> float:
        """When its longest wait began, from which max_wait counts."""
        return waiter.waiting_since()

    def may_yield(self, keeper: Replica, bar: float, now: float) -> bool:
        """Whether, with one request fewer, it might give way to a waiter whose index is `bar`.

        A plan is made only if so, so this should be much cheaper than one.
        """
        return not keeper.present or keeper in self.rows

    def start_time(self, replica: Replica) -> float:
        """How long a start is expected to take."""
        return replica.mean_start_time

    def usual_start_time(self) -> float:
        """Of a service that has never started."""
        return 1.0

    def rate(self, replica: Replica, now: float) -> float:
        """The arrivals that it expects in a second, if it forecasts them."""
        return 0.0

    def loss(self, replica: Replica, when: float) -> float:
        """The weighted seconds of waiting that an eviction would cause, if no request comes first.

        Peers compare slots by this. It changes nothing, so `when` may be in the future.
        """
        start = replica.mean_start_time + replica.eviction_loss
        silence = 0.0 if replica.present else when - replica.last_end
        return replica.spec.weight * start * start / (start + silence) if start else 0.0

    def review_at(self, waiter: Replica, now: float) -> float:
        """When a waiter that got no slot might get one, though no event has come."""
        return math.inf

    def prewarm(
        self, ledger: Ledger, prewarms: Prewarms, overrides: Overrides, now: float
    ) -> Prewarm | None:
        """With nobody waiting: a service to start before it is asked for. It sets `prewarm_at`."""
        self.prewarm_at = math.inf
        return None

    def fell_idle(self, replica: Replica, now: float) -> None:  # noqa: B027 - optional hook
        """With nobody waiting. It may bring `prewarm_at` forward."""

    def rhythms(self, now: float, *, everything: bool) -> dict[int, list[float]]:
        """What it would like back in `IndexTable.rhythms` after a restart: all, or what changed."""
        return {}

    def memories(self, services: Iterable[Service]) -> dict[int, Memory]:
        """Likewise for `IndexTable.memories`, of those that it has any of."""
        return {}

    def noticed(self, service: Service, count: int, now: float) -> None:  # noqa: B027 - optional
        """Requests have come to a peer. An edge that knew only its own would misjudge the rest."""

    def heard_of_peers(self, service: Service, *, has_copy: bool, leads: bool) -> None:  # noqa: B027
        """Whether a peer nearby has it, and whether one is to start it when it is due."""


def first_that_free(ordered: Sequence[Replica], need: int) -> list[Replica]:
    """As `Room.made_by`, where there is only one amount to make up."""
    sizes: dict[Replica, Allocation] = {replica: (("", replica.size),) for replica in ordered}
    return Room([(("", need),)], {"": 0}, sizes).made_by(ordered)
