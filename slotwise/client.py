"""A small typed client for a controller."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self, TypeVar

import grpc

from slotwise.config.values import parse_address
from slotwise.errors import InputError, SlotwiseError
from slotwise.v1 import operator_pb2, operator_pb2_grpc, placement_pb2_grpc
from slotwise.v1 import placement_pb2 as pb
from slotwise.wire.channels import CLIENT_OPTIONS, Identity

_Response = TypeVar("_Response")


class Client:
    """Blocking queries, which return the messages of `slotwise.v1`.

    An unknown edge or a bad argument raises InputError, and any other failure SlotwiseError. Their
    `__cause__` is the grpc.RpcError. With `ca` the client speaks TLS; `cert` and `key` add its own
    certificate.
    """

    def __init__(
        self,
        address: str = "127.0.0.1:7070",
        *,
        token: str | None = None,
        ca: str | Path | None = None,
        cert: str | Path | None = None,
        key: str | Path | None = None,
        timeout: float = 10.0,
    ) -> None:
        self._address = str(parse_address(address))
        identity = Identity(token, *(Path(path) if path else None for path in (ca, cert, key)))
        if (tls := identity.tls()) is None:
            self._channel = grpc.insecure_channel(self._address, CLIENT_OPTIONS)
        else:
            self._channel = grpc.secure_channel(self._address, tls, CLIENT_OPTIONS)
        self._stub = placement_pb2_grpc.PlacementServiceStub(self._channel)
        self._metadata, self._timeout = identity.metadata, timeout

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._channel.close()

    def get_placement(self, edge: str) -> pb.GetPlacementResponse:
        return self._call(self._stub.GetPlacement, pb.GetPlacementRequest(edge=edge))

    def watch_placement(self, edge: str) -> Iterator[pb.WatchPlacementResponse]:
        """The placement now and after each change, until the caller stops reading."""
        request = pb.WatchPlacementRequest(edge=edge)
        stream = self._stub.WatchPlacement(request, metadata=self._metadata)
        try:
            yield from stream
        except grpc.RpcError as error:
            raise self._explain(error) from error
        finally:
            stream.cancel()

    def list_edges(self) -> Iterator[pb.EdgeSummary]:
        """Every edge, in order of name."""
        request = pb.ListEdgesRequest(page_size=500)
        while True:
            page = self._call(self._stub.ListEdges, request)
            yield from page.edges
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def locate_service(
        self, service: str, limit: int = 100, *, include_cold: bool = False
    ) -> list[pb.Location]:
        """The edges that host a service, best first.

        With `include_cold`, also those that could start it. A name that no edge lists then raises.
        """
        request = pb.LocateServiceRequest(service=service, limit=limit, include_cold=include_cold)
        answer = self._call(self._stub.LocateService, request)
        if include_cold and not answer.known:
            if answer.trouble:
                raise SlotwiseError(f"not every edge could be asked: {answer.trouble}")
            raise InputError(f"no edge has a service called {service[:200]!r}")
        return list(answer.locations)

    def get_index_table(self, edge: str, service: str = "") -> pb.GetIndexTableResponse:
        request = pb.GetIndexTableRequest(edge=edge, service=service)
        return self._call(self._stub.GetIndexTable, request)

    def get_estimates(self, edge: str) -> pb.GetEstimatesResponse:
        return self._call(self._stub.GetEstimates, pb.GetEstimatesRequest(edge=edge))

    def get_history(self, edge: str, *, decisions_only: bool = False) -> pb.GetHistoryResponse:
        request = pb.GetHistoryRequest(edge=edge, decisions_only=decisions_only)
        return self._call(self._stub.GetHistory, request)

    def forget_edge(self, edge: str) -> None:
        """Deletes all that is known of a retired edge. It needs the operator's token."""
        stub = operator_pb2_grpc.OperatorServiceStub(self._channel)
        self._call(stub.ForgetEdge, operator_pb2.ForgetEdgeRequest(edge=edge))

    def _call(self, method: Callable[..., _Response], request: object) -> _Response:
        try:
            return method(request, timeout=self._timeout, metadata=self._metadata)
        except grpc.RpcError as error:
            raise self._explain(error) from error

    def _explain(self, error: grpc.RpcError) -> SlotwiseError:
        code, details = error.code(), " ".join((error.details() or "").split())
        if code in (grpc.StatusCode.NOT_FOUND, grpc.StatusCode.INVALID_ARGUMENT):
            return InputError(details)
        if code in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
            cause = details.rpartition("last error: ")[2]
            if "etcd" in cause:
                return SlotwiseError(f"the controller at {self._address} has no store: {cause}")
            return SlotwiseError(f"cannot reach the controller at {self._address}: {cause}")
        return SlotwiseError(f"the controller at {self._address} refused: {details}")
