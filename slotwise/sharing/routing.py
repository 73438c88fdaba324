"""What decides where a request may go, and goes along with it from edge to edge."""

from enum import IntEnum
from typing import Final, NamedTuple

from slotwise.scheduling.services import Replica, Request

MOST_REFERRALS: Final = 6


class Intent(IntEnum):
    """Who sends a request, which decides whether it may start its service."""

    NORMAL = 0
    INTERACTIVE = 1
    """A person has turned to the service, as by opening its page."""
    BACKGROUND = 2
    """A client that was left open sends it by itself, as a page does that polls."""
    PASSIVE = 3
    """It starts nothing, takes no place in a queue and is not counted, as a health check."""


NORMAL, INTERACTIVE, _, PASSIVE = Intent  # a look-up on an Enum class is slow enough to show


class Target(NamedTuple):
    """Where a request should ask for its lease."""

    edge: str
    settled: bool
    """That edge is to queue it, and not route it again."""
    replica: int = 1
    """Its number at that edge. A peer that is asked chooses among its own anew."""


class Routing(NamedTuple):
    service: str
    referrals: int = 0
    avoid: frozenset[str] = frozenset()
    """The edges, and the tags of the replicas, that have refused it or cannot be reached."""
    client: str = ""
    """A hash that stands for its client, if that is known."""
    affinity: str = ""
    """The tag of the replica that its client last used."""
    intent: Intent = NORMAL
    may_be_many: bool = False
    """Its client is known only by an address, which may be a proxy's."""
    bound_to: str = ""
    """The only edge that may serve it, since each edge's replica may have data of its own."""

    def may_go_to(self, edge: str) -> bool:
        return self.bound_to in ("", edge)

    def may_be_referred(self, edge: str) -> bool:
        return self.referrals < MOST_REFERRALS and edge not in self.avoid and self.may_go_to(edge)

    def refused_by(self, edge_or_tag: str) -> "Routing":
        return self._replace(avoid=self.avoid | {edge_or_tag})


UNROUTED: Final = Routing("", bound_to="\n")
"""For a request that has only one place to go, and stays there. No edge has that name."""


def routing_of(request: Request) -> Routing:
    """Its payload is its `LeaseState`, unless it stands for a job that no request waits for."""
    return UNROUTED if request.payload is None else request.payload.routing


def has_bound_requests(replica: Replica) -> bool:
    """Whether any request in its queue cannot be moved to another edge."""
    return any(routing_of(each).bound_to for each in replica.queue)
