"""What a placement policy decides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from slotwise.foresight.returns import AgentState
from slotwise.index.table import IndexTable
from slotwise.model import Allocation, EdgeSpec
from slotwise.scheduling.actions import Foreseen
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.overrides import Overrides
from slotwise.scheduling.room import Room
from slotwise.scheduling.services import Replica, Request, Service

Rank = tuple[float, float, float]
"""A waiter's priority, of which high is first; its index; and until when both are good."""


@dataclass(slots=True)
class Challenge:
    """A waiter that fits nowhere, and so asks the policy for victims."""

    waiter: Replica
    index: float
    room: Room
    now: float
    forced: bool
    """Whether the waiter is to be placed whatever its index."""


class Prewarm(NamedTuple):
    winner: Replica
    losers: list[Replica]
    """The idle replicas that make its room, unless there is room or soon will be."""
    why: Foreseen


class KeepUntil(NamedTuple):
    """A deadline before which a keeper is not evicted for one waiter, as a client is expected."""

    until: float
    """After this time, the keeper's index counts as 0."""
    cause: Cause


class Policy(ABC):
    """Ranks the replicas that want a slot and picks whom they replace. It changes none of them.

    Limits, deadlines, pins and the starvation guard are the scheduler's, and bind every policy.
    """

    def __init__(self) -> None:
        self.rows: dict[Replica, Sequence[float]] = {}
        """The index in each state, of the replicas whose index depends on nothing else. A policy
        that has a row for every replica promises that it places the highest."""
        self.prewarm_at = -math.inf
        """When `prewarm` is next worth asking."""
        self.keeps: Mapping[Replica, KeepUntil] = {}
        """The keepers' deadlines that shaped the last answer of `victims`."""

    @abstractmethod
    def rank(self, replica: Replica, now: float) -> Rank: ...

    @abstractmethod
    def victims(self, challenge: Challenge, keepers: list[Replica]) -> dict[Replica, float]:
        """The keepers that make the waiter's room, with their indices; none if it must wait."""

    @abstractmethod
    def sleepers_to_stop(self, sleepers: list[Replica], excess: int, now: float) -> list[Replica]:
        """The sleepers worth least, of size `excess` in all. One may be about to fall asleep."""

    def configure(self, edge: EdgeSpec, services: Sequence[Service], now: float) -> None:  # noqa: B027
        """The edge is new or has been reloaded."""

    def install(self, table: IndexTable, now: float) -> Iterable[Replica]:
        """Takes a valid table, and returns the replicas whose index may have changed."""
        return ()

    def arrived(self, replica: Replica, now: float, alone: bool) -> None:  # noqa: B027 - optional
        """A request has come, `alone` if the edge has no other. It may advance `prewarm_at`."""

    def reweighed(self, replica: Replica) -> None:  # noqa: B027 - optional hook
        """A replica's `weight` has changed."""

    def answered(self, request: Request, now: float) -> None:  # noqa: B027 - optional hook
        """A request in service is ending, and is still counted as present."""

    def gave_up(self, request: Request, now: float) -> None:  # noqa: B027 - optional hook
        """A queued request's client has left, or has waited queue_timeout."""

    def placed(self, replica: Replica, now: float) -> None:  # noqa: B027 - optional hook
        """A replica is being started, resumed or woken."""

    def evicted(self, replica: Replica) -> None:  # noqa: B027 - optional hook
        """A replica is being stopped, paused or put to sleep."""

    def waiting_since(self, waiter: Replica) -> float:
        """When a waiter's longest wait began, from which max_wait counts."""
        return waiter.waiting_since()

    def may_yield(self, keeper: Replica, bar: float, now: float) -> bool:
        """Whether a keeper, with one request fewer, might yield to a waiter of index `bar`.

        A plan is made only if so, so this should be much cheaper than one.
        """
        return not keeper.present or keeper in self.rows

    def start_time(self, replica: Replica) -> float:
        """How long a start is expected to take."""
        return replica.mean_start_time

    def usual_start_time(self) -> float:
        """The start time to assume for a service that has never started."""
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

    def prewarm(self, ledger: Ledger, overrides: Overrides, now: float) -> Prewarm | None:
        """A replica to start before it is asked for, while none waits. It sets `prewarm_at`."""
        self.prewarm_at = math.inf
        return None

    def fell_idle(self, replica: Replica, now: float) -> None:  # noqa: B027 - optional hook
        """A replica has fallen idle while none waits. This may bring `prewarm_at` forward."""

    def periods(self, now: float, *, everything: bool) -> dict[int, list[float]]:
        """The periods to get back in `IndexTable.periods` after a restart: all, or the changed."""
        return {}

    def agent_states(self, services: Iterable[Service]) -> dict[int, AgentState]:
        """What it has learned of these services, to get back in `IndexTable.agent_states`."""
        return {}

    def noticed(self, service: Service, count: int, now: float) -> None:  # noqa: B027 - optional
        """Requests have come to a peer. An edge that knew only its own would misjudge the rest."""

    def heard_of_peers(self, service: Service, *, has_copy: bool, leads: bool) -> None:  # noqa: B027
        """A peer nearby has a replica of the service, or `leads`: is to prewarm it when due."""


def first_that_free(ordered: Sequence[Replica], need: int) -> list[Replica]:
    """As `Room.made_by`, where there is only one amount to make up."""
    sizes: dict[Replica, Allocation] = {replica: (("", replica.size),) for replica in ordered}
    return Room([(("", need),)], {"": 0}, sizes).made_by(ordered)
