"""A log's bytes as text, a piece at a time, whatever its compression, encoding and line ends."""

import bz2
import gzip
import io
import json
import lzma
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Final

from slotwise.errors import InputError

LONGEST_LINE: Final = 32 * 1024 * 1024
"""In characters. It also bounds one JSON value."""
_HEAD = 1024 * 1024
_OPENERS: dict[bytes, tuple[str, Any]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh9": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}
_OTHER_KINDS = {
    b"PK\x03\x04": "a zip file or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"SQLite format": "a database; export its table as CSV",
    b"\x28\xb5\x2f\xfd": "zstd data; give `zstd -dc FILE |` to `--trace -`",
}
_STRAY = re.compile("[\udc80-\udcff]")


class LineError(InputError):
    """Something is wrong on one line of a trace."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


class NoRequestsError(LineError):
    """In a rotated set, that is no fault."""


def too_long(line: int) -> LineError:
    advice = "cut it down to the time, the service and the duration, with jq for one"
    return LineError(line, f"a line or record is over {LONGEST_LINE >> 20} MiB; {advice}")


def has_stray_bytes(text: str) -> bool:
    """Whether some of its bytes were not text in the encoding that the log was read in."""
    return _STRAY.search(text) is not None


def check_decoded(line: int, text: str) -> None:
    """Stray bytes are harmless in a field that is not used, and an error in one that is."""
    if has_stray_bytes(text):
        shown = _STRAY.sub("?", text[:40])
        advice = "give --encoding, such as cp1252, or save the file as UTF-8"
        raise LineError(line, f"{shown!r} has bytes of another encoding; {advice}")


@contextmanager
def open_log(path: Path) -> Iterator[io.BufferedReader]:
    """Unpacked. `-` is the standard input."""
    kind = ""
    try:
        with ExitStack() as stack:
            raw = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            stream = _peekable(raw)
            for mark, (name, opener) in _OPENERS.items():
                if not kind and stream.peek().startswith(mark):
                    kind, stream = name, _peekable(stack.enter_context(opener(stream)))
            yield stream
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or f"broken {kind} data ({error})"
        raise InputError(f"{path}: cannot read it: {reason}") from None


def _peekable(source: Any) -> io.BufferedReader:
    """A buffered source fills each read, so one look through a second buffer shows enough."""
    return io.BufferedReader(source, 65536)


class Text:
    """Read `head` to tell what it is, and then either `lines` or `pieces`, once."""

    def __init__(self, stream: io.BufferedReader, encoding: str | None) -> None:
        # After logrotate's copytruncate, a log may begin with a hole of zeros.
        if stream.peek().startswith(bytes(4)):
            while hole := len(stream.peek()) - len(stream.peek().lstrip(b"\0")):
                stream.read(hole)
        first = stream.peek()
        for mark, kind in _OTHER_KINDS.items():
            if first.startswith(mark):
                raise LineError(1, f"this is {kind}")
        self._encoding = encoding or json.detect_encoding(first)
        try:
            self._text = io.TextIOWrapper(stream, self._encoding, "surrogateescape")
        except LookupError:
            raise InputError(f"there is no text encoding called {encoding!r}") from None
        with self._decoding(1):
            self.head = self._text.read(_HEAD).lstrip("\ufeff")
        if len(re.findall("[\0-\x08\x0e-\x19]", self.head[:4096])) > min(len(self.head), 4096) / 50:
            raise LineError(1, "this is not text, nor Parquet; a trace is a log, CSV or JSON")

    @contextmanager
    def _decoding(self, line: int) -> Iterator[None]:
        try:
            yield
        except UnicodeError:
            message = (
                f"this is not {self._encoding.upper()} text; give --encoding, or save it as UTF-8"
            )
            raise LineError(line, message) from None

    def pieces(self) -> Iterator[str]:
        piece, line = self.head, 1
        while piece:
            yield piece
            line += piece.count("\n")
            with self._decoding(line):
                piece = self._text.read(_HEAD)

    def lines(self) -> Iterator[str]:
        """With their line ends, which a half-written last one lacks."""
        rest, count = "", 0
        for piece in self.pieces():
            *whole, rest = (rest + piece).split("\n")
            if len(rest) > LONGEST_LINE:
                raise too_long(count + len(whole) + 1)
            count += len(whole)
            for line in whole:
                yield line + "\n"
        if rest := rest.rstrip("\x1a"):
            yield rest
