"""A request's body: as it comes in, and as it waits."""

import logging
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Final

from edge_agent.http.replies import HttpError, ignore

log = logging.getLogger(__name__)

IN_MEMORY: Final = 64 * 1024
_PIECE = 256 * 1024
LEAST_TOTAL = 10**9


class Inflow:
    """What has come and is not yet taken. The client is not read while that is much."""

    __slots__ = ("_on_taken", "_pieces", "complete", "on_more", "size")

    def __init__(self, on_taken: Callable[[], None]) -> None:
        self._on_taken = on_taken
        self._pieces: list[bytes] = []
        self.size = 0
        self.complete = False
        self.on_more: Callable[[], None] = ignore

    def add(self, piece: bytes) -> None:
        self._pieces.append(piece)
        self.size += len(piece)

    def peek(self) -> bytes:
        return b"".join(self._pieces)

    def clear(self) -> None:
        full, self._pieces, self.size = self.size > IN_MEMORY, [], 0
        if full:
            self._on_taken()


class Spools:
    """The room for all the bodies that wait."""

    def __init__(self, each: int) -> None:
        self.each = each
        self.held = 0
        self._failing = False

    def check_room(self, size: int, more: int) -> None:
        total = max(4 * self.each, LEAST_TOTAL)
        if size <= self.each and self.held + more <= total:
            return
        advice = "send it to /upstream/NAME/..., where bodies stream and have no limit"
        if size > self.each:
            message = f"a body routed by its model may have {self.each:,} bytes (max_body)"
            raise HttpError(413, "body_too_large", f"{message}; {advice}")
        message = f"the bodies that wait may total {total:,} bytes"
        raise HttpError(503, "too_many_bodies", f"{message}; {advice}")

    def note_disk(self, error: OSError | None) -> None:
        if error is not None and not self._failing:
            log.error("bodies cannot wait in %s: %s", tempfile.tempdir or "a file", error)
        self._failing = error is not None


class Spool:
    """The beginning of a body, or all of it. What is large is in a file with no name."""

    __slots__ = ("_data", "_file", "_spools", "size")

    def __init__(self, spools: Spools) -> None:
        self._spools = spools
        self._data = b""
        self._file: IO[bytes] | None = None
        self.size = 0

    def fill_from(self, inflow: Inflow) -> bytes:
        """Returns what it took. If it raises HttpError, it has taken nothing."""
        piece = inflow.peek()
        self._spools.check_room(self.size + len(piece), len(piece))
        if self.size + len(piece) <= IN_MEMORY:
            self._data += piece
        else:
            self._write(piece)
        self.size += len(piece)
        self._spools.held += len(piece)
        inflow.clear()
        return piece

    def _write(self, piece: bytes) -> None:
        try:
            self._file = file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            rest = memoryview(self._data + piece)
            at = self.size - len(self._data)
            while rest:
                written = os.pwrite(file.fileno(), rest, at)
                rest, at = rest[written:], at + written
        except OSError as error:
            self._spools.note_disk(error)
            message = f"there is no room for the body on the edge's disk: {error.strerror}"
            raise HttpError(503, "too_many_bodies", message) from None
        self._data = b""
        self._spools.note_disk(None)

    def pieces(
        self, spans: Sequence[tuple[int, int]] = (), instead: bytes = b""
    ) -> Iterator[bytes]:
        """Its bytes, with `instead` in place of each span."""
        at = 0
        for begin, end in spans:
            yield from self._between(at, begin)
            yield instead
            at = end
        yield from self._between(at, self.size)

    def _between(self, begin: int, end: int) -> Iterator[bytes]:
        for at in range(begin, end, _PIECE):
            if self._data or self._file is None:
                yield self._data[at:end]
            else:
                yield os.pread(self._file.fileno(), min(_PIECE, end - at), at)

    def close(self) -> None:
        self._spools.held -= self.size
        self._data, self.size = b"", 0
        if self._file is not None:
            self._file.close()
