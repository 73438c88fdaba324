"""Accepts connections, for a front that must look at each before it is given a transport."""

import asyncio
import logging
import socket
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from edge_agent.transport.shortage import is_shortage

log = logging.getLogger(__name__)

Serve = Callable[[socket.socket], Coroutine[Any, Any, None]]
"""It passes the socket on, or closes it. If it raises OSError or is cancelled, that is done."""

_AT_ONCE, _RETRY_SECONDS = 64, 0.1


class Listener:
    def __init__(self, listening: socket.socket, serve: Serve) -> None:
        self._socket, self._serve = listening, serve
        self._loop = asyncio.get_running_loop()
        self._tasks: set[asyncio.Task[None]] = set()
        self._retry: asyncio.TimerHandle | None = None
        listening.setblocking(False)
        self._listen()

    def close(self) -> None:
        """Connections that have been passed on stay open."""
        if self._retry is not None:
            self._retry.cancel()
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()
        for task in self._tasks:
            task.cancel()

    def _listen(self) -> None:
        self._loop.add_reader(self._socket.fileno(), self._accept)

    def _accept(self) -> None:
        for _ in range(_AT_ONCE):
            try:
                own, _ = self._socket.accept()
            except OSError as error:
                if is_shortage(error):
                    self._loop.remove_reader(self._socket.fileno())
                    self._retry = self._loop.call_later(_RETRY_SECONDS, self._listen)
                return
            own.setblocking(False)
            self._tasks.add(task := self._loop.create_task(self._serve(own)))
            task.add_done_callback(partial(self._on_done, own))

    def _on_done(self, own: socket.socket, task: asyncio.Task[None]) -> None:
        self._tasks.remove(task)
        error = None if task.cancelled() else task.exception()
        if task.cancelled() or error is not None:
            own.close()
        if error is not None and not isinstance(error, OSError):
            log.error("a connection failed", exc_info=error)
