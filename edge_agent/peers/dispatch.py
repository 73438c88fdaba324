"""Where requests enter an edge that shares: from its clients, and from its peers."""

import asyncio
from collections.abc import Mapping
from functools import partial
from time import monotonic

from edge_agent.front.browsers import PASSIVE, Kind
from edge_agent.front.dispatch import Dispatcher
from edge_agent.front.routing import Route
from edge_agent.front.waiting import Outlook, Places, error_page, outlook, waiting_page
from edge_agent.http.exchange import Exchange
from edge_agent.http.headers import without
from edge_agent.http.replies import HttpError, ignore
from edge_agent.peers.forward import Forward
from edge_agent.peers.frames import FAMILY
from edge_agent.peers.group import Group
from edge_agent.peers.reservation import Reservation
from slotwise.scheduling.phases import RUNNING
from slotwise.wire.news import Listed

_TURN = b"slotwise-turn"
_BEFORE_A_PAGE = 0.25  # long enough for a peer that runs the service to say so


class PeerDispatcher:
    def __init__(self, local: Dispatcher, group: Group) -> None:
        self._local, self._runtime = local, local.context.runtime
        self._group, self.router = group, group.router
        self._parked = Places(Reservation.abandon)

    def listings(self) -> list[Mapping[str, Listed]]:
        return [link.listings for link in self._group.links.values()]

    def all_answer(self) -> bool:
        return all(link.stream for link in self._group.peers)

    # From peers.

    def intercepts(self, exchange: Exchange) -> bool:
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
            self._local.adopt(exchange, route, turn.ticket, min(waited, 1e9))
        elif turn.service in self._runtime.config.services:
            route.kind = PASSIVE
            self._local.dispatch(exchange, route)
        else:
            raise HttpError(503, "removed", f"{turn.service}: the service was removed")

    # From clients.

    def dispatches(self, exchange: Exchange, route: Route, listed: Listed) -> bool:
        self._group.watch()
        if self._is_ours_alone(route.service, route.kind):
            return False
        paged = listed.waiting_page and route.kind is Kind.OPENS_PAGE
        if paged and route.service in self._parked:
            place = self._parked.take(route.service)
        else:
            place = Reservation(self._runtime, self._group, route)
            if route.kind is not PASSIVE:
                self.router.enter(route.service, monotonic())
            place.seek()
        forward = Forward(self._local, exchange, route, place)
        if paged:
            forward.show = partial(error_page, route.service)
            later = asyncio.get_running_loop().call_later
            later(_BEFORE_A_PAGE, self._park, exchange, route.service, listed, place)
        forward.begin()
        return True

    def _is_ours_alone(self, name: str, kind: Kind) -> bool:
        if name not in self._runtime.config.services:
            return False
        if kind is PASSIVE and self._runtime.scheduler.by_name[name].phase is RUNNING:
            return True
        return not self.router.is_listed_by_a_peer(name)

    def _park(self, exchange: Exchange, name: str, listed: Listed, place: Reservation) -> None:
        """The browser gets the waiting page, and its place is kept for its next reload."""
        if place.decided or exchange.over:
            return
        place.on_decided = ignore
        exchange.reply(
            waiting_page(name, listed.description, self._outlook(name, place), place.waited)
        )
        if name in self._parked:
            place.withdraw()  # another tab's holds the place
        else:
            self._parked.keep(name, place)

    def _outlook(self, name: str, place: Reservation) -> Outlook:
        router, scheduler, now = self.router, self._runtime.scheduler, monotonic()
        if place.edge == router.name:
            return outlook(scheduler, scheduler.by_name[name], now)
        return f"It will run on {place.edge}.", router.wait_at(place.edge, name, now)
