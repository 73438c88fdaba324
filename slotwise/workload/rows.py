"""Records from delimited text."""

import csv
import io
from collections.abc import Iterator, Mapping
from itertools import islice

from slotwise.workload.columns import likeness
from slotwise.workload.formats import format_of
from slotwise.workload.records import wanted_keys
from slotwise.workload.sheet import Sheet, Skipped
from slotwise.workload.streams import LONGEST_LINE, LineError, Text

_HEADER_WITHIN = 50  # lines
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def as_text(cell: str) -> str:
    """A cell to write to a CSV, marked so that a spreadsheet will not run it as a formula."""
    return "'" + cell if cell.startswith(_FORMULA_STARTS) else cell


def from_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def delimited_records(text: Text, named: Mapping[str, str], skipped: Skipped) -> Sheet:
    best = (-1, 0, 0, ",", [""])
    for number, line in enumerate(islice(io.StringIO(text.head), _HEADER_WITHIN), 1):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line[:65536]], delimiter=delimiter, skipinitialspace=True), [])
            header = [cell.strip() for cell in cells]
            score = likeness(header, named) if len(header) > 1 else -1
            best = max(best, (score, -number, len(header), delimiter, header))
    score, above, _, delimiter, header = best
    if score < 0:
        raise LineError(1, "found no header; a trace begins with one like time,service,duration")
    for number, line in enumerate(islice(io.StringIO(text.head), -above - 1), 1):
        is_as_wide = line.count(delimiter) == len(header) - 1
        if line[:1].isdigit() and is_as_wide and line[-2] != delimiter:
            raise LineError(number, f"this looks like a request, above the header on line {-above}")
    known = format_of(header)
    wanted = wanted_keys(known, named)
    kept = {heading: at for at, heading in enumerate(header) if wanted(heading)}
    rows = _rows(text, delimiter, header, -above, skipped)
    picked = ((line, {heading: row[at] for heading, at in kept.items()}) for line, row in rows)
    return Sheet(header, -above, picked, known, delimiter)


def _rows(
    text: Text, delimiter: str, header: list[str], skip: int, skipped: Skipped
) -> Iterator[tuple[int, list[str]]]:
    """Blank rows and repeats of the header are left out."""
    last = ""

    def lines() -> Iterator[str]:
        nonlocal last
        for line in islice(text.lines(), skip, None):
            yield (last := line)

    csv.field_size_limit(LONGEST_LINE)  # logs may hold whole prompts
    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True)
    width = len(header)
    needed = max(at for at, heading in enumerate(header, 1) if heading or at == 1)
    line = skip + 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and cells != header:
                if len(cells) < needed and not last.endswith("\n") and line > skip + 1:
                    skipped.cut = line
                    return
                if any(cells[width:]) or len(cells) < needed:
                    hint = "; quote any decimal commas" * (delimiter == "," and len(cells) > width)
                    raise LineError(line, f"{len(cells)} fields, but the header has {width}{hint}")
                yield line, cells + [""] * (width - len(cells))
            line = skip + reader.line_num + 1
    except csv.Error as error:
        if last.endswith("\n") or line < skip + reader.line_num:
            raise LineError(line, f"a quote is unclosed or out of place ({error})") from None
        skipped.cut = line
