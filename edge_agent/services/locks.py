"""The locks that keep two agents of one edge from touching each other's services.

The kernel releases each of them when its holder dies, so none is ever stale.
"""

import asyncio
import errno
import fcntl
import logging
import os
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from edge_agent.services.state_file import file_name, state_path
from slotwise.daemon.logs import fields
from slotwise.errors import SlotwiseError

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.05
_FIRST_NOTICE, _LOOKS_BETWEEN_NOTICES = 10, 600
_REMEDY = "stop that one, or give this one another `name` in its file or with --name"


@contextmanager
def lock_name(edge: str) -> Iterator[None]:
    """Holds the edge's name in the state folder. Raises SlotwiseError if another agent has it."""
    with _opened(edge, "agent") as files:
        if not all(_try_lock(file, fcntl.LOCK_EX) for file in files):
            raise SlotwiseError(f"an agent called {edge!r} is already running here; {_REMEDY}")
        yield


@contextmanager
def lock_for_wardens(edge: str) -> Iterator[list[int]]:
    """The descriptors for a new warden to keep open, so that the next agent waits for it."""
    with _opened(edge, "wardens") as files:
        yield [file for file in files if _try_lock(file, fcntl.LOCK_SH)]


async def outwait_wardens(edge: str) -> None:
    """Returns when an earlier agent's wardens have stopped its services."""
    with _opened(edge, "wardens") as files:
        for look in count():
            if all(_try_lock(file, fcntl.LOCK_EX) for file in files):
                return
            if look % _LOOKS_BETWEEN_NOTICES == _FIRST_NOTICE:
                message = "waiting for the services of an earlier agent to save and stop"
                log.info(message, extra=fields(event="awaiting_wardens"))
            await asyncio.sleep(_LOOK_SECONDS)


def lock_on_engine(edge: str, engine_id: str) -> socket.socket:
    """Holds the edge's name on a Docker engine until the socket is closed. Raises SlotwiseError.

    Agents of different users have different state folders. But all that use one engine reach its
    containers on one loopback, so they all see the same abstract sockets.
    """
    lock = socket.socket(socket.AF_UNIX)
    try:
        lock.bind(f"\0slotwise-edge-{file_name(f'{engine_id} {edge}')}")
    except OSError as error:
        lock.close()
        if error.errno != errno.EADDRINUSE:
            raise
        message = f"an agent called {edge!r} is already running containers on this Docker engine"
        raise SlotwiseError(f"{message}; {_REMEDY}") from None
    return lock


@contextmanager
def _opened(edge: str, holder: str) -> Iterator[list[int]]:
    """The lock's file. If the state folder cannot be written, it is among the temporary files.

    The list is empty if no folder at all can be written, as in a read-only container.
    """
    path, files = Path(f"{state_path('locks', edge)}.{holder}"), []
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        files.append(_open(path))
    except OSError:
        with suppress(OSError):
            name = f"slotwise-{os.getuid()}-{file_name(str(path.absolute()))}.lock"
            files.append(_open(Path(tempfile.gettempdir(), name)))
    try:
        yield files
    finally:
        for file in files:
            os.close(file)


def _open(path: Path) -> int:
    return os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)


def _try_lock(file: int, kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        message = f"cannot lock the state folder: {error.strerror}; STATE_DIRECTORY names another"
        raise SlotwiseError(message) from None
    return True
