"""Takes the connections of every gRPC port to one grpcio server, on a socket of its own.

grpcio's own ports could not be opened and closed at a reload, share the request port's TLS, or tell
us of a client that speaks something else.
"""

import asyncio
import secrets
import socket
import ssl
from collections.abc import Callable

import grpc

from edge_agent.endpoints.channel import RELAYING
from edge_agent.grpc.stamps import Stamper
from edge_agent.transport import mismatch
from edge_agent.transport.backlog import backlog_of
from edge_agent.transport.openings import OPENING_SECONDS, expect_tls, peek
from edge_agent.transport.sockets import keep_alive, receive, send_all, shake_hands
from edge_agent.transport.splice import Splice
from slotwise.wire.channels import CROWDED, Options

_OPTIONS: Options = [
    *RELAYING,
    *CROWDED,
    ("grpc.http2.max_ping_strikes", 0),  # a client may ping as often as it likes
]
_LAST_ANSWERS_SECONDS, _FOR_EVER = 1.0, 1e6
_NOT_HTTP = (
    b"HTTP/1.1 400 Bad Request\r\nContent-Type: text/plain\r\nConnection: close\r\n\r\n"
    b"This port speaks gRPC, which needs HTTP/2.\n"
)


class Gate:
    def __init__(
        self,
        handler: grpc.GenericRpcHandler,
        tls: ssl.SSLContext | None,
        longest_message: int,
        splices: set[Splice],
    ) -> None:
        self._handler, self._tls, self._splices = handler, tls, splices
        limit = min(longest_message, 2**31 - 1)
        self._options = [*_OPTIONS, ("grpc.max_receive_message_length", limit)]
        self._name = f"slotwise-{secrets.token_hex(16)}"
        self._server: grpc.aio.Server | None = None
        self._starting = asyncio.Lock()

    async def serve(self, service: Callable[[], str], client: socket.socket) -> None:
        """Raises OSError."""
        keep_alive(client)
        if self._tls is not None:
            await expect_tls(client, mismatch.GRPC)
            client = await shake_hands(self._tls.wrap_socket(client, True, False), OPENING_SECONDS)
        else:
            await peek(client, mismatch.GRPC)
        try:
            first, stamper = await _preface(client), Stamper(client.getpeername()[0], service)
            splice = Splice(client, await self._connect(), self._splices, edit=stamper.feed)
        except BaseException:
            client.close()
            raise
        splice.client.data_received(first)

    async def take_no_more_calls(self) -> None:
        """Tells the clients so, and cuts nothing. Cancel it, and `close`, once answers are out."""
        if self._server is not None:
            # gRPC hangs up 20 s after that, on whatever a slow client has not yet been sent.
            while any(backlog_of(each.client.transport).unsent for each in self._splices):
                await asyncio.sleep(0.1)
            await self._server.stop(_FOR_EVER)

    async def close(self) -> None:
        if self._server is not None:
            await self._server.stop(_LAST_ANSWERS_SECONDS)

    async def _connect(self) -> socket.socket:
        async with self._starting:  # an edge with no gRPC client pays for no server
            if self._server is None:
                self._server = grpc.aio.server(None, [self._handler], None, self._options)
                self._server.add_insecure_port(f"unix-abstract:{self._name}")
                await self._server.start()
        while True:
            own = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
            try:
                own.connect(f"\0{self._name}")
                return own
            except OSError as error:
                own.close()
                if not isinstance(error, BlockingIOError):  # which says that its backlog is full
                    raise
            await asyncio.sleep(0.01)


async def _preface(client: socket.socket) -> bytes:
    """The first bytes. Raises OSError unless they are those of HTTP/2."""
    first = b""
    async with asyncio.timeout(OPENING_SECONDS):
        while mismatch.PREFACE.startswith(first) and first != mismatch.PREFACE:
            if not (piece := await receive(client, 64 * 1024)):
                raise ConnectionError("it has left")
            first += piece
        if first.startswith(mismatch.PREFACE):
            return first
        mismatch.tell(client.getsockname()[1], mismatch.GRPC, heard := mismatch.protocol_of(first))
        if heard == mismatch.HTTP:
            await send_all(client, _NOT_HTTP)
    raise ConnectionError("it does not speak gRPC")
