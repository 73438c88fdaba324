"""A request's body while it waits, and the room that all such bodies have."""

import logging
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import IO

from edge_agent.front.model_field import ModelFinder, finder_for
from edge_agent.http.exchange import IN_MEMORY, Exchange, Handler, Inflow
from edge_agent.http.replies import HttpError

log = logging.getLogger(__name__)

_PIECE = 256 * 1024
LEAST_TOTAL = 10**9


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

    def __init__(self, spools: Spools, finder: ModelFinder | None = None) -> None:
        """With a `finder`, it is read whole before it is sent."""
        self._spools, self.finder, self.whole = spools, finder, finder is not None
        self._spans: Sequence[tuple[int, int]] = ()
        self._instead = b""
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

    def rename(self, name: str | None) -> None:
        """It is sent with this `model`; or with None, as it came."""
        self._spans = ()
        if name is not None and self.finder is not None:
            self._spans, self._instead = self.finder.spans, self.finder.encode(name)

    def length(self) -> int:
        return self.size + sum(len(self._instead) - (end - begin) for begin, end in self._spans)

    def pieces(self) -> Iterator[bytes]:
        at = 0
        for begin, end in self._spans:
            yield from self._between(at, begin)
            yield self._instead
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


class Holding(Handler):
    """Has a queued request. A client's leaving is seen only behind all that it sent before."""

    def __init__(self, exchange: Exchange, spools: Spools, on_gone: Callable[[], None]) -> None:
        self._exchange, self._spools, self._on_gone = exchange, spools, on_gone

    def on_body(self) -> None:
        exchange = self._exchange
        if exchange.body and exchange.body.size > IN_MEMORY and not exchange.head.upgrade:
            if not isinstance(exchange.held, Spool):
                exchange.held = Spool(self._spools)
            with suppress(HttpError):  # with no room, the client has to wait
                exchange.held.fill_from(exchange.body)

    def on_gone(self) -> None:
        self._on_gone()


class Reading(Handler):
    """Has a request while its body is read for the `model`."""

    def __init__(self, exchange: Exchange, spools: Spools, then: Callable[[], None]) -> None:
        """Raises HttpError."""
        spools.check_room(exchange.head.length or 0, exchange.head.length or 0)
        self._exchange, self._then = exchange, then
        self._finder = finder_for(exchange.head.text(b"content-type"))
        self._spool = exchange.held = Spool(spools, self._finder)
        exchange.ask_for_body()
        exchange.hand_to(self)

    def on_body(self) -> None:
        body = self._exchange.body
        assert body is not None
        try:
            self._finder.feed(self._spool.fill_from(body))
        except HttpError as error:
            self._exchange.reply(error.reply())
        else:
            if body.complete:
                self._then()
