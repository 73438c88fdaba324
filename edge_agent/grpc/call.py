"""A client's call, the relay of its messages to a service and back, and its status."""

import asyncio
import re
from contextlib import suppress
from typing import Any, NamedTuple, cast

import grpc
from grpc import StatusCode

from edge_agent.admission.carrier import Client
from edge_agent.admission.guards import is_forwarding_header
from edge_agent.admission.identity import ID_HEADER, known_client, session_in
from edge_agent.admission.lease import Lease
from edge_agent.endpoints.channel import Answer, Channel, Metadata, Stream, write
from edge_agent.grpc import stamps
from edge_agent.http.forwarding import replaced_by
from edge_agent.transport.conversation import Conversation
from slotwise.clients.keys import UNNAMED
from slotwise.config.service import ServiceConfig
from slotwise.refusals import Refusal

Context = grpc.aio.ServicerContext[bytes, bytes]

_COMPRESSIONS = {"gzip": grpc.Compression.Gzip, "deflate": grpc.Compression.Deflate}
_FORWARDED_FOR = "x-forwarded-for"
_ID = ID_HEADER.decode()
_MARKS = (_FORWARDED_FOR, "authorization", "x-api-key", "user-agent")
_NAME = re.compile(r"[0-9a-z_.-]+")
_IN_HTTP = {
    StatusCode.OK: 200,
    StatusCode.INVALID_ARGUMENT: 400,
    StatusCode.FAILED_PRECONDITION: 400,
    StatusCode.OUT_OF_RANGE: 400,
    StatusCode.UNAUTHENTICATED: 401,
    StatusCode.PERMISSION_DENIED: 403,
    StatusCode.NOT_FOUND: 404,
    StatusCode.UNIMPLEMENTED: 404,  # not 501, since clients try methods that they can do without
    StatusCode.ALREADY_EXISTS: 409,
    StatusCode.ABORTED: 409,
    StatusCode.RESOURCE_EXHAUSTED: 429,
    StatusCode.CANCELLED: 499,
    StatusCode.UNAVAILABLE: 503,
    StatusCode.DEADLINE_EXCEEDED: 504,
}
_OF_REFUSALS = {
    "invalid_api_key": StatusCode.UNAUTHENTICATED,
    "not_allowed": StatusCode.PERMISSION_DENIED,
    "cancelled": StatusCode.CANCELLED,
    "model_not_found": StatusCode.NOT_FOUND,
    "not_found": StatusCode.UNIMPLEMENTED,
    "wrong_protocol": StatusCode.UNIMPLEMENTED,
    "bad_request": StatusCode.INVALID_ARGUMENT,
    "queue_full": StatusCode.RESOURCE_EXHAUSTED,
    "edge_overloaded": StatusCode.RESOURCE_EXHAUSTED,
    "queue_timeout": StatusCode.DEADLINE_EXCEEDED,
    "start_timeout": StatusCode.DEADLINE_EXCEEDED,
}


class Status(NamedTuple):
    """How a call ends. The counts and the access log have that in HTTP's numbers."""

    code: StatusCode
    details: str = ""
    trailers: Metadata = ()

    @property
    def in_http(self) -> int:
        return _IN_HTTP.get(self.code, 500)


OK = Status(StatusCode.OK)


def refusing(refusal: Refusal) -> Status:
    """The agent's own refusal, which a trailer tells from a service's."""
    status = _OF_REFUSALS.get(refusal.code, StatusCode.UNAVAILABLE)
    return Status(status, str(refusal), (("slotwise-error", refusal.code),))


class Call:
    def __init__(self, method: str, context: Context) -> None:
        """Make it in the task of the call's handler, which grpcio cancels when the call is."""
        self.method, self._context, self._handler = method, context, asyncio.current_task()
        self._metadata = cast(Metadata, context.invocation_metadata())
        self.headers: dict[str, Any] = dict(self._metadata)  # the last of each, so our own stamp
        self.stamp = stamps.read(self.headers.get(stamps.HEADER, "[]"))
        self.withheld = {stamps.HEADER, _FORWARDED_FOR, _ID}
        """The headers that are not for the service as they came."""
        self.id, self.key, self.lacks_key = self.headers.get(_ID, ""), UNNAMED, False
        """As in HTTP's `Exchange`, once the front has checked them."""
        self.only: bytes | None = None
        """If it is set, this is all that `relay` passes on."""
        self.kept: list[bytes] | None = None
        """If it is set, `relay` puts the service's messages here, and tells the client nothing."""
        self.has_sent_all = self.is_answered = False
        self.is_writing = False
        """A message is waiting for the client to take it."""
        if compression := _COMPRESSIONS.get(self.stamp.encoding):
            context.set_compression(compression)

    def drop_forwarding_headers(self) -> None:
        """For a client that is not trusted to say whom it forwards a call for."""
        self._metadata = [pair for pair in self._metadata if not is_forwarding_header(pair[0])]
        self.headers = dict(self._metadata)

    @property
    def client(self) -> Client:
        marks = [self.headers.get(name, "").encode() for name in _MARKS]
        marks.append(session_in(lambda name: self.headers.get(name.decode(), "").encode()))
        return known_client(self.stamp.address.encode(), *marks)

    def metadata_for(self, service: ServiceConfig) -> Metadata:
        hops = [str(value) for name, value in self._metadata if name == _FORWARDED_FOR]
        withheld = self.withheld
        if service.headers:
            withheld = withheld | replaced_by(service.headers)
        kept = [pair for pair in self._metadata if pair[0] not in withheld]
        kept += [(name.lower(), value) for name, value in service.headers.items() if value]
        return (*kept, (_ID, self.id), (_FORWARDED_FOR, ", ".join([*hops, self.stamp.address])))

    def check_metadata(self) -> None:
        """grpcio takes headers that it will not send on. Raises Refusal."""
        for name, value in self._metadata:
            is_legal = isinstance(value, bytes) or (value.isascii() and value.isprintable())
            if not (is_legal and _NAME.fullmatch(name)):
                why = "gRPC allows only plain ASCII, unless the name ends in -bin"
                raise Refusal("bad_request", f"its header {name[:100]!a} is illegal: {why}")

    @property
    def is_overdue(self) -> bool:
        """Its deadline has passed, or all but."""
        return (left := self._context.time_remaining()) is not None and left < 0.05

    async def read(self) -> bytes | None:
        """None once the client has sent all."""
        if self.has_sent_all:
            return None
        read: object = await self._context.read()
        if isinstance(read, bytes):
            self.has_sent_all = self.stamp.is_single
            return read
        # A call that is cancelled reads as whole for a moment, and a service must not take it so.
        await self._context.read()
        if self._handler is not None and self._handler.cancelling():
            raise asyncio.CancelledError
        self.has_sent_all = True
        return None

    async def write(self, message: bytes) -> None:
        self.is_answered = self.is_writing = True
        await self._context.write(message)
        self.is_writing = False

    def end(self, status: Status) -> None:
        """It is sent when the handler returns."""
        self._context.set_code(status.code)
        self._context.set_details(status.details)
        self._context.set_trailing_metadata((*status.trailers, (_ID, self.id)))

    async def relay(
        self, channel: Channel, config: ServiceConfig, talk: Conversation, lease: Lease
    ) -> Status:
        """Returns the service's status. Raises ConnectionError if nothing has been sent to it."""
        metadata, is_first = self.metadata_for(config), True
        if self.stamp.is_single and self.only is None:
            self.only = await self.read()
        await channel.connect()
        lease.reached()
        stream: Answer
        seconds, sending = self._context.time_remaining(), None
        if self.only is not None:
            talk.hear_client()
            stream = channel.send(self.method, self.only, metadata, seconds)
        else:
            stream = both = channel.open(self.method, metadata, seconds)
            sending = asyncio.create_task(self._send(both, talk))
        try:
            headers = tuple(await stream.initial_metadata())
            is_awaited = headers or not (self.has_sent_all or stream.done())
            if is_awaited and self.kept is None:  # otherwise they go with what comes next
                await self._context.send_initial_metadata(headers)
            with suppress(grpc.aio.AioRpcError):
                while isinstance(message := await stream.read(), bytes):
                    talk.hear_service()
                    if is_first:
                        is_first = False
                        lease.answered(well=True)
                    if self.kept is None:
                        await self.write(message)
                    else:
                        self.kept.append(message)
            trailers = tuple(await stream.trailing_metadata())
            return Status(await stream.code(), await stream.details(), trailers)
        finally:
            stream.cancel()
            if sending is not None:
                sending.cancel()

    async def _send(self, stream: Stream, talk: Conversation) -> None:
        with suppress(grpc.aio.BaseError, grpc.aio.AioRpcError):  # its status will say why
            await stream.wait_for_connection()
            while (message := await self.read()) is not None:
                talk.hear_client()
                await write(stream, message)
            if not self.is_answered:  # its half close may be what the service waits for
                talk.hear_client()
            await stream.done_writing()
