"""Notices that PostgreSQL is running a statement, though it has spoken since its client did.

It sends a notice in the middle of a statement, which on the wire looks like the answer. Each
session's process shows in its title what it is doing, under TLS and in a container too.
"""

import re
from collections.abc import Callable, Iterable
from time import monotonic

from edge_agent.services.drivers.family import read

# As in `postgres: me notes 127.0.0.1(40312) CREATE TABLE`. A replica's feed is a subscription.
_RUNNING = re.compile(rb"postgres: (?!.*walsender ).*\(\d+\) (?!idle)[A-Za-z]")
_FRESH_SECONDS = 0.25  # so that one look serves all the connections


class Statements:
    def __init__(self, processes: Callable[[], Iterable[int]]) -> None:
        self._processes = processes
        self._stale_at, self._is_running = 0.0, False

    def is_any_running(self) -> bool:
        if monotonic() >= self._stale_at:
            titles = (read(f"/proc/{pid}/cmdline") for pid in self._processes())
            self._is_running = any(map(_RUNNING.match, titles))
            self._stale_at = monotonic() + _FRESH_SECONDS
        return self._is_running
