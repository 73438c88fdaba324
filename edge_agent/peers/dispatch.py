"""Where requests enter an edge that has peers or further copies: from clients, and from peers."""

import asyncio
from collections.abc import Callable, Mapping
from functools import partial
from time import monotonic

from edge_agent.front.browsers import PASSIVE, Kind
from edge_agent.front.dispatch import Dispatcher
from edge_agent.front.routing import Route
from edge_agent.front.waiting import Outlook, Places, error_page, outlook, waiting_page
from edge_agent.http.exchange import Exchange
from edge_agent.http.headers import without
from edge_agent.http.replies import HttpError, ignore
from edge_agent.peers.binding import edge_for
from edge_agent.peers.clients import KnownClient
from edge_agent.peers.forward import Forward
from edge_agent.peers.frames import FAMILY
from edge_agent.peers.group import Group
from edge_agent.peers.reservation import Reservation
from slotwise.sharing.cluster import ReplicaView
from slotwise.sharing.routing import Routing
from slotwise.wire.updates import Listed

_TURN = b"slotwise-turn"
_LOOK_SECONDS = 0.02
_BEFORE_A_PAGE = 0.25  # long enough for a peer that runs the service to say so


class PeerDispatcher:
    def __init__(self, local: Dispatcher, group: Group) -> None:
        self._local, self._runtime = local, local.context.runtime
        self._group, self._router = group, group.router
        self._parked = Places(Reservation.abandon)

    def listings(self) -> list[Mapping[str, Listed]]:
        return [link.listings for link in self._group.links.values()]

    def all_answer(self) -> bool:
        return all(link.stream for link in self._group.peers)

    def defers(self, again: Callable[[], None], *, is_unknown: bool) -> bool:
        if not self._group.is_new(patient=is_unknown):
            return False
        asyncio.get_running_loop().call_later(_LOOK_SECONDS, again)
        return True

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
        if (turn := self._group.callers.redeem(token.decode("latin-1"), exchange)) is None:
            _turn_back(exchange, token, "the turn has lapsed, or was never granted")
            return
        head.lines, head.fields[b"host"] = without(head.lines, [_TURN]), host
        route = Route(turn.service, target)
        route.client, route.affinity = turn.client, turn.affinity
        route.hand_back = partial(_turn_back, exchange, token)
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
        name, router, now = route.service, self._router, monotonic()
        self._group.watch()
        try:
            edge = "" if route.by_model else edge_for(name, self._runtime.config, self._group.peers)
        except HttpError:
            if self.defers(partial(self._again, exchange, route, listed), is_unknown=True):
                return True
            raise
        copies = router.listed(name, now)
        if self._is_ours_alone(name, copies, edge):
            if route.kind is not PASSIVE:
                router.enter(name, now, is_bound=bool(edge))
            return False
        sticky = any(copy.spec.sticky for copy in copies)
        client = KnownClient(exchange, name, router.affinity, sticky)
        route.affinity, unattended = client.affinity, route.kind is Kind.FROM_PAGE
        routing = Routing(
            name,
            client=client.mark,
            affinity=client.affinity,
            unattended=unattended,
            may_be_many=client.may_be_many,
            bound_to=edge,
        )
        paged = listed.waiting_page and route.kind is Kind.OPENS_PAGE
        parked = self._parked.look(name) if paged else None
        if parked is not None and _stands_for(parked.routing, routing, sticky=sticky):
            place = self._parked.take(name)
        else:
            place = Reservation(self._runtime, self._group, route, routing)
            if route.kind is not PASSIVE:
                router.enter(name, now, is_bound=bool(edge))
            place.seek()
        forward = Forward(self._local, exchange, route, place, client)
        if paged:
            forward.show = partial(error_page, route.service)
            later = asyncio.get_running_loop().call_later
            later(_BEFORE_A_PAGE, self._park, exchange, route.service, listed, place)
        forward.begin()
        return True

    def _again(self, exchange: Exchange, route: Route, listed: Listed) -> None:
        """For a request that has waited to hear from peers, since the agent had just booted."""
        try:
            if not (exchange.over or self.dispatches(exchange, route, listed)):
                self._local.dispatch(exchange, route)
        except HttpError as error:
            exchange.reply(error.reply())

    def _is_ours_alone(self, name: str, copies: list[ReplicaView], bound_to: str) -> bool:
        """A peer that cannot be heard may have it too, so clients are noted for its return."""
        if (config := self._runtime.config.services.get(name)) is None:
            return False
        if bound_to and not config.max_copies:
            return True
        if len(copies) > 1 or self._router.cluster.withheld(name, monotonic()):
            return False
        return not config.is_shared or (
            self.all_answer() and not (config.sticky and self._group.peers)
        )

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
        router, scheduler, now = self._router, self._runtime.scheduler, monotonic()
        if place.edge == router.name:
            return outlook(scheduler, scheduler.by_name[name].foremost, now)
        if place.edge not in router.views:
            return "Its edge is away.", 0.0
        return f"It will run on {place.edge}.", router.wait_at(place.edge, name, now)


def _stands_for(parked: Routing, routing: Routing, *, sticky: bool) -> bool:
    """Whether a request may take over the place that a waiting page has kept."""
    return parked.bound_to == routing.bound_to and not (
        sticky and parked.affinity != routing.affinity
    )


def _turn_back(exchange: Exchange, token: bytes, why: str) -> None:
    """The edge that it entered may send it elsewhere."""
    reply = HttpError(503, "turn_lapsed", why).reply()
    exchange.reply(reply.plus(b"Slotwise-Lapsed: %b\r\n" % token))
