"""The listening socket of the request port, and the clock of its connections."""

import asyncio
import socket
import ssl
from collections.abc import Callable

from edge_agent.http import client
from edge_agent.http.exchange import Exchange
from slotwise.daemon.ports import BACKLOG

TICK_SECONDS = 1.0


class Server:
    def __init__(self, handle: Callable[[Exchange], None]) -> None:
        self._handle = handle
        self._clients: set[client.Client] = set()
        self._listener: asyncio.Server | None = None
        self._timer: asyncio.TimerHandle | None = None

    async def listen(self, listener: socket.socket, tls: ssl.SSLContext | None) -> None:
        self._listener = await asyncio.get_running_loop().create_server(
            lambda: client.Client(self._handle, self._clients),
            sock=listener,
            backlog=BACKLOG,
            ssl=tls,
            ssl_handshake_timeout=client.HEAD_SECONDS if tls else None,
            ssl_shutdown_timeout=client.SILENT_SECONDS if tls else None,
        )
        self._tick()

    def _tick(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(TICK_SECONDS, self._tick)
        for each in list(self._clients):
            each.tick(TICK_SECONDS)

    def stop_listening(self) -> None:
        if self._listener is not None:
            self._listener.close()

    async def close(self, patience: float, hurry: asyncio.Event) -> None:
        """Answers that are under way get this long."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + patience
        while loop.time() < deadline and not hurry.is_set():
            if not [each for each in list(self._clients) if not each.close_if_idle()]:
                break
            await asyncio.sleep(0.02)
        for each in list(self._clients):
            each.abort()
        if self._timer is not None:
            self._timer.cancel()
        await asyncio.sleep(0)  # for the transports to finish closing
