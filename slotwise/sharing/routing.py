"""What goes along with a request from edge to edge."""

from typing import Any, Final, NamedTuple

from slotwise.scheduling.causes import Cause
from slotwise.scheduling.services import Replica, Request

MOST_REFERRALS: Final = 6
FINAL: Final = frozenset({Cause.MISS, Cause.LEFT_IDLE, Cause.QUEUE_TIMEOUT})
"""A request that is turned away for any other cause is tried at the next best edge."""


class Target(NamedTuple):
    edge: str
    settled: bool
    """The edge is to queue it, and not think again."""
    copy: int = 1
    """Which of the edge's copies. An edge that is asked chooses among its own anew."""


class Routing(NamedTuple):
    service: str
    referrals: int = 0
    avoid: frozenset[str] = frozenset()
    """The edges, and the tags of the copies, that have refused it or that cannot be reached."""
    client: str = ""
    """A hash that stands for its client, if that is known."""
    affinity: str = ""
    """The tag of the copy that its client last used."""
    unattended: bool = False
    """A page sent it by itself."""
    may_be_many: bool = False
    """Its client is known only by an address, which may be a proxy's."""
    bound_to: str = ""
    """The only edge that may serve it, since each edge's copy may have data of its own."""

    def may_go_to(self, edge: str) -> bool:
        return self.bound_to in ("", edge)

    def may_be_referred(self, edge: str) -> bool:
        return self.referrals < MOST_REFERRALS and edge not in self.avoid and self.may_go_to(edge)

    def referred(self) -> "Routing":
        return self._replace(referrals=self.referrals + 1)

    def refused_by(self, edge_or_tag: str) -> "Routing":
        return self._replace(avoid=self.avoid | {edge_or_tag})


class Guest(Request):
    """A request that may be referred elsewhere for as long as it is queued."""

    __slots__ = ("came", "routing")

    def __init__(self, replica: Replica, now: float, payload: Any, routing: Routing) -> None:
        super().__init__(replica, now, payload)
        self.routing, self.came = routing, now


def has_bound_requests(replica: Replica) -> bool:
    """Whether any request in this copy's queue cannot be moved to another edge."""
    return any(type(each) is not Guest or each.routing.bound_to for each in replica.queue)
