"""HTTP/1 messages, as far as a relay needs to know them. Everything stays in bytes."""

from collections.abc import Container
from functools import lru_cache
from typing import Final, NamedTuple

HOP_BY_HOP: Final = frozenset(
    b"connection expect keep-alive proxy-authenticate proxy-authorization proxy-connection te "
    b"transfer-encoding upgrade".split()
)
SAFE_METHODS: Final = (b"GET", b"HEAD", b"OPTIONS", b"TRACE")
CHUNKED: Final = b"Transfer-Encoding: chunked\r\n"

Fields = dict[bytes, bytes]
"""Values by lower-case name. Those of a repeated header are joined with commas."""
_LARGEST_REMEMBERED = 8192


class RequestHead:
    __slots__ = ("fields", "keep_alive", "length", "lines", "method", "modern", "target", "upgrade")

    def __init__(
        self, method: bytes, target: bytes, modern: bool, fields: Fields, lines: bytes
    ) -> None:
        self.method, self.target, self.fields = method, target, fields
        self.modern = modern
        """HTTP/1.1, and not 1.0."""
        self.lines = lines
        """The headers that a relay passes on as they are."""
        self.length: int | None = 0
        """Of its body. None if that is chunked."""
        self.keep_alive = False
        self.upgrade = b""
        """The protocol that it asks for. All that the client sends afterwards is its body."""

    def text(self, name: bytes) -> str:
        return self.fields.get(name, b"").decode("latin-1")


class AnswerHead:
    __slots__ = ("fields", "framed", "lines", "reason", "status")

    def __init__(self, status: int, reason: bytes, fields: Fields, lines: bytes) -> None:
        self.status, self.reason, self.fields, self.lines = status, reason, fields, lines
        self.framed = True
        """The head alone tells where the body ends: it has a length, or there is none."""


class End(NamedTuple):
    trailers: bytes = b""


class Malformed(NamedTuple):
    """Nothing can be read after it."""

    why: str
    too_large: bool = False


def chunk(piece: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(piece), piece)


def _lay_out(
    names: tuple[bytes, ...], dropped: frozenset[bytes]
) -> tuple[tuple[bytes, ...], bytes]:
    """The names in lower case, and a template that makes the lines from the values."""
    keys = tuple(name.lower() for name in names)
    lines = (
        b"%.0b" if key in dropped else name.replace(b"%", b"%%") + b": %b\r\n"
        for name, key in zip(names, keys, strict=True)
    )
    return keys, b"".join(lines)


# A program sends the same names in the same order time after time, so no loop need visit each.
_remembered_layout = lru_cache(256)(_lay_out)


def sort_out(
    words: tuple[bytes, ...], size: int, dropped: frozenset[bytes]
) -> tuple[Fields, bytes]:
    """From names and values in turn: the fields, and the lines to pass on."""
    lay_out = _remembered_layout if size < _LARGEST_REMEMBERED else _lay_out
    keys, template = lay_out(words[::2], dropped)
    values = words[1::2]
    fields, lines = dict(zip(keys, values)), template % values  # noqa: B905 - a keyword is slow
    if len(fields) < len(keys):
        lists: dict[bytes, list[bytes]] = {}
        for key, value in zip(keys, values, strict=True):
            lists.setdefault(key, []).append(value)
        fields = {key: b", ".join(each) for key, each in lists.items()}
    if fields.get(b"connection", b"close") not in (b"keep-alive", b"close"):
        listed = {name.strip() for name in fields[b"connection"].lower().split(b",")}
        lines = without(lines, listed - {b"content-length"})
    return fields, lines


def without(lines: bytes, names: Container[bytes]) -> bytes:
    each = lines.splitlines(keepends=True)
    return b"".join(line for line in each if line[: line.index(b":")].lower() not in names)
