"""PlacementService and OperatorService.

Answers are passed around already serialised, so that one from a cache or a peer is not encoded
again.
"""

from collections.abc import Awaitable, Callable
from contextlib import aclosing
from typing import Any, Final

import grpc

from controller import views
from controller.directory import Directory, check_edge_name
from controller.edge import Edge
from controller.forwarder import FORWARDED
from controller.rpc.status import Context, refuse
from slotwise.errors import SlotwiseError
from slotwise.v1 import operator_pb2
from slotwise.v1 import placement_pb2 as pb

_VIEWS: Final[dict[str, Callable[[Edge, Any], bytes]]] = {
    "GetPlacement": lambda edge, _: views.placement(edge),
    "GetEstimates": lambda edge, _: views.estimates(edge).SerializeToString(),
    "GetIndexTable": lambda edge, asked: views.index_table(edge, asked.service).SerializeToString(),
    "GetHistory": lambda edge, asked: views.history(
        edge, decisions_only=asked.decisions_only
    ).SerializeToString(),
}
UNARY_QUERIES: Final = (*_VIEWS, "ListEdges", "LocateService")


class Queries:
    def __init__(self, directory: Directory) -> None:
        self._directory, self._fleet = directory, directory.fleet
        self.watchers = 0

    async def answer(self, method: str, request: Any, *, forwarded: bool = False) -> bytes:
        """The serialised answer to any of UNARY_QUERIES."""
        directory = self._directory
        if method == "ListEdges":
            return (await directory.list_edges(request, forwarded)).SerializeToString()
        if method == "LocateService":
            return (await directory.locate(request, forwarded)).SerializeToString()
        view = _VIEWS[method]
        return await directory.answer(
            method, request, request.edge, lambda edge: view(edge, request), forwarded
        )

    def handlers(self) -> list[grpc.GenericRpcHandler]:
        placement: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            method: grpc.unary_unary_rpc_method_handler(
                self._unary(method), getattr(pb, f"{method}Request").FromString
            )
            for method in UNARY_QUERIES
        }
        placement["WatchPlacement"] = grpc.unary_stream_rpc_method_handler(
            self._watch, pb.WatchPlacementRequest.FromString
        )
        forget: grpc.RpcMethodHandler[Any, Any] = grpc.unary_unary_rpc_method_handler(
            self._forget, operator_pb2.ForgetEdgeRequest.FromString
        )
        return [
            grpc.method_handlers_generic_handler("slotwise.v1.PlacementService", placement),
            grpc.method_handlers_generic_handler(
                "slotwise.v1.OperatorService", {"ForgetEdge": forget}
            ),
        ]

    def _unary(self, method: str) -> Callable[[Any, Context], Awaitable[bytes]]:
        view, edges = _VIEWS.get(method), self._fleet.edges

        async def handle(request: Any, context: Context) -> bytes:
            try:
                if view and (edge := edges.get(request.edge)):
                    return view(edge, request)
                return await self.answer(method, request, forwarded=_is_forwarded(context))
            except SlotwiseError as error:
                await refuse(context, error)

        return handle

    async def _watch(self, request: pb.WatchPlacementRequest, context: Context) -> None:
        if self.watchers >= (most := self._fleet.settings.max_watchers):
            message = f"this controller has its {most:,} watchers (--max-watchers)"
            await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, message)
        self.watchers += 1
        try:
            answers = self._directory.watch(request.edge, _is_forwarded(context))
            async with aclosing(answers):
                async for answer in answers:
                    await context.write(answer)
        except SlotwiseError as error:
            await refuse(context, error)
        finally:
            self.watchers -= 1

    async def _forget(self, request: operator_pb2.ForgetEdgeRequest, context: Context) -> bytes:
        try:
            check_edge_name(request.edge)
            await self._fleet.forget(request.edge)
        except SlotwiseError as error:
            await refuse(context, error)
        return operator_pb2.ForgetEdgeResponse().SerializeToString()


def _is_forwarded(context: Context) -> bool:
    return FORWARDED in (context.invocation_metadata() or ())
