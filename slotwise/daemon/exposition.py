"""Prometheus's text format, in pieces, for families with a series for each of many services.

The client library takes 20 µs a line and builds a whole family at once: seconds, for 10,000.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_ITEMS_A_PIECE = 100

Series = list[tuple[str, str, float]]
"""For each: a suffix to the family's name, its further labels, and its value."""
Readings = Mapping[str, tuple[str, Callable[[_Item], float | Series]]]
"""For each family, its help and how to read it off an item."""


def label(name: str, value: str) -> str:
    escaped = value.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
    return f'{name}="{escaped}"'


def split(rows: Iterable[tuple[Any, ...]], *labels: str) -> Series:
    """A series for each row, which has a value for each label and then a number."""
    return [("", ",".join(map(label, labels, row)), row[-1]) for row in rows]


def families(
    readings: Readings[_Item],
    items: Callable[[], Iterable[_Item]],
    kind: str = "gauge",
    *,
    on_all: Sequence[str] = (),
    **labels: str,
) -> Iterator[str]:
    """`items` is called for each family. Each label is given the name of an item's attribute.

    `on_all` has the labels that every series carries, as `label` writes them.
    """

    def written(name: str, item: _Item, reading: float | Series) -> str:
        own = ",".join([*on_all, *[label(key, getattr(item, at)) for key, at in labels.items()]])
        if not isinstance(reading, list):
            number = "+Inf" if reading == math.inf else float(reading)
            return f"{name}{{{own}}} {number}\n" if own else f"{name} {number}\n"
        lines = []
        for suffix, further, value in reading:
            comma = "," if further and own else ""
            lines.append(f"{name}{suffix}{{{further}{comma}{own}}} {float(value)}\n")
        return "".join(lines)

    for short, (text, read) in readings.items():
        name, left = f"slotwise_{short}", iter(items())
        yield f"# HELP {name} {text}\n"
        yield f"# TYPE {name} {'counter' if name.endswith('_total') else kind}\n"
        while piece := list(islice(left, _ITEMS_A_PIECE)):
            yield "".join([written(name, item, read(item)) for item in piece])
