"""Tells a client of a TCP service from a port scan, a monitor, or another site's page."""

import asyncio
import socket
from collections.abc import Callable

from edge_agent.admission.admission import Admission
from edge_agent.tcp.connection import Connection, acquire
from edge_agent.transport import backlog, mismatch
from edge_agent.transport.sockets import IN, NOT_YET, keep_alive, ready
from edge_agent.transport.splice import Splice
from slotwise.config.known_servers import never_greets
from slotwise.refusals import Refusal

# One that has said nothing for so long is taken to wait for the service's greeting. While the
# service runs, a mistake starts nothing, and a real client should not be kept.
GREETING_SECONDS, _RUNNING_SECONDS = 1.0, 0.02
_LONGEST_LOOK = 16384


class TcpFront:
    def __init__(
        self, admission: Admission, splices: set[Splice], check_http: Callable[[str, bytes], None]
    ) -> None:
        """`check_http` raises Refusal for the first bytes of a page that may not call a service."""
        self._admission, self._splices, self._check_http = admission, splices, check_http

    async def serve(self, service: Callable[[], str], client: socket.socket) -> None:
        """Raises OSError."""
        admission = self._admission
        keep_alive(client)
        is_running = admission.presence(service()).is_running
        patience = _RUNNING_SECONDS if is_running else GREETING_SECONDS
        if not (is_running or await ready(client, IN, _RUNNING_SECONDS)):
            config = admission.config.services.get(service())
            if config is not None and never_greets(config):  # a browser connects ahead of need
                await ready(client, IN)
        if await _is_a_request(client, patience) and not self._turns_page_away(service(), client):
            lease = acquire(admission, service(), client)
            lease.carry(Connection(lease, client, self._splices))
        else:
            client.close()

    def _turns_page_away(self, service: str, client: socket.socket) -> bool:
        """Any site's page can send HTTP to this port, and a database cannot judge its origin."""
        try:
            first = client.recv(_LONGEST_LOOK, socket.MSG_PEEK)
            if mismatch.protocol_of(first) == mismatch.HTTP:
                self._check_http(service, first)
        except NOT_YET:
            pass
        except Refusal as error:
            mismatch.tell_once((service, error.code), f"{service}: a browser was refused: {error}")
            return True
        return False


async def _is_a_request(client: socket.socket, seconds: float) -> bool:
    if not await ready(client, IN, seconds) or client.recv(1, socket.MSG_PEEK):
        return True
    if backlog.is_still_held(client):  # it has nothing to say, but may mean to listen
        await asyncio.sleep(seconds)
    return backlog.is_still_held(client)
