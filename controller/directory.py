"""Answers for any edge: from memory, from the controller that owns it, or else from the store."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress
from typing import Final

import grpc
from google.protobuf.message import Message

from controller import views
from controller.edge import Edge
from controller.errors import RefusedError, unknown_edge
from controller.fleet import Fleet
from slotwise.errors import InputError
from slotwise.limits import MAX_NAME_LENGTH
from slotwise.v1 import placement_pb2 as pb
from slotwise.wire.channels import Identity, open_channel

FORWARDED: Final = ("slotwise-forwarded", "1")
"""Marks a peer's call. It is answered from memory alone, so that no call goes round in circles."""

_PEER_SECONDS = 1.5
_RECHECK_SECONDS = 1.0
_PAGE, _LARGEST_PAGE = 100, 1000
_SERVICE = "/slotwise.v1.PlacementService/"


class Directory:
    def __init__(self, fleet: Fleet, identity: Identity) -> None:
        self.fleet = fleet
        self._tls, self._metadata = identity.tls(), (*identity.metadata, FORWARDED)
        self._channels: dict[str, grpc.aio.Channel] = {}

    async def close(self) -> None:
        for channel in self._channels.values():
            await channel.close()

    def _channel(self, peer: str) -> grpc.aio.Channel:
        if peer not in self._channels:
            self._channels[peer] = open_channel(peer, self._tls)
        return self._channels[peer]

    async def _ask(self, peer: str, method: str, request: Message) -> bytes | None:
        """None if the peer is gone or no longer holds the edge."""
        call: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes]
        call = self._channel(peer).unary_unary(_SERVICE + method)
        try:
            data = request.SerializeToString()
            return await call(data, timeout=_PEER_SECONDS, metadata=self._metadata)
        except grpc.aio.AioRpcError as error:
            code = error.code()
            if code.name in ("UNAVAILABLE", "DEADLINE_EXCEEDED", "NOT_FOUND", "CANCELLED"):
                return None
            raise RefusedError(code, f"{error.details()} (from the controller at {peer})") from None

    async def _peers(self, first: str = "", last: str | None = None) -> dict[str, str]:
        """The other controllers' edges, each with its controller's address."""
        owners = await asyncio.to_thread(self.fleet.store.owners, first, last)
        return {e: o.controller for e, o in owners.items() if o.controller != self.fleet.address}

    def _looks_further(self, forwarded: bool) -> bool:
        return self.fleet.store.shared and not forwarded

    async def answer(
        self,
        method: str,
        request: Message,
        name: str,
        view: Callable[[Edge], bytes],
        forwarded: bool,
    ) -> bytes:
        """The serialised answer to a query about one edge."""
        if edge := self.fleet.edges.get(name):
            return view(edge)
        check_edge_name(name)
        if self._looks_further(forwarded):
            peer = (await self._peers(name, name)).get(name)
            if peer and (answer := await self._ask(peer, method, request)) is not None:
                return answer
            if edge := await self.fleet.read(name):
                return view(edge)
        raise unknown_edge(name)

    async def watch(self, name: str, forwarded: bool) -> AsyncGenerator[bytes, None]:
        """Follows an edge from owner to owner. Nothing is queued for a reader that lags."""
        request = pb.WatchPlacementRequest(edge=name)
        told_absent = False
        while True:
            if edge := self.fleet.edges.get(name):
                change, told_absent = edge.next_change(), False
                yield views.placement(edge)
                await change.wait()
                continue
            check_edge_name(name)
            if not self._looks_further(forwarded):
                raise unknown_edge(name)
            if peer := (await self._peers(name, name)).get(name):
                call: grpc.aio.UnaryStreamMultiCallable[bytes, bytes]
                call = self._channel(peer).unary_stream(_SERVICE + "WatchPlacement")
                stream = call(request.SerializeToString(), metadata=self._metadata)
                try:
                    with suppress(grpc.aio.AioRpcError):
                        async for answer in stream:
                            told_absent = False
                            yield answer
                finally:
                    stream.cancel()
            if not told_absent:
                yield await self.answer("GetPlacement", request, name, views.placement, forwarded)
                told_absent = True
            await asyncio.sleep(_RECHECK_SECONDS)

    async def list_edges(
        self, request: pb.ListEdgesRequest, forwarded: bool
    ) -> pb.ListEdgesResponse:
        fleet, size, after = self.fleet, _page_size(request.page_size), request.page_token
        if len(after) > MAX_NAME_LENGTH:
            raise InputError("that is not a page token")
        names = {name for name in fleet.edges if name > after}
        remote: dict[str, pb.EdgeSummary] = {}
        if self._looks_further(forwarded):
            stored = await asyncio.to_thread(fleet.store.names, after, size + 1)
            peers = await self._peers(after, stored[-1] if len(stored) > size else None)
            for answer in await self._ask_all(set(peers.values()), "ListEdges", request):
                remote |= {
                    edge.name: edge for edge in pb.ListEdgesResponse.FromString(answer).edges
                }
            names |= {*stored, *remote}
        page = sorted(names)[:size]
        response = pb.ListEdgesResponse(next_page_token=page[-1] if len(names) > size else "")
        for name in page:
            if name in remote and name not in fleet.edges:
                response.edges.append(remote[name])
            elif edge := fleet.edges.get(name) or await fleet.read(name):
                response.edges.append(views.summary(edge, fleet.address))
        return response

    async def locate(
        self, request: pb.LocateServiceRequest, forwarded: bool
    ) -> pb.LocateServiceResponse:
        limit = _page_size(request.limit)
        if not request.service:
            raise InputError("service is required")
        found = {
            edge.name: location
            for edge in self.fleet.edges.values()
            if edge.connected and (location := views.location(edge, request.service))
        }
        if self._looks_further(forwarded):
            peers = set((await self._peers()).values())
            for answer in await self._ask_all(peers, "LocateService", request):
                found |= {
                    at.edge: at for at in pb.LocateServiceResponse.FromString(answer).locations
                }
        best = sorted(found.values(), key=views.location_order)
        return pb.LocateServiceResponse(locations=best[:limit])

    async def _ask_all(self, peers: set[str], method: str, request: Message) -> list[bytes]:
        answers = await asyncio.gather(*(self._ask(peer, method, request) for peer in peers))
        return [answer for answer in answers if answer is not None]


def check_edge_name(name: str) -> None:
    if not 0 < len(name) <= MAX_NAME_LENGTH:
        raise InputError(f"edge is required, and has {MAX_NAME_LENGTH} characters at most")


def _page_size(asked: int) -> int:
    if asked < 0:
        raise InputError("a page size or limit cannot be negative")
    return min(asked or _PAGE, _LARGEST_PAGE)
