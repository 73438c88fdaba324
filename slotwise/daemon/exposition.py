"""Prometheus's text format, in pieces, for families with a series for each of many services.

The client library takes 20 µs a line and builds a whole family at once: seconds, for 10,000.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

_Item = TypeVar("_Item")
_ITEMS_A_PIECE = 50


def label(name: str, value: str) -> str:
    escaped = value.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
    return f'{name}="{escaped}"'


def family(
    name: str, kind: str, text: str, items: Sequence[_Item], lines: Callable[[_Item], str]
) -> Iterator[str]:
    """Each item's lines are made at one instant, so a histogram is consistent."""
    yield f"# HELP {name} {text}\n# TYPE {name} {kind}\n"
    for at in range(0, len(items), _ITEMS_A_PIECE):
        yield "".join(map(lines, items[at : at + _ITEMS_A_PIECE]))
