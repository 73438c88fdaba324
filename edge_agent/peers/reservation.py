"""One request's search for a turn, at the edge that it entered.

The request stays here until some edge grants it a turn, and only then is it sent. So up to that
moment it can go anywhere else, with no fear that it is run twice.
"""

import asyncio
from collections.abc import Callable
from time import monotonic

from edge_agent.front.browsers import PASSIVE
from edge_agent.front.routing import Route
from edge_agent.http.replies import ignore
from edge_agent.peers.group import Group
from edge_agent.peers.host import Ask
from edge_agent.peers.link import REDIAL_SECONDS, PeerLink
from edge_agent.peers.stream import Stream
from edge_agent.turns.runtime import Runtime
from edge_agent.turns.ticket import Ticket
from slotwise.scheduling.actions import Cause
from slotwise.sharing.errands import FINAL, MOST_REFERRALS, Errand, Way
from slotwise.v1 import peer_pb2 as pb


class Reservation:
    """Once it is decided it has a `ticket` here, or a `token` for its `link`, or neither."""

    def __init__(self, runtime: Runtime, group: Group, route: Route) -> None:
        self._runtime, self.group, self.kind, self._client = (
            runtime,
            group,
            route.kind,
            route.client,
        )
        self._errand, self._began = Errand(route.service), monotonic()
        self.on_decided: Callable[[], None] = ignore
        self.decided = False
        self.edge = ""
        """Where it last asked."""
        self.link: PeerLink | None = None
        self.stream: Stream | None = None
        self._number = 0
        self._redial: asyncio.TimerHandle | None = None
        self.ticket: Ticket | None = None
        self.token = ""
        self.cause: Cause | None = None
        """Of the last refusal that gave one."""
        self.trouble = ""

    @property
    def waited(self) -> float:
        return monotonic() - self._began

    def seek(self) -> None:
        router, errand, passive = self.group.router, self._errand, self.kind is PASSIVE
        way = router.running_peer(errand) if passive else router.route(errand, monotonic())
        if way is not None:
            self._ask(way)
        elif self._redial is None and self.cause is None and self.group.is_calling_again():
            self._errand = Errand(self._errand.service)
            self._redial = asyncio.get_running_loop().call_later(REDIAL_SECONDS, self.seek)
        else:
            self._decide()

    def _ask(self, way: Way) -> None:
        ask = Ask(
            self._errand, way.settled, self.waited if self.edge else 0.0, self.kind, self._client
        )
        group, self.edge = self.group, way.edge
        if way.edge == group.router.name:
            self._number = 0
            group.host.ask(ask, self)
        elif (link := group.by_edge.get(way.edge)) is not None and link.stream is not None:
            self.link, self.stream = link, link.stream
            self._number = link.stream.ask(ask, self)
        else:
            self._pass_over()

    def _pass_over(self) -> None:
        self._errand = self._errand.refused_by(self.edge)
        self.seek()

    def _decide(self) -> None:
        self.decided = True
        self.on_decided()

    # What it hears from the edge that it asked.

    def admitted(self, ticket: Ticket) -> None:
        self.ticket = ticket
        self._decide()

    def granted(self, token: str) -> None:
        self.token = token
        self._decide()

    def referred(self, way: Way) -> None:
        self._errand = self._errand.referred()
        if self._errand.referrals > MOST_REFERRALS or way.edge in self._errand.avoid:
            self._errand = self._errand._replace(referrals=MOST_REFERRALS)
            self._pass_over()
        else:
            self._ask(way)

    def refused(self, cause: Cause | None, trouble: str) -> None:
        if self._number and self.link is not None:
            self.link.passed_over += cause not in FINAL
        if cause is not None or self.cause is None:
            self.cause, self.trouble = cause, trouble
        if cause in FINAL:
            self._decide()
        else:
            self._pass_over()

    # What the request's owner does.

    def withdraw(self, *, sent: bool = False) -> None:
        self.group.host.withdraw(self)
        if self._redial is not None:
            self._redial.cancel()
        if self.ticket is not None:
            self._runtime.release(self.ticket)
        if self._number and self.stream is not None:
            self.stream.withdraw(self._number, sent=sent)
        self.ticket, self.token, self.decided = None, "", False

    def abandon(self, status: int = 0) -> None:
        """Its client has left."""
        self.on_decided = ignore
        self.withdraw()
        self.count_unserved("cancelled", status)

    def try_elsewhere(self, why: str) -> None:
        """The peer that granted the turn cannot be reached, and was sent nothing."""
        self.withdraw()
        self.refused(None, why)

    def count_unserved(self, outcome: str, status: int, why: str = "") -> None:
        """Here, if this edge lists the service; or else where it last asked."""
        name = self._errand.service
        if self.kind is PASSIVE:
            return
        if name in self._runtime.config.services:
            self.group.host.count_unserved(name, outcome, status, self.waited, self._client, why)
        elif self.stream is not None:
            ended = pb.UnservedRequest(
                service=name,
                outcome=outcome,
                status=status,
                waited_seconds=self.waited,
                why=why[:1000],
                client=self._client,
            )
            self.stream.call(pb.PeerCall(unserved=ended))
