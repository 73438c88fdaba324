"""PlacementService and OperatorService.

Answers are passed around already serialised, so that one from a cache or a peer is not encoded
again.
"""

import asyncio
from contextlib import aclosing
from functools import partial
from typing import Any

import grpc

from controller.directory import UNARY_QUERIES, VIEWS, Directory, check_edge_name
from controller.errors import Context, refuse
from controller.forwarder import FORWARDED
from slotwise.errors import SlotwiseError
from slotwise.v1 import operator_pb2
from slotwise.v1 import placement_pb2 as pb


def query_handlers(directory: Directory) -> list[grpc.GenericRpcHandler]:
    fleet = directory.fleet

    async def query(method: str, request: Any, context: Context) -> bytes:
        if method in VIEWS and (edge := fleet.edges.get(request.edge)):
            return VIEWS[method](edge, request)  # the usual case, which needs no metadata
        return await directory.answer(method, request, _is_forwarded(context))

    async def watch(request: pb.WatchPlacementRequest, context: Context) -> None:
        if fleet.counts["watchers"] >= (most := fleet.settings.max_watchers):
            message = f"this controller has its {most:,} watchers (--max-watchers)"
            await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, message)
        fleet.counts["watchers"] += 1
        try:
            async with aclosing(directory.watch(request.edge, _is_forwarded(context))) as answers:
                async for answer in answers:
                    await context.write(answer)
        finally:
            fleet.counts["watchers"] -= 1

    async def forget(request: operator_pb2.ForgetEdgeRequest, _: Context) -> bytes:
        check_edge_name(request.edge)
        await asyncio.shield(fleet.forget(request.edge))
        return operator_pb2.ForgetEdgeResponse().SerializeToString()

    placement = {m: _handler(partial(query, m), getattr(pb, f"{m}Request")) for m in UNARY_QUERIES}
    streaming = grpc.unary_stream_rpc_method_handler
    placement["WatchPlacement"] = _handler(watch, pb.WatchPlacementRequest, streaming)
    operator = {"ForgetEdge": _handler(forget, operator_pb2.ForgetEdgeRequest)}
    return [
        grpc.method_handlers_generic_handler("slotwise.v1.PlacementService", placement),
        grpc.method_handlers_generic_handler("slotwise.v1.OperatorService", operator),
    ]


def _handler(work: Any, request_type: Any, kind: Any = grpc.unary_unary_rpc_method_handler) -> Any:
    """A method's handler, which turns our errors into status codes."""

    async def handle(request: Any, context: Context) -> Any:
        try:
            return await work(request, context)
        except SlotwiseError as error:
            await refuse(context, error)

    return kind(handle, request_type.FromString)


def _is_forwarded(context: Context) -> bool:
    return FORWARDED in (context.invocation_metadata() or ())
