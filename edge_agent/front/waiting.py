"""The waiting page. A browser's request keeps its place in line from one reload to the next."""

import asyncio
import math
from time import monotonic

from edge_agent.front.errors import error_for
from edge_agent.front.pages import page, paragraph
from edge_agent.http.activity import SILENT_SHARE
from edge_agent.http.exchange import Exchange
from edge_agent.http.replies import HttpError, Reply
from edge_agent.turns.counts import RequestCounts
from edge_agent.turns.runtime import Runtime
from edge_agent.turns.ticket import Ticket
from slotwise.scheduling.phases import COMING, PAUSED, RUNNING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Service

RELOAD_SECONDS = 5.0
"""With no reload in this time, the tab has been closed."""
Outlook = tuple[str, float]
"""Its place in words, and a guess at the seconds until it is ready."""


class WaitingRoom:
    def __init__(self, runtime: Runtime, counts: RequestCounts) -> None:
        self._runtime, self._counts = runtime, counts
        self._places: dict[Service, tuple[Ticket, asyncio.TimerHandle]] = {}

    def enter(self, exchange: Exchange, service: Service, client: str) -> Ticket | None:
        """The ticket to go on with. If there is none, the browser has been given a page."""
        if service in self._places:
            ticket, timer = self._places.pop(service)
            timer.cancel()
        else:
            ticket = self._runtime.submit(service, monotonic())
        config = self._runtime.config.services[service.spec.name]
        if ticket.cause is not None and (ticket.driver is not None or config.origin is None):
            error, outcome = error_for(ticket)
            self._leave(ticket, outcome, error.status, client)
            exchange.reply(error_page(service.spec.name, error))
        elif ticket.cause is not None or ticket.driver is not None or service.phase is RUNNING:
            return ticket
        else:
            later = asyncio.get_running_loop().call_later
            self._places[service] = ticket, later(RELOAD_SECONDS, self._give_up, service, client)
            now = monotonic()
            standing, waited = (
                outlook(self._runtime.scheduler, service, now),
                now - ticket.request.arrived,
            )
            exchange.reply(waiting_page(service.spec.name, config.description, standing, waited))
        return None

    def _give_up(self, service: Service, client: str) -> None:
        ticket = self._places.pop(service)[0]
        self._leave(ticket, error_for(ticket)[1] if ticket.cause else "cancelled", 0, client)

    def _leave(self, ticket: Ticket, outcome: str, status: int, client: str) -> None:
        service, arrived, now = ticket.request.service, ticket.request.arrived, monotonic()
        why = str(error_for(ticket)[0]) if ticket.cause else ""
        self._counts.add(
            service, outcome, status, arrived, now - arrived, ticket.waited(), client, why
        )
        self._runtime.finish(ticket, delivered=False)


def error_page(service: str, error: HttpError) -> Reply:
    advice = paragraph("Reload this page to try again.", quiet=True)
    return page(error.status, f"{service} is not available", paragraph(str(error)) + advice)


def waiting_page(service: str, description: str, outlook: Outlook, waited: float) -> Reply:
    place, left = outlook
    if left >= 1:
        wait = f"Expected wait: about {_in_words(left)}."
    else:
        wait = "Expected wait: it should be ready at any moment."
    body = (
        paragraph(description, quiet=True)
        + f'<progress max="{waited + max(left, 1):.1f}" value="{waited:.1f}"></progress>'
        + paragraph(f"{place} {wait}")
        + paragraph(f"You have waited {_in_words(waited)}. This page reloads itself.", quiet=True)
    )
    return page(503, f"Waiting for {service}", body, reloads=True)


def outlook(scheduler: Scheduler, service: Service, now: float) -> Outlook:
    start_time, line = scheduler.policy.start_time, list(scheduler.line.in_order())
    own = 0.0 if service.phase is PAUSED else start_time(service)
    if service.phase in COMING:
        return "It is starting.", own - (now - service.since)
    ahead = line[: line.index(service)] if service in line else line
    starts = sum(start_time(other) * other.size for other in ahead) / scheduler.edge.capacity
    until_overdue = service.waiting_since() + service.spec.max_wait - now
    busy = [s for s in scheduler.ledger.placed if s is not service and not s.spec.pinned]
    soonest = min((_until_idle(other, now) for other in busy), default=0.0)
    has_room = any(map(scheduler.ledger.can_take, scheduler.ledger.seats(service)))
    room = 0.0 if has_room else max(min(soonest, until_overdue), 0.0)
    return f"Number {len(ahead) + 1} in line." if ahead else "Next in line.", room + starts + own


def _until_idle(service: Service, now: float) -> float:
    """From its usual delivery time. What has outlasted that may be a connection falling silent."""
    usual = service.service_seconds / max(service.deliveries, 1)
    ages = [now - request.admitted for request in service.serving]
    silence = SILENT_SHARE * service.spec.max_wait
    return max((usual - age if age < usual else silence - age % silence for age in ages), default=0)


def _in_words(seconds: float) -> str:
    return f"{math.floor(seconds + 0.5)} s" if seconds < 90 else f"{seconds / 60:.0f} min"
