"""What goes along with a request from edge to edge."""

from typing import Any, Final, NamedTuple

from slotwise.scheduling.actions import Cause
from slotwise.scheduling.services import Request, Service

MOST_REFERRALS: Final = 6
FINAL: Final = frozenset({Cause.MISS, Cause.LEFT_IDLE, Cause.QUEUE_TIMEOUT})
"""A request that is turned away for any other cause is tried at the next best edge."""


class Way(NamedTuple):
    edge: str
    settled: bool
    """The edge is to queue it, and not think again."""


class Errand(NamedTuple):
    service: str
    referrals: int = 0
    avoid: frozenset[str] = frozenset()
    """Edges that have refused it, or that its entry cannot reach."""

    def referred(self) -> "Errand":
        return self._replace(referrals=self.referrals + 1)

    def refused_by(self, edge: str) -> "Errand":
        return self._replace(avoid=self.avoid | {edge})


class Guest(Request):
    """A request that may be referred elsewhere for as long as it is queued."""

    __slots__ = ("came", "errand")

    def __init__(self, service: Service, now: float, payload: Any, errand: Errand) -> None:
        super().__init__(service, now, payload)
        self.errand, self.came = errand, now

    def may_go_to(self, edge: str) -> bool:
        return edge not in self.errand.avoid and self.errand.referrals < MOST_REFERRALS
