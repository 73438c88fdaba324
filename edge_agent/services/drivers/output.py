"""A service's output, in the agent's log under the service's name, and kept for `slotwise logs`."""

import asyncio
import logging
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice

from slotwise.daemon.logs import OUTPUT_LOGGER, fields

log = logging.getLogger(OUTPUT_LOGGER)

_LINES_A_SECOND, _BURST = 100, 2000
_LONGEST_LINE = 2000
_TAIL_LINES = 5
_KEPT_CHARACTERS, _LINE_COST = 128 * 1024, 64  # so a thousand lines or so


class Scrollback:
    """A service's recent lines, over all its runs."""

    def __init__(self) -> None:
        self._lines: deque[str] = deque()
        self._size = 0
        self.written = 0

    def add(self, line: str) -> None:
        self._lines.append(line)
        self._size += len(line) + _LINE_COST
        self.written += 1
        while self._size > _KEPT_CHARACTERS:
            self._size -= len(self._lines.popleft()) + _LINE_COST

    def since(self, written: int) -> str:
        """What is still kept of those after the first so many."""
        skipped = max(len(self._lines) - (self.written - written), 0)
        return "".join(f"{line}\n" for line in islice(self._lines, skipped, None))


class Output:
    """A flood is counted and dropped, so that it costs neither memory nor much time."""

    def __init__(self, service: str) -> None:
        self._service = service
        self.scrollback = Scrollback()
        self._partial = b""
        self._tail: deque[bytes] = deque(maxlen=_TAIL_LINES)
        self._allowance, self._counted_at = float(_BURST), time.monotonic()
        self._dropped = 0

    def feed(self, data: bytes) -> None:
        now = time.monotonic()
        self._allowance = min(self._allowance + (now - self._counted_at) * _LINES_A_SECOND, _BURST)
        self._counted_at = now
        whole, newline, rest = (self._partial + data).rpartition(b"\n")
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
            self._write(_text(line[:_LONGEST_LINE]))
        self._allowance -= len(lines)
        self._dropped += whole.count(b"\n") + 1 - len(lines)

    def close(self) -> None:
        if self._partial:
            self.feed(b"\n")
        last = list(self._tail)[-self._dropped :] if self._dropped else []
        self._report_drops()
        for line in last:  # why it ended is at the end
            self.scrollback.add(_text(line))

    def last_words(self) -> str:
        lines = [text for line in (*self._tail, self._partial[-200:]) if (text := _text(line))]
        return f"its last output was: {' | '.join(lines)}" if lines else "it wrote nothing"

    def _report_drops(self) -> None:
        if self._dropped:
            self._write(f"({self._dropped:,} lines dropped)")
            self._dropped = 0

    def _write(self, text: str) -> None:
        self.scrollback.add(text)
        log.info("[%s] %s", self._service, text, extra=fields(service=self._service))


class OutputPipe:
    """A real pipe. The loop's own are sockets, which a child cannot open as /dev/stdout."""

    def __init__(self, on_output: Callable[[bytes], None] = lambda _: None) -> None:
        self.on_output = on_output
        self._loop = asyncio.get_running_loop()
        self._source = -1

    @contextmanager
    def lend(self) -> Iterator[int]:
        """The end to write to, for a child to inherit."""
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
            self.on_output(data)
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
    return line.decode(errors="replace").rstrip()
