"""A head's headers: looked up by name, and passed on as they came."""

from collections.abc import Container
from functools import lru_cache

Fields = dict[bytes, bytes]
"""Values by lower-case name. Those of a repeated header are joined with commas."""

_LARGEST_REMEMBERED = 8192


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
