"""Recorded requests, from logs as people really have them. docs/traces.md gives the rules."""

import math
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import chain
from pathlib import Path

import numpy as np

from slotwise.config.text import UndecodableError, read_text
from slotwise.errors import InputError
from slotwise.limits import check_name
from slotwise.model import Floats, Ints
from slotwise.workload import cells
from slotwise.workload.columns import find_columns, plain, unit_of
from slotwise.workload.rows import LineError, Sheet, from_text, read_sheet

UNNAMED = "(unnamed)"


@dataclass(frozen=True, slots=True)
class TraceFormat:
    """What the user says of a file, where it cannot be told from the file."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """By role: time, end, service or duration."""
    time_unit: str | None = None
    duration_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None


@dataclass(frozen=True, slots=True)
class Trace:
    """Requests in order of time, from 0. The order of the file's rows leaves no mark."""

    names: list[str]
    times: Floats
    services: Ints
    durations: Floats
    """NaN where the file gives none."""
    notes: list[str]
    """How the file was read, for the user to check."""
    entries: Ints | None = None
    """If there is an `edge` column: its values, numbered from 0 in order, and -1 for a blank."""


def load_trace(path: Path, form: TraceFormat | None = None) -> Trace:
    form = form or TraceFormat()
    notes: list[str] = []
    try:
        text = read_text(path, form.encoding)
    except UndecodableError:
        if form.encoding:
            raise
        # Only names can differ between code pages, and any reading keeps them apart.
        text = read_text(path, lenient=True)
        notes.append("not UTF-8, so read as Western European; if names look wrong, give --encoding")
    try:
        return _parse(read_sheet(text, form.columns), form, notes)
    except LineError as error:
        raise InputError(f"{path}:{error.line}: {error}") from None


def _gather(sheet: Sheet, columns: dict[str, int]) -> dict[str, list[cells.Cell]]:
    found: dict[str, list[cells.Cell]] = {role: [] for role in columns}
    date = next((at for at, heading in enumerate(sheet.header) if plain(heading) == "date"), None)
    for line, row in sheet.rows:
        for role, at in columns.items():
            text = row[at]
            if date not in (None, at) and role in ("time", "end") and ":" in text[:3]:
                text = f"{row[date or 0]} {text}"
            found[role].append((line, text))
    if not found["service"]:
        raise LineError(sheet.header_line, "there are no requests below the header")
    return found


def _parse(sheet: Sheet, form: TraceFormat, notes: list[str]) -> Trace:
    try:
        columns = find_columns(sheet.header, form.columns)
    except InputError as error:
        raise LineError(sheet.header_line, str(error)) from None
    heading = {role: sheet.header[at] for role, at in columns.items()}
    spare = (at for at in range(len(sheet.header)) if at not in columns.values())
    entry = [at for at in spare if plain(sheet.header[at]) == "edge"]
    found = _gather(sheet, columns | ({"edge": entry[0]} if entry else {}))
    entries = _numbered(found.pop("edge")) if entry else None
    names = _names(found.pop("service"), notes)
    mark = form.decimal or cells.decimal_mark(chain(*found.values()), sheet.delimiter)

    def instants(role: str) -> tuple[list[Decimal], str]:
        unit = form.time_unit or unit_of(heading[role])
        return cells.instants(found[role], unit, mark, form.date_order)

    clock = "time" if "time" in found else "end"
    moments, how = instants(clock)
    read = [f"service from {heading['service']!r}", f"{clock} from {heading[clock]!r} {how}"]
    if "duration" in found:
        unit = form.duration_unit or unit_of(heading["duration"]) or "s"
        seconds = cells.durations(found["duration"], unit, mark)
        read.append(f"duration from {heading['duration']!r} in {unit}")
    elif clock == "time" and "end" in found:
        seconds = [float(end - at) for at, end in zip(moments, instants("end")[0], strict=True)]
        if min(seconds) < 0:
            line = found["end"][seconds.index(min(seconds))][0]
            raise LineError(line, "the request ends before it starts")
        read.append(f"duration up to {heading['end']!r}")
    else:
        seconds = [math.nan] * len(names)

    durations = np.round(np.array(seconds), 9)
    origin = min(moments)
    times = np.array([float(moment - origin) for moment in moments])
    if clock == "end":
        times -= np.nan_to_num(durations)
    times = np.round(times - times.min(), 6)
    known = {name: position for position, name in enumerate(sorted(set(names)))}
    services = np.array([known[name] for name in names], dtype=np.int64)
    order = np.lexsort((services if entries is None else entries, durations, services, times))
    entries = None if entries is None else entries[order]
    notes.insert(0, f"{len(names):,} requests to {len(known):,} services: {', '.join(read)}")
    return Trace(list(known), times[order], services[order], durations[order], notes, entries)


def _numbered(column: list[cells.Cell]) -> Ints:
    values = sorted({text for _, text in column} - {""}, key=lambda text: (len(text), text))
    numbers = {text: number for number, text in enumerate(values)}
    return np.array([numbers.get(text, -1) for _, text in column], dtype=np.int64)


def _names(column: list[cells.Cell], notes: list[str]) -> list[str]:
    cleaned: dict[str, str] = {}
    for line, text in column:
        if text not in cleaned:
            try:
                cleaned[text] = check_name(unicodedata.normalize("NFC", from_text(text)) or UNNAMED)
            except InputError as error:
                raise LineError(line, str(error)) from None
    spellings: dict[str, str] = {}
    for name in cleaned.values():
        if (other := spellings.setdefault(name.casefold(), name)) != name:
            notes.append(f"{other!r} and {name!r} differ only in case, and count as two services")
            break
    if blank := [line for line, text in column if not text]:
        notes.append(
            f"{len(blank):,} rows name no service, the first on line {blank[0]}; "
            f"they count as one service, {UNNAMED}"
        )
    return [cleaned[text] for _, text in column]
