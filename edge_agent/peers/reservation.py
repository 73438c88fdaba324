"""One request's search for a turn, at the edge that it entered.

The request stays here until some edge grants it a turn, and only then is it sent. So up to that
moment it can go anywhere else, with no fear that it is run twice.
"""

from collections.abc import Callable
from time import monotonic

from edge_agent.front.browsers import PASSIVE
from edge_agent.front.routing import Route
from edge_agent.http.replies import ignore
from edge_agent.peers.absences import Wait
from edge_agent.peers.group import Group
from edge_agent.peers.host import Ask
from edge_agent.peers.link import PeerLink
from edge_agent.peers.stream import Stream
from edge_agent.turns.runtime import Runtime
from edge_agent.turns.ticket import Ticket
from slotwise.scheduling.causes import Cause
from slotwise.sharing.cluster import tag_of
from slotwise.sharing.routing import FINAL, MOST_REFERRALS, Routing, Target
from slotwise.v1 import peer_pb2 as pb

_ABSENCES = (None, Cause.SHUTDOWN, Cause.CORDONED, Cause.TOO_MANY)


class Reservation:
    """Once it is decided it has a `ticket` here, or a `token` for its `link`, or neither."""

    def __init__(self, runtime: Runtime, group: Group, route: Route, routing: Routing) -> None:
        self._runtime, self.group = runtime, group
        self.kind, self._client = route.kind, route.client
        self.routing = self._routing = routing
        self._began = monotonic()
        self.on_decided: Callable[[], None] = ignore
        self.decided = False
        self.edge = ""
        """Where it last asked."""
        self.link: PeerLink | None = None
        self.stream: Stream | None = None
        self._number = 0
        self._wait: Wait | None = None
        self.ticket: Ticket | None = None
        self.token = ""
        self.served_name = ""
        """The `model` for the peer's origin, if that has its turn and a name of its own."""
        self.tag = ""
        """Of the copy that gave it a turn."""
        self.cause: Cause | None = None
        """Of the last refusal that gave one."""
        self.trouble = ""

    @property
    def waited(self) -> float:
        return monotonic() - self._began

    def seek(self) -> None:
        router, routing, now = self.group.router, self._routing, monotonic()
        if self.kind is PASSIVE:
            target = router.running(routing, now)
            if target is None and routing.service not in self._runtime.config.services:
                target = next(
                    (Target(c.view.name, True) for c in router.eligible(routing, now)), None
                )
            if target is None or target.edge == router.name:
                self._decide()
            else:
                self._ask(target)
        elif (target := router.route(routing, now)) is not None:
            self._ask(target, is_own_choice=target.settled)
        elif self.cause in _ABSENCES:
            self._outwait(now)
        else:
            self._decide()

    def _outwait(self, now: float) -> None:
        name, absences = self.routing.service, self.group.absences
        wait = self._wait = self._wait or Wait(absences, self.routing, self.seek)
        listed, is_too_many = self.group.router.listed(name, now), self.cause is Cause.TOO_MANY
        if not wait.has_hope(now):
            self.trouble = absences.why_too_many(name) if is_too_many else self.trouble
            self._decide()
        elif self.waited > min(copy.spec.queue_timeout for copy in listed):
            self.cause, self.trouble = Cause.QUEUE_TIMEOUT, "its edge is away"
            self._decide()
        else:
            self._routing, self.cause = self.routing, None
            wait.go_on(now, self.waited, was_refused=is_too_many)

    def _end_wait(self) -> None:
        if self._wait is not None:
            self._wait.end()

    def _ask(self, target: Target, *, is_own_choice: bool = False) -> None:
        waited = self.waited if self.edge or self._wait else 0.0
        ask = Ask(
            self._routing,
            target.settled,
            waited,
            self.kind,
            self._client,
            target.copy * is_own_choice,
        )
        group, self.edge = self.group, target.edge
        if target.edge == group.router.name:
            self._number = 0
            group.host.ask(ask, self)
        elif (link := group.by_edge.get(target.edge)) is not None and link.stream is not None:
            self.link, self.stream = link, link.stream
            self._number = link.stream.ask(ask, self)
        else:
            self._pass_over()

    def _tag_of(self, copy: int) -> str:
        return tag_of(self._routing.service, self.edge, copy)

    def _pass_over(self, tag: str = "") -> None:
        """One copy, or else the whole edge."""
        self._routing = self._routing.refused_by(tag or self.edge)
        self.seek()

    def _decide(self) -> None:
        self._end_wait()
        self.decided = True
        self.on_decided()

    # What it hears from the edge that it asked.

    def admitted(self, ticket: Ticket) -> None:
        self.ticket, self.tag = ticket, self._tag_of(ticket.request.replica.number)
        self._decide()

    def granted(self, token: str, copy: int, served_name: str) -> None:
        self.served_name = served_name
        self.token, self.tag = token, self._tag_of(copy)
        self._decide()

    def referred(self, target: Target) -> None:
        if self._routing.may_be_referred(target.edge):
            self._routing = self._routing.referred()
            self._ask(target)
        else:
            self._routing = self._routing._replace(referrals=MOST_REFERRALS)
            self._pass_over()

    def refused(self, cause: Cause | None, trouble: str, copy: int = 0) -> None:
        if self._number and self.link is not None:
            is_repeat = self._wait is not None and cause is Cause.TOO_MANY
            self.link.passed_over += cause not in FINAL and not is_repeat
        if cause not in _ABSENCES or self.cause in _ABSENCES:
            self.cause, self.trouble = cause, trouble
        if cause in FINAL:
            self._decide()
        else:
            self._pass_over(self._tag_of(copy) if copy else "")

    # What the request's owner does.

    def withdraw(self, *, sent: bool = False) -> None:
        self.group.host.withdraw(self)
        self._end_wait()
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
        """The copy that gave it a turn has had none of it, and the turn is over."""
        self.ticket, self.trouble = None, why
        self.withdraw()
        if self._number and self.link is not None:
            self.link.passed_over += 1
        self._pass_over(self.tag)

    def count_unserved(self, outcome: str, status: int, why: str = "") -> None:
        """Here, if this edge lists the service; or else where it last asked, if that hears."""
        name, stream = self._routing.service, self.stream
        if name in self._runtime.config.services:
            if self.kind is not PASSIVE:
                host = self.group.host
                host.count_unserved(name, outcome, status, self.waited, self._client, why)
        elif stream is None or stream.ended.done():
            self.group.absences.unserved += 1
        elif self.kind is not PASSIVE:
            ended = pb.UnservedRequest(
                service=name,
                outcome=outcome,
                status=status,
                waited_seconds=self.waited,
                why=why[:1000],
                client=self._client,
            )
            stream.call(pb.PeerCall(unserved=ended))
