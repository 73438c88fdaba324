"""A log as columns of text. Only those that could matter are kept."""

from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import compress

from slotwise.workload.columns import plain
from slotwise.workload.formats import Format
from slotwise.workload.streams import NoRequestsError

_FIRST_LOOK = 20_000


class Column:
    """Cells with their line numbers."""

    def __init__(self, lines: "array[int]", texts: list[str]) -> None:
        self.lines, self.texts = lines, texts

    def __iter__(self) -> Iterator[tuple[int, str]]:
        return zip(self.lines, self.texts, strict=True)

    def only(self, kept: list[bool]) -> "Column":
        return Column(array("q", compress(self.lines, kept)), list(compress(self.texts, kept)))


class Skipped:
    """Lines that hold no request."""

    def __init__(self) -> None:
        self.count = self.first = self.cut = 0
        self.listed = 0
        """How many there are in all, if the file is a page of an API that says."""

    def add(self, line: int) -> None:
        self.count, self.first = self.count + 1, min(self.first or line, line)


@dataclass(slots=True)
class Sheet:
    header: list[str]
    """Rows may add to it, as JSON's do."""
    header_line: int
    rows: Iterable[tuple[int, Mapping[str, str]]]
    """They are read once, by `fill`."""
    known: Format | None = None
    delimiter: str = ""
    lines: "array[int]" = field(default_factory=lambda: array("q"))
    cells: dict[str, list[str]] = field(default_factory=dict)

    def column(self, heading: str) -> Column:
        return Column(self.lines, self.cells.get(heading) or [""] * len(self.lines))

    def headings(self, *names: str) -> list[str]:
        """The headings that have these names, as a spreadsheet may have saved them."""
        return [heading for name in names for heading in self.cells if plain(heading) == name]

    def fill(self, look: Callable[["Sheet"], None]) -> None:
        """`look` is called now and then, and may raise to end a read that cannot succeed."""
        lines, cells, next_look = self.lines, self.cells, _FIRST_LOOK
        seen: dict[str, dict[str, str]] = {}  # so that a text that recurs is held once
        for line, row in self.rows:
            if not row.keys() <= cells.keys():
                for key in row.keys() - cells.keys():
                    cells[key], seen[key] = [""] * len(lines), {}
            lines.append(line)
            for key, column in cells.items():
                text, known = row.get(key, ""), seen[key]
                column.append(known.setdefault(text, text) if len(known) < 20_000 else text)
            if len(lines) == next_look:
                next_look += min(next_look, 200_000)
                look(self)

    def keep_only(self, kept: list[bool], skipped: Skipped) -> None:
        if not any(kept):
            raise NoRequestsError(self.header_line, "none of its lines is a request")
        if all(kept):
            return
        for line, keep in zip(self.lines, kept, strict=True):
            if not keep:
                skipped.add(line)
        self.lines = array("q", compress(self.lines, kept))
        self.cells = {key: list(compress(column, kept)) for key, column in self.cells.items()}
