"""Tells a client of a TCP service from a port scan, a monitor, or another site's page."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import closing

from edge_agent.front.browsers import is_browser
from edge_agent.http.messages import RequestHead
from edge_agent.http.readers import RequestReader
from edge_agent.http.replies import HttpError
from edge_agent.tcp.connection import Connection, submit
from edge_agent.transport import backlog, mismatch
from edge_agent.transport.sockets import IN, NOT_YET, keep_alive
from edge_agent.transport.splice import Splice
from edge_agent.transport.waiting import ready
from edge_agent.turns.runtime import Runtime
from slotwise.config.known_servers import never_greets
from slotwise.scheduling.phases import RUNNING

# One that has said nothing for so long is taken to wait for the service's greeting. While the
# service runs, a mistake starts nothing, and a real client should not be kept.
GREETING_SECONDS, _RUNNING_SECONDS = 1.0, 0.02
_LONGEST_LOOK = 16384


class TcpFront:
    def __init__(
        self, runtime: Runtime, splices: set[Splice], check_page: Callable[[RequestHead, str], None]
    ) -> None:
        """`check_page` raises HttpError for a browser's request that may not reach a service."""
        self._runtime, self._splices, self._check_page = runtime, splices, check_page

    async def serve(self, service: Callable[[], str], client: socket.socket) -> None:
        """Raises OSError."""
        runtime = self._runtime
        keep_alive(client)
        is_running = runtime.scheduler.by_name[service()].first.phase is RUNNING
        patience = _RUNNING_SECONDS if is_running else GREETING_SECONDS
        if not (is_running or await ready(client, IN, _RUNNING_SECONDS)):
            config = runtime.config.services.get(service())
            if config is not None and never_greets(config):  # a browser connects ahead of need
                await ready(client, IN)
        if await _is_a_request(client, patience) and not self._turns_page_away(service(), client):
            ticket = submit(runtime, service(), client)
            Connection(runtime, ticket, client, self._splices).turn.begin()
        else:
            client.close()

    def _turns_page_away(self, service: str, client: socket.socket) -> bool:
        """Any site's page can send HTTP to this port, and a database cannot judge its origin."""
        try:
            first = client.recv(_LONGEST_LOOK, socket.MSG_PEEK)
        except NOT_YET:
            return False
        if mismatch.protocol_of(first) != mismatch.HTTP:
            return False
        with closing(RequestReader()) as reader:
            head = next(iter(reader.feed(first)), None)
        try:
            if isinstance(head, RequestHead) and is_browser(head):
                self._check_page(head, service)
        except HttpError as error:
            mismatch.tell_once((service, error.code), f"{service}: a browser was refused: {error}")
            return True
        return False


async def _is_a_request(client: socket.socket, seconds: float) -> bool:
    if not await ready(client, IN, seconds) or client.recv(1, socket.MSG_PEEK):
        return True
    if backlog.is_still_held(client):  # it has nothing to say, but may mean to listen
        await asyncio.sleep(seconds)
    return backlog.is_still_held(client)
