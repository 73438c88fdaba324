"""The request port, and the clock of every HTTP client's connection."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from functools import partial

from edge_agent.http import client
from edge_agent.http.exchange import Exchange
from edge_agent.transport.listener import Listener
from edge_agent.transport.openings import serve_http
from slotwise.daemon.ports import BACKLOG

TICK_SECONDS = 1.0


class Server:
    def __init__(self, handle: Callable[[Exchange], None], tls: ssl.SSLContext | None) -> None:
        self._handle, self._tls = handle, tls
        self._clients: set[client.Client] = set()
        self._listener: asyncio.Server | Listener | None = None
        self._timer: asyncio.TimerHandle | None = None

    async def listen(self, listening: socket.socket) -> None:
        if self._tls is not None:
            self._listener = Listener(listening, partial(self.adopt, self._handle))
        else:  # the loop accepts faster than we do
            self._listener = await asyncio.get_running_loop().create_server(
                partial(client.Client, self._handle, self._clients), sock=listening, backlog=BACKLOG
            )
        self._tick()

    async def adopt(self, handle: Callable[[Exchange], None], own: socket.socket) -> None:
        """A connection that was accepted on any port. Raises OSError."""
        await serve_http(partial(client.Client, handle, self._clients), self._tls, own)

    def _tick(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(TICK_SECONDS, self._tick)
        for each in list(self._clients):
            each.tick(TICK_SECONDS)

    def stop_listening(self) -> None:
        if self._listener is not None:
            self._listener.close()

    async def close(self, patience: float, hurry: asyncio.Event, *, cuts_work: bool) -> None:
        """Answers that are under way get this long. Work gets longer, unless it `cuts_work`."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + patience
        while not hurry.is_set():
            busy = [each for each in list(self._clients) if not each.close_if_idle()]
            if loop.time() > deadline:
                busy = [each for each in busy if not cuts_work and each.is_work()]
            if not busy:
                break
            await asyncio.sleep(0.02)
        for each in list(self._clients):
            each.abort()
        if self._timer is not None:
            self._timer.cancel()
        await asyncio.sleep(0)  # for the transports to finish closing
