"""Queues the requests that ask for a turn here, be they our own clients' or a peer's."""

from functools import partial
from time import monotonic
from typing import NamedTuple, Protocol

from edge_agent.front.browsers import Kind, Tabs
from edge_agent.turns.runtime import Runtime
from edge_agent.turns.ticket import Ticket
from slotwise.scheduling.actions import Cause
from slotwise.scheduling.services import Request
from slotwise.sharing.errands import FINAL, Errand, Way
from slotwise.sharing.router import Router


class Ask(NamedTuple):
    errand: Errand
    settled: bool
    waited: float
    kind: Kind
    client: str


class Asker(Protocol):
    """It hears one of these, perhaps before `Host.ask` returns; or nothing, if it withdraws."""

    def admitted(self, ticket: Ticket) -> None:
        """To the service, or to its origin. The ticket is now the asker's to end."""

    def referred(self, way: Way) -> None: ...

    def refused(self, cause: Cause, trouble: str) -> None: ...


class Host:
    def __init__(self, runtime: Runtime, tabs: Tabs, router: Router) -> None:
        self._runtime, self._tabs, self._router = runtime, tabs, router
        self._askers: dict[Request, Asker] = {}
        self._queued: dict[Asker, Ticket] = {}
        self.referrals = 0

    def ask(self, ask: Ask, asker: Asker) -> None:
        runtime, name, now = self._runtime, ask.errand.service, monotonic()
        service = runtime.scheduler.by_name.get(name)
        way = None if ask.settled else self._router.route(ask.errand, now)
        if way is not None and way.edge != self._router.name:
            self.referrals += 1
            asker.referred(way)
        elif service is None:
            asker.refused(Cause.REMOVED, "")
        elif not self._tabs.lets_in(ask.kind, service, now):
            asker.refused(Cause.LEFT_IDLE, "")
        else:
            ticket = runtime.take_in(service, ask.errand, ask.waited, ask.client)
            self._queued[asker], self._askers[ticket.request] = ticket, asker
            ticket.on_news = partial(self._on_news, asker, ticket)
            ticket.tell()

    def withdraw(self, asker: Asker) -> None:
        if (ticket := self._let_go(asker)) is not None:
            self._runtime.release(ticket)

    def review(self) -> None:
        for guest, way in self._router.review(monotonic()):
            self.referrals += 1
            if (ticket := self._let_go(asker := self._askers[guest])) is not None:
                self._runtime.hand_on(ticket)
            asker.referred(way)

    def count_unserved(
        self, name: str, outcome: str, status: int, waited: float, client: str, why: str = ""
    ) -> None:
        if (service := self._runtime.scheduler.by_name.get(name)) is not None:
            self._runtime.adopt(ticket := Ticket(service, 0.0, client), waited)
            self._runtime.end(ticket, outcome, status, why)

    def _let_go(self, asker: Asker) -> Ticket | None:
        if (ticket := self._queued.pop(asker, None)) is not None:
            del self._askers[ticket.request]
            ticket.on_news = None
        return ticket

    def _on_news(self, asker: Asker, ticket: Ticket) -> None:
        config = self._runtime.config.services.get(ticket.request.service.spec.name)
        if ticket.driver is not None or (ticket.cause in FINAL and config and config.origin):
            self._let_go(asker)
            asker.admitted(ticket)
        elif ticket.cause is not None:
            self.withdraw(asker)
            asker.refused(ticket.cause, ticket.trouble)
