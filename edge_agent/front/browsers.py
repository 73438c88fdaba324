"""Telling what a person asked for from what a tab does by itself.

A tab that is left open polls and reconnects for ever. If that were demand, it would take its slot
back from the app that the person has moved on to.
"""

import math
from enum import IntEnum
from urllib.parse import urlsplit

from edge_agent.front.origins import is_same_origin
from edge_agent.http.messages import RequestHead
from slotwise.allocations import fits
from slotwise.scheduling.phases import COMING, RUNNING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Service


class Kind(IntEnum):
    """Who makes a request. The numbers are TurnKind's."""

    PLAIN = 0
    OPENS_PAGE = 1
    FROM_PAGE = 2
    PASSIVE = 3


PLAIN, PASSIVE = Kind.PLAIN, Kind.PASSIVE  # a look-up on an Enum class is slow enough to show


def is_browser(head: RequestHead) -> bool:
    return head.fields.get(b"user-agent", b"").startswith(b"Mozilla/")


def opens_a_page(head: RequestHead) -> bool:
    """Browsers send Sec-Fetch-Mode only over TLS and loopback."""
    if head.method != b"GET" or b"text/html" not in head.fields.get(b"accept", b""):
        return False
    return head.fields.get(b"sec-fetch-mode", b"navigate") == b"navigate"


def is_event_feed(head: RequestHead) -> bool:
    wants_events = head.fields.get(b"accept") == b"text/event-stream"
    return wants_events and head.method == b"GET" and is_browser(head)


def _is_from_its_own_page(head: RequestHead, prefix: bytes) -> bool:
    """A GET that one of the service's pages made, and no person."""
    if head.method not in (b"GET", b"HEAD"):
        return False
    referer = head.text(b"referer")
    try:
        source = urlsplit(referer or head.text(b"origin"))
    except ValueError:
        return False
    same_site = is_same_origin(head.text, source.netloc)
    return same_site and (not referer or f"{prefix.decode('latin-1')}/" in (source.path or "/"))


def kind_of(head: RequestHead, prefix: bytes) -> Kind:
    """Of a request that came by path or by host."""
    if b"accept" in head.fields and opens_a_page(head):
        return Kind.OPENS_PAGE
    return Kind.FROM_PAGE if is_browser(head) and _is_from_its_own_page(head, prefix) else PLAIN


class Tabs:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._opened: dict[Service, float] = {}
        self._standing: dict[Service, int] = {}
        self._left_behind: dict[Service, int] = {}  # how often it had started by then

    def lets_in(self, kind: Kind, service: Service, now: float) -> bool:
        if kind is Kind.OPENS_PAGE:
            self._opened[service] = now
            self._left_behind.pop(service, None)
        return kind is not Kind.FROM_PAGE or self._may_wake(service, now)

    def connected(self, service: Service, change: int) -> None:
        """A tab has begun or ended a standing connection."""
        self._standing[service] = self._standing.get(service, 0) + change

    def cut(self, service: Service) -> None:
        """A tab's connection was cut, since its service was evicted or idle."""
        self._left_behind[service] = _runs(service)

    def _may_wake(self, service: Service, now: float) -> bool:
        """Whether a tab's own request counts as demand."""
        phase = service.foremost.phase
        if phase is RUNNING or phase in COMING or service.spec.pinned or service.foremost.queue:
            return True
        if self._left_behind.get(service) == _runs(service):
            return False
        since = self._opened.get(service, -math.inf)
        later = {s for s, at in self._opened.items() if at > since and self._is_open(s, now)}
        ledger = self._scheduler.ledger
        left = dict.fromkeys(ledger.free, 0) | ledger.capacity
        for other in later | {s.service for s in ledger.placed if s.spec.pinned}:
            alloc = ledger.placed.get(other.foremost) or next(iter(ledger.allocs(other.first)), ())
            for device, amount in alloc:
                left[device] -= amount
        return any(fits(alloc, left) for alloc in ledger.allocs(service.first))

    def _is_open(self, service: Service, now: float) -> bool:
        copy = service.foremost
        in_use = self._standing.get(service) or now < copy.last_end + copy.spec.max_wait
        return bool(copy.present or (copy.placed and in_use))


def _runs(service: Service) -> int:
    return service.total(lambda copy: copy.runs)
