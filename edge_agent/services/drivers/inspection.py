"""What a service's processes show in /proc that its connections do not."""

import re
import signal
from collections.abc import Callable, Iterable
from time import monotonic

from edge_agent.services.drivers.family import read

_CRASHES = (signal.SIGKILL, signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGILL)
_EXIT_CODE_AT = 52 - 3  # field 52 of /proc/PID/stat, counted from the state; see proc_pid_stat(5)
_RECENT_SECONDS = 0.05  # the answers that end this soon after a death may all have been its own
# As in `postgres: me notes 127.0.0.1(40312) CREATE TABLE`. A replica's feed is a subscription.
_RUNNING = re.compile(rb"postgres: (?!.*walsender ).*\(\d+\) (?!idle)[A-Za-z]")
_FRESH_SECONDS = 0.25  # so that one look serves all the connections


class Workers:
    """Notices that one of a service's workers has been killed, though the service lives on.

    An HTTP answer with neither a length nor chunks ends at the close, so on the wire a worker's
    death looks like its end. The kernel keeps a dead process's signal until its parent asks for it.
    """

    def __init__(self) -> None:
        self._found_dead_at: dict[int, float] = {}

    def recent_death(self, processes: Iterable[int]) -> str | None:
        """Says how one of these processes has just been killed, if one has."""
        now, killed = monotonic(), {pid: number for pid in processes if (number := _killed_by(pid))}
        self._found_dead_at = {pid: self._found_dead_at.get(pid, now) for pid in killed}
        for pid, found_at in self._found_dead_at.items():
            if now < found_at + _RECENT_SECONDS:
                return f"one of its workers was killed by signal {killed[pid]}"
        return None


def _killed_by(pid: int) -> int:
    fields = read(f"/proc/{pid}/stat").rpartition(b")")[2].split()
    number = int(fields[_EXIT_CODE_AT]) & 0x7F if len(fields) > _EXIT_CODE_AT else 0
    return number if number in _CRASHES else 0


class Statements:
    """Notices that PostgreSQL is running a statement, though it has spoken since its client did.

    It sends a notice in the middle of a statement, which on the wire looks like the answer. Each
    session's process shows in its title what it is doing, under TLS and in a container too.
    """

    def __init__(self, processes: Callable[[], Iterable[int]]) -> None:
        self._processes = processes
        self._stale_at, self._is_running = 0.0, False

    def is_any_running(self) -> bool:
        if monotonic() >= self._stale_at:
            titles = (read(f"/proc/{pid}/cmdline") for pid in self._processes())
            self._is_running = any(map(_RUNNING.match, titles))
            self._stale_at = monotonic() + _FRESH_SECONDS
        return self._is_running
