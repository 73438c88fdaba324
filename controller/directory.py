"""Answers for any edge: from memory, from the controller that owns it, or else from the store."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from typing import Any, Final

from google.protobuf.message import Message

from controller import views
from controller.checkpoint import UnreadableError
from controller.edge import Edge
from controller.errors import unknown_edge
from controller.fleet import Fleet
from controller.forwarder import Forwarder
from controller.locations import best_first, locate
from slotwise.errors import InputError
from slotwise.limits import MAX_NAME_LENGTH
from slotwise.v1 import placement_pb2 as pb

_RECHECK_SECONDS = 1.0
_PAGE, _LARGEST_PAGE = 100, 1000

VIEWS: Final[dict[str, Callable[[Edge, Any], bytes]]] = {
    "GetPlacement": lambda edge, _: views.placement(edge),
    "GetEstimates": lambda edge, _: views.estimates(edge).SerializeToString(),
    "GetIndexTable": lambda edge, asked: views.index_table(edge, asked.service).SerializeToString(),
    "GetHistory": lambda edge, asked: views.history(edge, asked.decisions_only).SerializeToString(),
}
"""The queries about one edge."""
UNARY_QUERIES: Final = (*VIEWS, "ListEdges", "LocateService")


class Directory:
    def __init__(self, fleet: Fleet, forwarder: Forwarder) -> None:
        self.fleet, self._forwarder = fleet, forwarder

    async def _owners(self, first: str = "", last: str | None = None) -> dict[str, str]:
        """The other controllers' edges, each with its controller's address."""
        store = self.fleet.store
        owners = await asyncio.to_thread(store.owners, first, last)
        return {
            edge: owner.controller
            for edge, owner in owners.items()
            if owner.controller != self.fleet.address or not store.has_claimed(edge)
        }

    async def _stored(self, name: str, owner: str | None, failure: str) -> Edge | None:
        """An edge from its checkpoint. `failure` is why its owner, if any, did not answer."""
        edge = await self.fleet.read(name)
        if edge and owner and (await self._owners(name, name)).get(name) == owner:
            if not failure:
                failure = (
                    f"the controller that advertises {owner} holds edge {name!r}, but the one at "
                    "that address does not; unless it has just restarted, check its --advertise"
                )
                self.fleet.errors.note("peer", f"{owner} is another", failure)
            edge.connected, edge.last_error = True, f"{failure}; this is from the last checkpoint"
        return edge

    def _looks_further(self, forwarded: bool) -> bool:
        return self.fleet.store.shared and not forwarded

    async def answer(self, method: str, request: Any, forwarded: bool = False) -> bytes:
        """The serialised answer to any of UNARY_QUERIES."""
        if method not in VIEWS:
            across_edges = self._list_edges if method == "ListEdges" else self._locate
            return (await across_edges(request, forwarded)).SerializeToString()
        name, view = request.edge, VIEWS[method]
        if edge := self.fleet.edges.get(name):
            return view(edge, request)
        check_edge_name(name)
        if self._looks_further(forwarded):
            owner, failure = (await self._owners(name, name)).get(name), ""
            if owner is not None:
                answer, failure = await self._forwarder.ask(owner, method, request)
                if answer is not None:
                    return answer
            if edge := await self._stored(name, owner, failure):
                return view(edge, request)
        raise unknown_edge(name)

    async def watch(self, name: str, forwarded: bool) -> AsyncGenerator[bytes, None]:
        """Follows an edge from owner to owner. Nothing is queued for a reader that lags."""
        request = pb.WatchPlacementRequest(edge=name)
        told: list[str | None] = []  # the owner, if the last answer came from the store
        while True:
            if edge := self.fleet.edges.get(name):
                change, told = edge.next_change, []
                yield views.placement(edge)
                await change.wait()
                continue
            check_edge_name(name)
            if not self._looks_further(forwarded):
                raise unknown_edge(name)
            if owner := (await self._owners(name, name)).get(name):
                async with aclosing(self._forwarder.watch(owner, request)) as answers:
                    async for answer in answers:
                        told = []
                        yield answer
            if told != [owner]:
                yield await self.answer("GetPlacement", request, forwarded)
                told = [owner]
            await asyncio.sleep(_RECHECK_SECONDS)

    async def _list_edges(self, request: pb.ListEdgesRequest, forwarded: bool) -> Message:
        fleet, size, after = self.fleet, _page_size(request.page_size), request.page_token
        if len(after) > MAX_NAME_LENGTH:
            raise InputError("that is not a page token")
        names = {name for name in fleet.edges if name > after}
        remote: dict[str, pb.EdgeSummary] = {}
        owners: dict[str, str] = {}
        errors: dict[str, str] = {}
        if self._looks_further(forwarded):
            stored = await asyncio.to_thread(fleet.store.names, after, size + 1)
            owners = await self._owners(after, stored[-1] if len(stored) > size else None)
            others = {*owners.values()}
            answers, errors = await self._forwarder.ask_all(others, "ListEdges", request)
            for answer in answers:
                remote |= {e.name: e for e in pb.ListEdgesResponse.FromString(answer).edges}
            names |= {*stored, *remote}
        page = sorted(names)[:size]
        response = pb.ListEdgesResponse(next_page_token=page[-1] if len(names) > size else "")
        for name in page:
            owner = owners.get(name)
            if edge := fleet.edges.get(name):
                response.edges.append(views.summary(edge, fleet.address))
            elif name in remote:
                response.edges.append(remote[name])
            else:
                try:
                    if edge := await self._stored(name, owner, errors.get(owner or "", "")):
                        response.edges.append(views.summary(edge, owner or ""))
                except UnreadableError as error:
                    response.edges.add(name=name, trouble=str(error))
        return response

    async def _locate(self, request: pb.LocateServiceRequest, forwarded: bool) -> Message:
        limit = _page_size(request.limit)
        if not request.service:
            raise InputError("service is required")
        listing = [edge for edge in self.fleet.edges.values() if request.service in edge.positions]
        own = locate(listing, request.service, include_cold=request.include_cold)
        found, is_known = {location.edge: location for location in own}, bool(listing)
        errors: dict[str, str] = {}
        if self._looks_further(forwarded):
            owners = {*(await self._owners()).values()}
            answers, errors = await self._forwarder.ask_all(owners, "LocateService", request)
            if (here := self.fleet.address) in owners:
                errors[here] = f"some edges are held by another controller that advertises {here}"
            for theirs in map(pb.LocateServiceResponse.FromString, answers):
                found |= {location.edge: location for location in theirs.locations}
                is_known |= theirs.known
        best = best_first(found.values(), by_wait=request.include_cold)[:limit]
        return pb.LocateServiceResponse(
            locations=best, trouble="; ".join(errors.values()), known=is_known
        )


def check_edge_name(name: str) -> None:
    if not 0 < len(name) <= MAX_NAME_LENGTH:
        raise InputError(f"edge is required, and has {MAX_NAME_LENGTH} characters at most")


def _page_size(asked: int) -> int:
    if asked < 0:
        raise InputError("a page size or limit cannot be negative")
    return min(asked or _PAGE, _LARGEST_PAGE)
