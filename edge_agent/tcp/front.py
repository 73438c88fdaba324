"""Tells a client of a TCP service from a port scan or a monitor, which connect and leave."""

import asyncio
import socket
from collections.abc import Callable

from edge_agent.tcp.connection import Connection, submit
from edge_agent.transport import backlog
from edge_agent.transport.sockets import IN, keep_alive
from edge_agent.transport.splice import Splice
from edge_agent.transport.waiting import ready
from edge_agent.turns.runtime import Runtime
from slotwise.scheduling.phases import RUNNING

# One that has said nothing for so long is taken to wait for the service's greeting. While the
# service runs, a mistake starts nothing, and a real client should not be kept.
GREETING_SECONDS, _RUNNING_SECONDS = 1.0, 0.02


async def serve(
    runtime: Runtime, splices: set[Splice], service: Callable[[], str], client: socket.socket
) -> None:
    """Raises OSError."""
    is_running = runtime.scheduler.by_name[service()].phase is RUNNING
    if await _is_a_request(client, _RUNNING_SECONDS if is_running else GREETING_SECONDS):
        keep_alive(client)
        Connection(runtime, submit(runtime, service(), client), client, splices).turn.begin()
    else:
        client.close()


async def _is_a_request(client: socket.socket, seconds: float) -> bool:
    if not await ready(client, IN, seconds) or client.recv(1, socket.MSG_PEEK):
        return True
    if backlog.is_still_held(client):  # it has nothing to say, but may mean to listen
        await asyncio.sleep(seconds)
    return backlog.is_still_held(client)
