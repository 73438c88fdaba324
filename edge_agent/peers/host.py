"""Queues the requests that ask for a turn here, be they our own clients' or a peer's."""

from functools import partial
from time import monotonic
from typing import NamedTuple, Protocol

from edge_agent.front.browsers import Kind, Tabs
from edge_agent.turns.runtime import Runtime
from edge_agent.turns.ticket import Ticket
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.services import Request
from slotwise.sharing.routing import FINAL, Guest, Routing, Target


class Ask(NamedTuple):
    routing: Routing
    settled: bool
    waited: float
    kind: Kind
    client: str
    copy: int = 0
    """Its number, if this edge's own router has only just chosen it."""


class Asker(Protocol):
    """It hears one of these, perhaps before `Host.ask` returns; or nothing, if it withdraws."""

    def admitted(self, ticket: Ticket) -> None:
        """To the service, or to its origin. The ticket is now the asker's to end."""

    def referred(self, target: Target) -> None: ...

    def refused(self, cause: Cause, trouble: str, copy: int = 0) -> None:
        """By that copy, or else by the whole edge."""


class Host:
    def __init__(self, runtime: Runtime, tabs: Tabs) -> None:
        self._runtime, self._tabs, self._router = runtime, tabs, runtime.router
        self._askers: dict[Request, Asker] = {}
        self._queued: dict[Asker, Ticket] = {}
        self.referrals = 0

    @property
    def has_waiters(self) -> bool:
        return bool(self._queued)

    def shuts_out(self, name: str) -> Cause | None:
        """Why it takes no request for this service, if it takes none from peers."""
        if (config := self._runtime.config.services.get(name)) is None or not config.is_shared:
            return Cause.REMOVED
        if self._runtime.scheduler.closing:
            return Cause.SHUTDOWN
        return Cause.CORDONED if self._runtime.scheduler.overrides.cordoned else None

    def ask(self, ask: Ask, asker: Asker) -> None:
        runtime, router, name, now = self._runtime, self._router, ask.routing.service, monotonic()
        target = (
            Target(router.name, True, ask.copy)
            if ask.copy
            else router.route(ask.routing, now, settled=ask.settled)
        )
        if router.outliers.suspects or router.outliers.verdicts:
            runtime.carry_out([])  # peers are to hear what was just seen of a copy
        if target is None:
            asker.refused(self.shuts_out(name) or Cause.TOO_MANY, "")
        elif target.edge != router.name:
            self.referrals += 1
            asker.referred(target)
        elif not self._tabs.lets_in(ask.kind, service := runtime.scheduler.by_name[name], now):
            asker.refused(Cause.LEFT_IDLE, "")
        else:
            copy = service.replicas[target.copy - 1]
            ticket = runtime.take_in(copy, ask.routing, ask.waited, ask.client)
            self._queued[asker], self._askers[ticket.request] = ticket, asker
            ticket.on_news = partial(self._on_news, asker, ticket)
            ticket.tell()

    def withdraw(self, asker: Asker) -> None:
        if (ticket := self._let_go(asker)) is not None:
            self._runtime.release(ticket)

    def review(self) -> None:
        self._router.review(monotonic(), self._runtime.carry_out, self._move)

    def _move(self, guest: Guest, target: Target) -> None:
        ticket = self._queued[asker := self._askers[guest]]
        if target.edge == self._router.name:
            self._runtime.move(ticket, target.copy)
        else:
            self.referrals += 1
            self._let_go(asker)
            self._runtime.hand_on(ticket)
            asker.referred(target)

    def count_unserved(
        self, name: str, outcome: str, status: int, waited: float, client: str, why: str = ""
    ) -> None:
        if (service := self._runtime.scheduler.by_name.get(name)) is not None:
            ticket = Ticket(service.first, 0.0, client, Routing(name))
            ticket.has_waited(waited)
            self._runtime.end(ticket, outcome, status, why)

    def _let_go(self, asker: Asker) -> Ticket | None:
        if (ticket := self._queued.pop(asker, None)) is not None:
            del self._askers[ticket.request]
            ticket.on_news = None
        return ticket

    def _on_news(self, asker: Asker, ticket: Ticket) -> None:
        config = self._runtime.config.services.get(ticket.request.replica.spec.name)
        if ticket.driver is not None or (ticket.cause in FINAL and config and config.origin):
            self._let_go(asker)
            asker.admitted(ticket)
        elif ticket.cause is not None:
            self.withdraw(asker)
            asker.refused(ticket.cause, ticket.trouble, ticket.request.replica.number)
