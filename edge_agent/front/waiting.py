"""The waiting page. A browser's request keeps its place in line from one reload to the next."""

import asyncio
import math
from collections.abc import Callable
from time import monotonic
from typing import Generic, TypeVar

from edge_agent.front.errors import error_for
from edge_agent.front.pages import page, paragraph
from edge_agent.http.exchange import Exchange
from edge_agent.http.replies import HttpError, Reply
from edge_agent.turns.outcomes import Failure
from edge_agent.turns.runtime import Runtime
from edge_agent.turns.ticket import Ticket
from edge_agent.turns.turn import SILENT_SHARE
from slotwise.scheduling.max_wait import max_wait_of
from slotwise.scheduling.phases import COMING, PAUSED, RUNNING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Replica

RELOAD_SECONDS = 5.0
"""With no reload in this time, the tab has been closed."""
Outlook = tuple[str, float]
"""Its place in words, and a guess at the seconds until it is ready."""
_Place = TypeVar("_Place")


class Places(Generic[_Place]):
    """For each service, the place in line that its waiting page keeps between reloads."""

    def __init__(self, give_up: Callable[[_Place], None]) -> None:
        self._give_up = give_up
        self._kept: dict[str, tuple[_Place, asyncio.TimerHandle]] = {}

    def __contains__(self, service: str) -> bool:
        return service in self._kept

    def look(self, service: str) -> _Place | None:
        return self._kept[service][0] if service in self._kept else None

    def keep(self, service: str, place: _Place) -> None:
        later = asyncio.get_running_loop().call_later
        timer = later(RELOAD_SECONDS, lambda: self._give_up(self.take(service)))
        self._kept[service] = place, timer

    def take(self, service: str) -> _Place:
        place, timer = self._kept.pop(service)
        timer.cancel()
        return place


class WaitingRoom:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime, self._places = runtime, Places(self._leave)

    def enter(self, exchange: Exchange, service: Replica, client: str) -> Ticket | None:
        """The ticket to go on with. If there is none, the browser has been given a page."""
        runtime, places, name, now = self._runtime, self._places, service.spec.name, monotonic()
        ticket = places.take(name) if name in places else runtime.submit(service, now, client)
        config = runtime.config.services[name]
        if ticket.cause is not None and (ticket.driver is not None or config.origin is None):
            error = error_for(ticket.failure())
            self._leave(ticket, error.status)
            exchange.reply(error_page(name, error))
        elif ticket.cause is not None or ticket.driver is not None or service.phase is RUNNING:
            return ticket
        else:
            places.keep(name, ticket)
            standing = outlook(runtime.scheduler, service, now)
            exchange.reply(waiting_page(name, config.description, standing, now - ticket.came))
        return None

    def _leave(self, ticket: Ticket, status: int = 0) -> None:
        failure = ticket.failure() if ticket.cause else Failure("cancelled", "", "")
        self._runtime.end(ticket, failure.outcome, status, failure.message)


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


def outlook(scheduler: Scheduler, service: Replica, now: float) -> Outlook:
    start_time, line = scheduler.policy.start_time, list(scheduler.line.in_order())
    own = 0.0 if service.phase is PAUSED else start_time(service)
    if service.phase in COMING:
        return "It is starting.", own - (now - service.since)
    ahead = line[: line.index(service)] if service in line else line
    starts = sum(start_time(other) * other.size for other in ahead) / scheduler.edge.capacity
    max_wait = max_wait_of(service, scheduler.ledger.placed, start_time)
    until_overdue = service.waiting_since() + max_wait - now
    busy = [s for s in scheduler.ledger.placed if s is not service and not s.spec.pinned]
    soonest = min((_until_idle(other, now) for other in busy), default=0.0)
    has_room = any(map(scheduler.ledger.can_take, scheduler.ledger.allocs(service)))
    room = 0.0 if has_room else max(min(soonest, until_overdue), 0.0)
    return f"Number {len(ahead) + 1} in line." if ahead else "Next in line.", room + starts + own


def _until_idle(service: Replica, now: float) -> float:
    """From its usual delivery time. What has outlasted that may be a connection falling silent."""
    affinity = service.service_seconds / max(service.deliveries, 1)
    ages = [now - request.admitted for request in service.serving]
    silence = SILENT_SHARE * service.spec.max_wait
    return max(
        (affinity - age if age < affinity else silence - age % silence for age in ages), default=0
    )


def _in_words(seconds: float) -> str:
    return f"{math.floor(seconds + 0.5)} s" if seconds < 90 else f"{seconds / 60:.0f} min"
