"""The beginning of a connection to a port that speaks TLS."""

import asyncio
import socket

from edge_agent.transport import mismatch
from edge_agent.transport.waiting import receive

HELLO_SECONDS = 30.0


async def peek_at_hello(own: socket.socket, spoken: str) -> bytes:
    """Its first bytes, which are left unread. Raises OSError unless they are TLS."""
    async with asyncio.timeout(HELLO_SECONDS):
        first = await receive(own, 8192, socket.MSG_PEEK)
    if (heard := mismatch.protocol_of(first)) == mismatch.TLS:
        return first
    if first:
        advice = "use TLS in the client, since `security.tls_cert` is set" * (heard == spoken)
        mismatch.tell(own.getsockname()[1], f"{spoken} over TLS", heard, advice)
    raise ConnectionError("it does not speak TLS")
