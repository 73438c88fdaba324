"""A trace file's header and rows, from delimited text or JSON Lines, with line numbers."""

import csv
import io
import json
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

from slotwise.errors import InputError
from slotwise.workload.columns import likeness

_HEADER_WITHIN = 50  # lines
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


class LineError(InputError):
    """Something is wrong on one line of a trace."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


class Sheet(NamedTuple):
    header: list[str]
    header_line: int
    rows: Iterator[tuple[int, list[str]]]
    """Each row's line and cells. Blank rows and repeats of the header are left out."""
    delimiter: str = ""


def as_text(cell: str) -> str:
    """A cell to write to a CSV, marked so that a spreadsheet will not run it as a formula."""
    return "'" + cell if cell.startswith(_FORMULA_STARTS) else cell


def from_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def read_sheet(text: str, named: Mapping[str, str]) -> Sheet:
    if not text.strip():
        raise LineError(1, "the file is empty")
    if text.lstrip().startswith("{"):
        return _json_lines(text)
    best = (-1, 0, 0, ",", [""])
    for number, line in enumerate(islice(io.StringIO(text), _HEADER_WITHIN), 1):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line[:65536]], delimiter=delimiter, skipinitialspace=True), [])
            header = [cell.strip() for cell in cells]
            score = likeness(header, named) if len(header) > 1 else -1
            best = max(best, (score, -number, len(header), delimiter, header))
    score, above, _, delimiter, header = best
    if score < 0:
        raise LineError(1, "found no header; a trace begins with one like time,service,duration")
    for number, line in enumerate(islice(io.StringIO(text), -above - 1), 1):
        if (
            line[:1].isdigit()
            and line.count(delimiter) == len(header) - 1
            and line[-2] != delimiter
        ):
            raise LineError(number, f"this looks like a request, above the header on line {-above}")
    return Sheet(header, -above, _delimited(text, delimiter, header, -above), delimiter)


def _delimited(
    text: str, delimiter: str, header: list[str], skip: int
) -> Iterator[tuple[int, list[str]]]:
    csv.field_size_limit(2**31 - 1)  # logs may hold whole prompts
    lines = islice(io.StringIO(text), skip, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    width = len(header)
    needed = max(at for at, heading in enumerate(header, 1) if heading or at == 1)
    line = skip + 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and cells != header:
                if any(cells[width:]) or len(cells) < needed:
                    hint = "; quote any decimal commas" * (delimiter == "," and len(cells) > width)
                    raise LineError(line, f"{len(cells)} fields, but the header has {width}{hint}")
                yield line, cells + [""] * (width - len(cells))
            line = skip + reader.line_num + 1
    except csv.Error as error:
        raise LineError(line, f"a quote is unclosed or out of place ({error})") from None


def _json_lines(text: str) -> Sheet:
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    records: list[tuple[int, dict[str, str]]] = []
    keys: dict[str, str] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            try:
                record = decoder.decode(line)
            except (ValueError, RecursionError) as error:
                problem = getattr(error, "msg", "nested too deeply")
                raise LineError(
                    number, f"expected one JSON object on the line: {problem}"
                ) from None
            if not isinstance(record, dict):
                raise LineError(number, "expected one JSON object on the line")
            records.append((number, dict(_flatten(record, ""))))
            keys |= records[-1][1]
    rows = ((number, [record.get(key, "") for key in keys]) for number, record in records)
    return Sheet(list(keys), records[0][0], rows)


def _flatten(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, "" if value is None else str(value).strip()
