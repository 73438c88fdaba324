"""Where requests enter an edge that shares: from its clients, and from its peers."""

import asyncio
from functools import partial
from time import monotonic

from edge_agent.front.browsers import PASSIVE, Kind
from edge_agent.front.dispatch import Entrance
from edge_agent.front.proxy import Surroundings
from edge_agent.front.routing import Route
from edge_agent.front.waiting import RELOAD_SECONDS, Outlook, error_page, outlook, waiting_page
from edge_agent.http.exchange import Exchange
from edge_agent.http.headers import without
from edge_agent.http.replies import HttpError, ignore
from edge_agent.peers.forward import Trip
from edge_agent.peers.frames import FAMILY
from edge_agent.peers.group import Group
from edge_agent.peers.reservation import Booking
from slotwise.scheduling.phases import RUNNING
from slotwise.wire.news import Listed

_TURN = b"slotwise-turn"
_BEFORE_A_PAGE = 0.25  # long enough for a peer that runs the service to say so


class SharedEntrance:
    def __init__(self, around: Surroundings, group: Group, entrance: Entrance) -> None:
        self._around, self._runtime = around, around.runtime
        self._group, self._entrance = group, entrance
        self._parked: dict[str, tuple[Booking, asyncio.TimerHandle]] = {}

    # From peers.

    def takes_from_peer(self, exchange: Exchange) -> bool:
        """Whether it was a peer's call or a peer's request. Raises HttpError."""
        head = exchange.head
        if _TURN in head.fields and self._group.links:
            self._redeem(exchange)
        elif head.upgrade.lower().startswith(FAMILY):
            self._group.answer(exchange)
        else:
            return False
        return True

    def _redeem(self, exchange: Exchange) -> None:
        """The edge that it entered has checked its key and origin, and found its service."""
        head = exchange.head
        token, seconds, target, host = (*head.fields[_TURN].split(b" ", 3), b"", b"", b"")[:4]
        if (turn := self._group.callers.redeem(token.decode("latin-1"))) is None:
            error = HttpError(503, "turn_lapsed", "the turn has lapsed, or was never granted")
            exchange.reply(error.reply().plus(b"Slotwise-Lapsed: %b\r\n" % token))
            return
        head.lines, head.fields[b"host"] = without(head.lines, [_TURN]), host
        route = Route(turn.service, target)
        route.client = turn.client
        if turn.ticket is not None:
            waited = float(seconds) if seconds.replace(b".", b"", 1).isdigit() else 0.0
            self._entrance.go_on(exchange, route, turn.ticket, min(waited, 1e9))
        elif turn.service in self._runtime.config.services:
            self._entrance.look_in(exchange, route)
        else:
            raise HttpError(503, "removed", f"{turn.service}: the service was removed")

    # From clients.

    def enter(self, exchange: Exchange, route: Route, kind: Kind, listed: Listed) -> None:
        """Raises HttpError."""
        self._group.watch()
        if self._is_ours_alone(route.service, kind):
            self._entrance.enter(exchange, route, kind)
            return
        paged = listed.waiting_page and kind is Kind.OPENS_PAGE
        if paged and route.service in self._parked:
            booking, timer = self._parked.pop(route.service)
            timer.cancel()
        else:
            booking = Booking(self._runtime, self._group, route.service, kind, route.client)
            if kind is not PASSIVE:
                self._group.router.enter(route.service, monotonic())
            booking.seek()
        trip = Trip(self._around, self._entrance, exchange, route, booking)
        if paged:
            trip.show = partial(error_page, route.service)
            later = asyncio.get_running_loop().call_later
            later(_BEFORE_A_PAGE, self._park, exchange, route.service, listed, booking)
        trip.begin()

    def _is_ours_alone(self, name: str, kind: Kind) -> bool:
        if name not in self._runtime.config.services:
            return False
        if kind is PASSIVE and self._runtime.scheduler.by_name[name].phase is RUNNING:
            return True
        return not self._group.router.is_listed_by_a_peer(name)

    def _park(self, exchange: Exchange, name: str, listed: Listed, booking: Booking) -> None:
        """The browser gets the waiting page, and its booking is kept for its next reload."""
        if booking.decided or exchange.over:
            return
        booking.on_decided = ignore
        exchange.reply(
            waiting_page(name, listed.description, self._outlook(name, booking), booking.waited)
        )
        if name in self._parked:
            booking.withdraw()  # another tab's holds the place
        else:
            later = asyncio.get_running_loop().call_later
            self._parked[name] = booking, later(RELOAD_SECONDS, self._give_up, name)

    def _outlook(self, name: str, booking: Booking) -> Outlook:
        router, scheduler, now = self._group.router, self._runtime.scheduler, monotonic()
        if booking.edge == router.name:
            return outlook(scheduler, scheduler.by_name[name], now)
        return f"It will run on {booking.edge}.", router.wait_at(booking.edge, name, now)

    def _give_up(self, name: str) -> None:
        booking = self._parked.pop(name)[0]
        booking.withdraw()
        booking.count_unserved("cancelled", 0)
