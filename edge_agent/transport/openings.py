"""A look at a connection's first bytes, before whoever serves it reads them."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress

from edge_agent.transport import mismatch
from edge_agent.transport.sockets import IN, NOT_YET, ready, receive

OPENING_SECONDS = 30.0
_GOODBYE_SECONDS = 60.0
_TELLING, _LOOK = 8, 8192  # bytes


async def await_first_word(own: socket.socket, spoken: str) -> bytes:
    """It stays unread, and is empty at the end. MySQL's clients wait for ours. Raises OSError."""
    with suppress(*NOT_YET):
        return own.recv(_LOOK, socket.MSG_PEEK)
    if not await ready(own, IN, mismatch.MUTE_SECONDS):
        mismatch.tell_of_mute(own.getsockname()[1], spoken)
    return await receive(own, _LOOK, socket.MSG_PEEK)


async def expect_tls(own: socket.socket, spoken: str) -> bytes:
    """Its first bytes. Raises OSError unless they are TLS."""
    if (heard := mismatch.protocol_of(first := await peek(own, spoken))) == mismatch.TLS:
        return first
    advice = "use TLS in the client, since `security.tls_cert` is set" * (heard == spoken)
    mismatch.tell(own.getsockname()[1], f"{spoken} over TLS", heard, advice)
    raise ConnectionError("it does not speak TLS")


async def serve_http(
    protocol: Callable[[], asyncio.Protocol], tls: ssl.SSLContext | None, own: socket.socket
) -> None:
    """Gives it a transport, and this protocol. Raises OSError."""
    if tls is not None:
        offers_only_h2 = mismatch.ONLY_H2.search(await expect_tls(own, mismatch.HTTP))
        heard = mismatch.GRPC if offers_only_h2 else mismatch.HTTP
    else:
        first = await peek(own, mismatch.HTTP)
        heard = mismatch.protocol_of(first) if len(first) >= _TELLING else mismatch.HTTP
    if heard != mismatch.HTTP:
        mismatch.tell(own.getsockname()[1], mismatch.HTTP, heard)
        if tls is None and heard != mismatch.OTHER:  # which may be HTTP with a mistake
            raise ConnectionError("it does not speak HTTP")
    await asyncio.get_running_loop().connect_accepted_socket(
        protocol,
        own,
        ssl=tls,
        ssl_handshake_timeout=OPENING_SECONDS if tls else None,
        ssl_shutdown_timeout=_GOODBYE_SECONDS if tls else None,
    )


async def peek(own: socket.socket, spoken: str) -> bytes:
    """Its first bytes, which stay unread. Raises OSError."""
    async with asyncio.timeout(OPENING_SECONDS):
        if first := await await_first_word(own, spoken):
            return first
    raise ConnectionError("it has left")
