"""Loads and unloads that clients ask for. They can do no more than requests could."""

import asyncio

from edge_agent.admin.orders import GroupOrders
from edge_agent.front.errors import error_for
from edge_agent.front.routing import Route
from edge_agent.http.replies import HttpError
from edge_agent.models.cards import Cards
from edge_agent.peers.group import Group
from edge_agent.peers.reservation import Reservation
from edge_agent.turns.outcomes import refusal
from edge_agent.turns.runtime import Runtime
from slotwise.sharing.routing import Routing
from slotwise.v1 import peer_pb2 as pb

_HOLD_SECONDS = 2.0


class Loading:
    def __init__(self, runtime: Runtime, group: Group, orders: GroupOrders, cards: Cards) -> None:
        self._runtime, self._group, self._orders, self._cards = runtime, group, orders, cards
        self._places: dict[str, Reservation] = {}

    def load(self, name: str) -> None:
        """It waits for a turn as a request would, and counts as none. Raises HttpError."""
        if name in self._places:
            return
        self._group.watch()
        place = Reservation(self._runtime, self._group, Route(name, b"/"), Routing(name))
        self._places[name], place.on_decided = place, lambda: self._arrive(name, place)
        place.seek()
        if name not in self._places and not place.tag:
            if place.cause is None:
                raise error_for(self._group.absences.no_peer(name))
            raise error_for(refusal(name, place.cause, place.trouble))

    def _arrive(self, name: str, place: Reservation) -> None:
        """It keeps its turn a moment, so that a client that polls sees it loaded."""
        if place.ticket is not None:
            self._cards.ask(place.ticket.request.replica)
        if place.tag:
            asyncio.get_running_loop().call_later(_HOLD_SECONDS, self._leave, name, place)
        else:
            self._leave(name, place)

    def make_way(self, name: str) -> None:
        """Gives up its load, if there is one: for a request that has its place, or an unload."""
        if name in self._places:
            self._leave(name, self._places[name])

    def _leave(self, name: str, place: Reservation) -> None:
        if self._places.get(name) is place:
            del self._places[name]
            place.withdraw()

    async def unload(self, name: str | None) -> None:
        """Wherever it is idle; or else all that are. Raises HttpError if that one has to stay."""
        for each in list(self._places) if name is None else [name]:
            self.make_way(each)
        results = await self._orders.unload(name, 0.0, pb.ORDER_KIND_UNLOAD_IDLE)
        holders = self._runtime.router.holders(name) if name else []
        for edge in (self._runtime.config.name, *(copy.view.name for copy in holders)):
            if name and edge in results and (result := results[edge]).status:
                where = f"on {edge}: " * bool(self._runtime.config.peers)
                raise HttpError(result.status, result.code, where + result.message)
