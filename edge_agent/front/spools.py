"""Where bodies wait, and the room that they have."""

import asyncio
import logging
import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from typing import IO

from edge_agent.http.exchange import IN_MEMORY, Inflow
from edge_agent.http.replies import HttpError
from edge_agent.transport.shortage import is_shortage

log = logging.getLogger(__name__)

LEAST_TOTAL = 10**9
PIECE = 256 * 1024
_LEFT_OVER = 8  # a body leaves so small a part of its own size free, for those that are smaller
_SLOW_TO_FREE = 8 << 20
_ADVICE = "send it to /upstream/NAME/..., where bodies stream and have no limit"


class Spools:
    """The bodies for one service have a budget of bytes, and all together have twice that."""

    def __init__(self, each: int) -> None:
        self.each = each
        self.held = 0
        self.held_for: defaultdict[str, int] = defaultdict(int)
        self._failing = False

    def check_room(self, size: int, more: int, service: str = "") -> None:
        """For a body that grows by `more` to `size`. Its service may not be known yet."""
        if size > self.each:
            message = f"a body routed by its model may have {self.each:,} bytes (max_body)"
            raise HttpError(413, "body_too_large", f"{message}; {_ADVICE}")
        budget, wanted = max(4 * self.each, LEAST_TOTAL), more + size // _LEFT_OVER
        if service and self.held_for[service] + wanted > budget:
            message = f"the bodies that wait for {service} may total {budget:,} bytes"
        elif self.held + wanted > 2 * budget:
            message = f"the bodies that wait may total {2 * budget:,} bytes"
        else:
            return
        raise HttpError(503, "too_many_bodies", f"{message}; {_ADVICE}")

    def note_disk(self, error: OSError | None) -> None:
        if error is not None and not self._failing:
            log.error("bodies cannot wait in %s: %s", tempfile.tempdir or "a file", error)
        self._failing = error is not None


class Spool:
    """The beginning of a body, or all of it. What is large is in a file with no name."""

    def __init__(self, spools: Spools, service: str = "") -> None:
        self._spools, self._service = spools, service
        self._data = b""
        self._file: IO[bytes] | None = None
        self.size, self.whole = 0, False

    def fill_from(self, inflow: Inflow) -> None:
        """If it raises HttpError, it has taken nothing."""
        self.add(inflow.peek())
        inflow.clear()

    def add(self, piece: bytes) -> None:
        more = len(piece)
        self._spools.check_room(self.size + more, more, self._service)
        if self.size + more <= IN_MEMORY:
            self._data += piece
        else:
            self._write(piece)
        self._count(more)

    def charge_to(self, service: str) -> None:
        """Counts it against the budget of its service, once that is known. Raises HttpError."""
        size = self.size
        self._count(-size)
        try:
            self._spools.check_room(size, size, service)
            self._service = service
        finally:
            self._count(size)

    def _count(self, more: int) -> None:
        self.size += more
        self._spools.held += more
        self._spools.held_for[self._service] += more

    def _write(self, piece: bytes) -> None:
        try:
            self._file = file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            rest = memoryview(self._data + piece)
            at = self.size - len(self._data)
            while rest:
                written = os.pwrite(file.fileno(), rest, at)
                rest, at = rest[written:], at + written
        except OSError as error:
            if not is_shortage(error):
                self._spools.note_disk(error)
            message = f"there is no room for the body on the edge's disk: {error.strerror}"
            raise HttpError(503, "too_many_bodies", message) from None
        self._data = b""
        self._spools.note_disk(None)

    def pieces(self) -> Iterator[bytes]:
        if self._data or (file := self._file) is None:
            return iter((self._data,))
        size = self.size
        return (os.pread(file.fileno(), min(PIECE, size - at), at) for at in range(0, size, PIECE))

    def close(self) -> None:
        file, size, self._file, self._data = self._file, self.size, None, b""
        self._count(-size)
        if file is not None and size > _SLOW_TO_FREE:
            asyncio.get_running_loop().run_in_executor(None, file.close)
        elif file is not None:
            file.close()
