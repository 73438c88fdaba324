"""A service's output, in the agent's log under the service's name, and kept for `slotwise logs`."""

import asyncio
import logging
import os
import re
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from slotwise.daemon.logs import OUTPUT_LOGGER, fields

log = logging.getLogger(OUTPUT_LOGGER)

_LINES_A_SECOND, _BURST = 100, 2000
_LONGEST_LINE = 2000
_TAIL_LINES = 5
_KEPT_BYTES, _RECENT_BYTES = 128 * 1024, 64 * 1024
_DRAWN_OVER = re.compile(rb"(?m)^[^\n]*\r(?=[^\r\n])")
_NESTED_BAR = re.compile(rb"\n++\r([^\n\x1b]*+)(?:\x1b\[A)+")  # down, a drawing, and up again
_PERCENT = re.compile(rb"(?<![\d.])(\d{1,3}(?:\.\d+)?) ?%()")
_FRACTION = re.compile(
    rb"(?<![\d./])(\d+(?:\.\d+)?) ?[a-zA-Z]{0,3} ?(?:/| of ) ?(\d+(?:\.\d+)?)(?![\d./])"
)
_LOOKED_AT = 400  # bytes, at the end of what has come
_NEARLY_DONE = 0.9
_MOST_BARS = 100


class Place(NamedTuple):
    """How far a reader has come in a `Scrollback`."""

    written: int = 0
    unfinished: bytes = b""


class Scrollback:
    """A service's recent output, over all its runs. Of a progress bar it keeps the last drawing."""

    def __init__(self) -> None:
        self._lines, self._unfinished = bytearray(), b""
        self._written = 0

    def add(self, data: bytes) -> None:
        data = self._unfinished + data
        if b"\r" in data:
            data = _DRAWN_OVER.sub(b"", data).replace(b"\r\n", b"\n")
        end = data.rfind(b"\n") + 1
        self._lines += data[:end]
        self._written, self._unfinished = self._written + end, data[end:][-_KEPT_BYTES // 2 :]
        if (excess := len(self._lines) + len(self._unfinished) - _KEPT_BYTES) > 0:
            next_line = self._lines.find(b"\n", excess - 1, excess + _LONGEST_LINE) + 1
            del self._lines[: next_line or excess]

    def since(self, place: Place) -> tuple[bytes, Place]:
        """The output since a place, and the new place. A line that was redrawn begins with CR."""
        skipped = max(len(self._lines) - (self._written - place.written), 0)
        now = Place(self._written, self._unfinished.rstrip(b"\r"))
        text = bytes(self._lines[skipped:]) + now.unfinished
        goes_on = text.startswith(place.unfinished)
        return text[len(place.unfinished) :] if goes_on else b"\r" + text, now


class Progress:
    """Reads a download's or a load's progress off a service's output.

    Only a share that rises counts, so a server that merely chatters still runs out of time.
    """

    def __init__(self) -> None:
        self.steps = 0
        self.share = 0.0
        self._bars = 0

    def feed(self, data: bytes) -> None:
        text = data[-_LOOKED_AT:]
        for done, whole in (_PERCENT.findall(text) or _FRACTION.findall(text))[-1:]:
            share = float(done) / (float(whole or 100) or 1e-9)
            is_next = share < _NEARLY_DONE <= self.share and self._bars < _MOST_BARS
            if self.share < share <= 1 or is_next:
                self.steps, self.share, self._bars = self.steps + 1, share, self._bars + is_next


class Output:
    """One run's output. The log drops and counts a flood, to save memory and time."""

    def __init__(self, service: str, scrollback: Scrollback) -> None:
        self._service, self.scrollback = service, scrollback
        self._progress: Progress | None = None
        self.recent = self._partial = b""
        self.written = 0
        self._tail: deque[bytes] = deque(maxlen=_TAIL_LINES)
        self._allowance, self._counted_at = float(_BURST), time.monotonic()
        self._dropped = 0
        self._hidden: set[bytes] = set()

    @contextmanager
    def following_progress(self) -> Iterator[Progress]:
        self._progress = Progress()
        try:
            yield self._progress
        finally:
            self._progress = None

    def hide(self, queries: Iterable[str]) -> None:
        """Leaves these queries, each with its `?`, out of all later output."""
        self._hidden.update(query.encode() for query in queries)

    def _without_queries(self, data: bytes) -> bytes:
        for query in sorted(self._hidden, key=len, reverse=True):
            data = data.replace(query, b"?...")
        return data

    def feed(self, data: bytes) -> None:
        data = self._without_queries(data)
        if b"\x1b[A" in data:
            data = _NESTED_BAR.sub(rb"\r\1", data)
        self.scrollback.add(data)
        self.recent = (self.recent + data)[-_RECENT_BYTES:]
        self.written += len(data)
        if self._progress is not None:
            self._progress.feed(data)
        now = time.monotonic()
        self._allowance = min(self._allowance + (now - self._counted_at) * _LINES_A_SECOND, _BURST)
        self._counted_at = now
        whole, newline, rest = self._without_queries(self._partial + data).rpartition(b"\n")
        self._partial = rest[-_LONGEST_LINE:]
        if not newline:
            return
        self._tail.extend(line[-200:] for line in whole.rsplit(b"\n", _TAIL_LINES)[-_TAIL_LINES:])
        # After a drop, a second's worth is saved up, so that the notices are no flood themselves.
        allowed = 0 if self._dropped and self._allowance < _LINES_A_SECOND else int(self._allowance)
        lines = whole.split(b"\n", allowed)[:allowed]
        if lines:
            self._report_drops()
        for line in lines:
            self._write(_text(line)[:_LONGEST_LINE])
        self._allowance -= len(lines)
        self._dropped += whole.count(b"\n") + 1 - len(lines)

    def close(self) -> None:
        if self._partial:
            self.feed(b"\n")
        self._report_drops()

    def last_words(self) -> str:
        lines = [text for line in (*self._tail, self._partial[-200:]) if (text := _text(line))]
        return f"its last output was: {' | '.join(lines)}" if lines else "it wrote nothing"

    def _report_drops(self) -> None:
        if self._dropped:
            self._write(f"({self._dropped:,} lines dropped)")
            self._dropped = 0

    def _write(self, text: str) -> None:
        log.info("[%s] %s", self._service, text, extra=fields(service=self._service))


class OutputPipe:
    """A pipe for a child's output. The loop's own are sockets, which /dev/stdout cannot open."""

    def __init__(self, on_output: Callable[[bytes], None]) -> None:
        self._on_output = on_output
        self._loop = asyncio.get_running_loop()
        self._source = -1

    @contextmanager
    def lend(self) -> Iterator[int]:
        """Yields the pipe's writing end, for a child to inherit."""
        self._release()  # of a child that could not be made
        self._source, sink = os.pipe()
        os.fchmod(sink, 0o622)  # it may open it after dropping its privileges
        os.set_blocking(self._source, False)
        self._listen()
        try:
            yield sink
        finally:
            os.close(sink)

    def drain(self) -> int:
        """Takes all that the pipe holds, and returns how much that was."""
        try:
            data = os.read(self._source, 65536)
        except OSError:
            return 0
        if data:
            self._on_output(data)
        else:
            self._release()
        return len(data)

    def close(self) -> None:
        self.drain()
        self._release()

    def _listen(self) -> None:
        if self._source >= 0:
            self._loop.add_reader(self._source, self._on_readable)

    def _on_readable(self) -> None:
        if self.drain() > 16384:  # a flood must not have the loop to itself
            self._loop.remove_reader(self._source)
            self._loop.call_later(0.001, self._listen)

    def _release(self) -> None:
        if self._source >= 0:
            self._loop.remove_reader(self._source)
            os.close(self._source)
            self._source = -1


def _text(line: bytes) -> str:
    return line.rstrip().rpartition(b"\r")[2].decode(errors="replace")
