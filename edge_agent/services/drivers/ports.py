"""Reserves a port for a service that binds it later, and finds who listens on a port.

psutil could find that, but it reads every connection of the machine for each process. That takes
tens of milliseconds, and each start of a service would wait for it.
"""

import os
import random
import socket
from collections.abc import Iterable
from contextlib import suppress
from itertools import takewhile

from edge_agent.services.drivers.family import descendants, numbers_in
from edge_agent.transport.shortage import is_shortage

# Below the range that the kernel gives outgoing connections, one of which could otherwise take the
# port while the service is loading.
_PORTS = range(20_000, 32_000)


async def reserve_port(wanted: int | None) -> tuple[int, socket.socket] | None:
    """Reserves the wanted port, or any if none is. Returns None if it is taken.

    The reservation is an abstract socket, so that other agents see it too. Close that to end it.
    """
    for port in [wanted] if wanted else random.sample(_PORTS, 50):
        reservation = socket.socket(socket.AF_UNIX)
        try:
            reservation.bind(f"\0slotwise-port-{port}")
            socket.create_server(("127.0.0.1", port)).close()
            return port, reservation
        except OSError as error:
            reservation.close()
            if is_shortage(error):
                raise
    return None


def any_listens(pids: Iterable[int], port: int) -> bool:
    """Whether any of the processes listens on the port, or is another user's and so may."""
    sockets = _listening_sockets(port)
    try:
        return any(_holds(pid, sockets) for pid in pids)
    except PermissionError:
        return True


def servers_on(port: int) -> list[int]:
    """The processes that can be seen to listen on the port, with their descendants."""
    sockets, found = _listening_sockets(port), set[int]()
    for pid in numbers_in("/proc") if sockets else ():
        with suppress(PermissionError):
            # Process 1 may hold the socket for a service, and is every process's ancestor.
            if pid != 1 and _holds(pid, sockets):
                found.update([pid, *descendants(pid)])
    return sorted(found)


def _listening_sockets(port: int) -> set[str]:
    """The sockets that listen on the port, named as the links in /proc/PID/fd name them."""
    sockets = set()
    for table in ("tcp", "tcp6"):
        with suppress(FileNotFoundError), open(f"/proc/net/{table}") as lines:
            # The listeners come first, after the heading.
            for row in takewhile(lambda row: row[3] in ("st", "0A"), map(str.split, lines)):
                if row[1].endswith(f":{port:04X}"):
                    sockets.add(f"socket:[{row[9]}]")
    return sockets


def _holds(pid: int, sockets: set[str]) -> bool:
    """Whether the process has one of the sockets. Raises PermissionError for another user's."""
    with suppress(FileNotFoundError, ProcessLookupError):
        for descriptor in os.listdir(f"/proc/{pid}/fd"):
            with suppress(FileNotFoundError):
                if os.readlink(f"/proc/{pid}/fd/{descriptor}") in sockets:
                    return True
    return False
