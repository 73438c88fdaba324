"""The gRPC channel to one run of a service."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Any, cast

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

from edge_agent.endpoints.problems import Unanswered
from slotwise.config.values import Address
from slotwise.wire.channels import RECONNECTING, Options, reason_of

CHECK = "/grpc.health.v1.Health/Check"
RELAYING: Options = [
    # Otherwise a stream's window grows to megabytes, which the agent holds for a slow reader.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.max_metadata_size", 1 << 20),
    ("grpc.absolute_max_metadata_size", 1 << 20),
    ("grpc.enable_channelz", 0),
]
# There are no pings: a paused service would miss them, and most servers hang up on too many.
_OPTIONS: Options = [
    *RELAYING,
    *RECONNECTING,
    ("grpc.max_receive_message_length", -1),
    # With no policy from DNS, gRPC sends again only what the service says it has not begun, as
    # when it retires a connection.
    ("grpc.service_config_disable_resolution", 1),
]
_READY, _FAILED = grpc.ChannelConnectivity.READY, grpc.ChannelConnectivity.TRANSIENT_FAILURE
_NO_ANSWER = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED)

Metadata = Sequence[tuple[str, str | bytes]]
Stream = grpc.aio.StreamStreamCall[bytes, bytes]
Answer = Stream | grpc.aio.UnaryStreamCall[bytes, bytes]


class Channel:
    def __init__(self, address: Address, *, is_secure: bool) -> None:
        self._address = address
        self._channel = (
            grpc.aio.secure_channel(str(address), grpc.ssl_channel_credentials(), _OPTIONS)
            if is_secure
            else grpc.aio.insecure_channel(str(address), _OPTIONS)
        )

    async def connect(self) -> None:
        """Connects, or raises ConnectionError, in which case nothing has been sent."""
        try:
            while (state := self._channel.get_state(try_to_connect=True)) is not _READY:
                if state is _FAILED or state is grpc.ChannelConnectivity.SHUTDOWN:
                    raise ConnectionError(f"no gRPC server answers on port {self._address.port}")
                await self._channel.wait_for_state_change(state)
        except grpc.aio.UsageError:
            raise ConnectionError("it has been stopped") from None

    def open(self, method: str, metadata: Metadata, seconds: float | None) -> Stream:
        """Begins a call of any kind, since on the wire each is two streams of messages."""
        calling: Any = self._channel.stream_stream(method)
        return cast(Stream, calling(timeout=seconds, metadata=metadata))

    def send(self, method: str, only: bytes, metadata: Metadata, seconds: float | None) -> Answer:
        """Begins a call whose request is one message."""
        calling: Any = self._channel.unary_stream(method)
        return cast(Answer, calling(only, timeout=seconds, metadata=metadata))

    async def ask_health(self, service: str, metadata: Metadata, seconds: float) -> int:
        """The status that the standard health check gives. Raises AioRpcError."""
        calling: Any = self._channel.unary_unary(
            CHECK, HealthCheckRequest.SerializeToString, HealthCheckResponse.FromString
        )
        asked = HealthCheckRequest(service=service)
        try:
            answer = await calling(asked, metadata=metadata, timeout=seconds)
        except asyncio.CancelledError:  # which grpcio also raises if the channel is closed
            if (task := asyncio.current_task()) is None or task.cancelling():
                raise
            empty, code = grpc.aio.Metadata(), grpc.StatusCode.UNAVAILABLE
            raise grpc.aio.AioRpcError(code, empty, empty, "it has been stopped") from None
        return int(HealthCheckResponse.UNKNOWN if answer is None else answer.status)

    async def check(self, service: str, headers: Mapping[str, str], seconds: float) -> str | None:
        """Why the server is unhealthy, or None. One with no health check need only answer."""
        metadata = [(name.lower(), value) for name, value in headers.items()]
        try:
            status = await self.ask_health(service, metadata, seconds)
        except grpc.aio.AioRpcError as error:
            if service or error.code() in _NO_ANSWER:
                why = f"its gRPC health check failed: {error.code().name}: {reason_of(error)}"
                return Unanswered(why) if error.code() is grpc.StatusCode.DEADLINE_EXCEEDED else why
            return None
        if status == HealthCheckResponse.SERVING:
            return None
        words = {number: word for word, number in HealthCheckResponse.ServingStatus.items()}
        return f"its gRPC health check answered {words.get(status, status)}"

    async def close(self) -> None:
        await self._channel.close()


async def write(stream: Stream, message: bytes) -> None:
    """Sends a message on a stream. Raises BaseError if the call is over.

    The stream's own `write` would then put INTERNAL in place of the status that the service gave.
    So would an iterator of requests, and grpcio has no other public way to send. That is why
    pyproject.toml has an upper bound for it.
    """
    await stream._cython_call.send_serialized_message(message)  # type: ignore[attr-defined]
