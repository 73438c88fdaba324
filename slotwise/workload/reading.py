"""One log, from its bytes to its requests."""

import math
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from itertools import chain, compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slotwise.errors import InputError
from slotwise.limits import MAX_SERVICES, check_name
from slotwise.model import Floats
from slotwise.workload import cells, plausibility
from slotwise.workload.answers import Answer, answers_of, clients_of, colds_of, paths_of, waits_of
from slotwise.workload.columns import may_be, unit_of
from slotwise.workload.formats import BLANKS, PATH, Format
from slotwise.workload.records import is_json, json_records, parquet_records, patterned_records
from slotwise.workload.roles import Roles, find_roles, is_an_access_log
from slotwise.workload.rows import delimited_records, from_text
from slotwise.workload.sheet import Column, Sheet, Skipped
from slotwise.workload.streams import (
    LineError,
    NoRequestsError,
    Text,
    check_decoded,
    has_stray_bytes,
    open_log,
)

Columns = dict[str, NDArray[Any]]
UNNAMED = "(unnamed)"
_MOST_SPREAD = 20_000_000


@dataclass(frozen=True, slots=True)
class TraceFormat:
    """What the user says of a file, where it cannot be told from the file."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """By role: time, end, service, duration, count, session or cold."""
    time_unit: str | None = None
    duration_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None


class LogTraits(NamedTuple):
    """What is known of a log as a whole, which decides how its requests are replayed."""

    finds_sessions: bool = False
    """The user has neither named a session column nor said that there is none."""
    names_sessions: bool = False
    """Each of its clients is meant to be one, where an address may hide many."""
    may_hold_waits: bool = False
    """Its durations were timed by another system, and may include that system's waiting."""
    swaps: bool = False
    """That system starts services on demand."""
    is_named_by_path: bool = False
    """The first part of each path names the service."""
    has_whole_seconds: bool = False
    """Its times were rounded to seconds."""


class Log(NamedTuple):
    origin: Decimal
    columns: Columns
    """A value for each request, under the names of Trace's fields. `times` are after `origin`.

    `services`, `entries` and `clients` are still text. The last two, and `keys`, may be missing.
    """
    how: str
    notes: list[str]
    traits: LogTraits
    listed: tuple[int, str]
    """If it is a page: how many requests there are in all, and how to get them."""


def read_log(path: Path, form: TraceFormat) -> Log:
    """Raises LineError, or InputError if the file cannot be read at all."""
    skipped, named = Skipped(), form.columns
    with open_log(path) as stream:
        text = None if stream.peek().startswith(b"PAR1") else Text(stream, form.encoding)
        if text is None:
            sheet = parquet_records(stream, named)
        elif not text.head.strip():
            raise NoRequestsError(1, "the file is empty")
        elif is_json(text):
            sheet = json_records(text, named, skipped)
        else:
            patterned = patterned_records(text, named, skipped)
            sheet = patterned or delimited_records(text, named, skipped)
        sheet.fill(partial(_look_early, named))
    try:
        if not sheet.lines:
            if sheet.known is None:
                find_roles(sheet, named)  # what was taken for a header may be none
            raise NoRequestsError(sheet.header_line, "there are no requests below the header")
        return _interpret(sheet, find_roles(sheet, named), form, skipped)
    except LineError:
        raise
    except InputError as error:
        raise LineError(sheet.header_line, str(error)) from None


def _look_early(named: Mapping[str, str], sheet: Sheet) -> None:
    try:
        roles = find_roles(sheet, named)
    except InputError:
        return  # a later row may yet bring the column
    _check_count(roles.services(sheet), sheet, roles)


def _check_count(names: list[str], sheet: Sheet, roles: Roles) -> None:
    if len(set(names)) <= MAX_SERVICES:
        return
    # The names that a scanner tried are left out later, once all the files have been read.
    if len(set(compress(names, answers_of(sheet) != Answer.REFUSED))) > MAX_SERVICES:
        source = roles.part or repr(roles.headings["service"])
        raise LineError(
            sheet.header_line,
            f"{source} names over {MAX_SERVICES:,} services, more than an edge may have; "
            "choose another --service-column, or filter the log",
        )


def _interpret(sheet: Sheet, roles: Roles, form: TraceFormat, skipped: Skipped) -> Log:
    known, heading, notes = sheet.known, roles.headings, list[str]()
    for text in heading.values():  # a heading may state a unit, such as µs
        check_decoded(sheet.header_line, text)
    if known is None:
        _leave_out_bare_records(sheet, roles, skipped)
    if (known is None or known.free_form) and "service" not in form.columns:
        plausibility.check_service(sheet, roles)
    if known is not None:
        _leave_out_nameless(sheet, roles, notes)
    _check_count(texts := roles.services(sheet), sheet, roles)
    names = _names(Column(sheet.lines, texts), notes)
    origin, times, durations, read = _timings(sheet, roles, form)
    stated = roles.duration_unit if known is None else roles.duration_unit not in (None, "s")
    if "duration" in heading and not (form.duration_unit or stated):
        plausibility.check_unit(sheet, roles, times, durations, len(set(names)))
    is_ours = plausibility.is_the_plain_form(roles)
    guessed = known is None and "time" not in form.columns and not is_ours
    if guessed and {"time", "duration"} <= heading.keys():
        plausibility.check_start(roles, times, durations)
    if skipped.count:
        notes.append(
            f"left out {skipped.count:,} lines that are not requests, from line {skipped.first}"
        )
    if skipped.cut:
        notes.append(f"left out line {skipped.cut}, which is only half written")
    if known is not None:
        notes += _hints(known, sheet, roles, names, durations)
    source = f"{roles.part} in {heading['service']!r}" if roles.part else repr(heading["service"])
    how = f"{f'read as {known.name}: ' if known else ''}service from {source}, {read}"
    if {"session", "count"} <= heading.keys():
        raise InputError("--session-column needs a row for each request, and not a --count-column")
    clients, names_sessions = clients_of(sheet, roles)
    is_plain = is_an_access_log(sheet) or (known is None and is_ours)
    stamps = times if "time" in heading else times + np.nan_to_num(durations)
    traits = LogTraits(
        finds_sessions=form.columns.get("session") != "none"
        and not {"session", "count"} & {*heading},
        names_sessions=names_sessions,
        may_hold_waits=not is_plain and not {"duration", "count"} & {*form.columns},
        swaps=known is not None and known.swaps,
        is_named_by_path=roles.part == PATH,
        has_whole_seconds=known is not None and np.allclose(stamps, stamps.round(), 0, 1e-6),
    )
    edges = sheet.column(heading["edge"]).texts if "edge" in heading else []
    labels = {"services": names, "entries": edges, "clients": clients}
    if "clientname" in heading and any(keys := sheet.column(heading["clientname"]).texts):
        labels["keys"] = [unicodedata.normalize("NFC", from_text(text)) for text in keys]
    columns = {key: np.array(texts, object) for key, texts in labels.items() if texts}
    columns |= {"times": times, "durations": durations, "waits": waits_of(sheet, form.decimal)}
    columns |= {"answers": answers_of(sheet), "paths": paths_of(sheet)}
    columns["colds"] = colds_of(sheet, roles, form.columns, form.decimal, notes)
    if "count" in heading:
        columns = _spread(columns, sheet, roles)
        how = f"{how.partition(', duration up')[0]}, spread by {heading['count']!r}"
    advice = (known and known.paged) or "give all the pages to --trace"
    return Log(origin, columns, how, notes, traits, (skipped.listed, advice))


def _hints(
    known: Format, sheet: Sheet, roles: Roles, names: list[str], durations: Floats
) -> Iterator[str]:
    if np.isnan(durations).all():
        if any(sheet.cells.get("last", ())):
            yield "if its last number is a duration, give --duration-column last, and its unit"
        for key in sheet.header:
            if may_be("duration", key) and key not in known.keys:
                yield f"if {key!r} is the duration, give --duration-column and --duration-unit"
    if roles.part and len(set(names)) == 1:
        yield f"{roles.part} is always {names[0]!r}; --service-column can choose another"


def _leave_out_bare_records(sheet: Sheet, roles: Roles, skipped: Skipped) -> None:
    """Such as a server's other messages, in JSON. In a table, every row is a request."""
    if not sheet.delimiter and "duration" in roles.headings:
        columns = (sheet.column(roles.headings[role]).texts for role in ("service", "duration"))
        sheet.keep_only(list(map(any, zip(*columns, strict=True))), skipped)


def _leave_out_nameless(sheet: Sheet, roles: Roles, notes: list[str]) -> None:
    """Such as a scanner's garbage, or a span that called no model."""
    clock = roles.headings.get("time") or roles.headings["end"]
    times, answers = sheet.column(clock).texts, answers_of(sheet).tolist()
    # A name in another encoding is kept if it was served, so that the user is asked for that.
    kept = [
        bool(time)
        and name not in BLANKS
        and len(name) <= 200
        and (name.isprintable() or (has_stray_bytes(name) and answer != Answer.REFUSED))
        for name, time, answer in zip(roles.services(sheet), times, answers, strict=True)
    ]
    sheet.keep_only(kept, nameless := Skipped())
    if nameless.count:
        notes.append(
            f"left out {nameless.count:,} lines that name no service, from line {nameless.first}"
        )


def _timings(sheet: Sheet, roles: Roles, form: TraceFormat) -> tuple[Decimal, Floats, Floats, str]:
    heading, known = roles.headings, sheet.known
    found: dict[str, Column] = {
        role: sheet.column(heading[role]) for role in ("time", "end", "duration") if role in heading
    }
    for date in sheet.headings("date")[:1]:
        for role in (role for role in found.keys() - {"duration"} if heading[role] != date):
            pairs = zip(sheet.column(date).texts, found[role].texts, strict=True)
            found[role].texts = [f"{day} {at}" if ":" in at[:3] else at for day, at in pairs]
    by_a_program = known is not None and not sheet.delimiter
    mark = form.decimal or (
        "." if by_a_program else cells.decimal_mark(chain(*found.values()), sheet.delimiter)
    )

    def instants(role: str, column: Column) -> tuple[list[Decimal], str]:
        unit = form.time_unit or unit_of(heading[role])
        read = cells.instants_by_kind if by_a_program and not unit else cells.instants
        return read(column, unit, mark, form.date_order)

    clock = "time" if "time" in found else "end"
    moments, how = instants(clock, found[clock])
    origin = min(moments)
    times = np.fromiter((float(moment - origin) for moment in moments), float, len(moments))
    del moments
    read, seconds = f"{clock} from {heading[clock]!r} {how}", np.full(len(times), math.nan)
    if "duration" in found:
        unit = form.duration_unit or roles.duration_unit or "s"
        seconds = np.array(cells.durations(found["duration"], unit, mark))
        read += f", duration from {heading['duration']!r} in {unit}"
    elif clock == "time" and "end" in found:
        ended = [text not in BLANKS or known is None for text in found["end"].texts]
        ends = found["end"].only(ended)
        seconds[ended] = [float(end - origin) for end in instants("end", ends)[0]] - times[ended]
        if (early := np.flatnonzero(seconds < -1e-6)).size:
            raise LineError(sheet.lines[early[0]], "the request ends before it starts")
        seconds, read = np.abs(seconds), f"{read}, duration up to {heading['end']!r}"
    seconds = np.round(seconds, 9)
    return origin, times - np.nan_to_num(seconds) if clock == "end" else times, seconds, read


def _spread(columns: Columns, sheet: Sheet, roles: Roles) -> Columns:
    """Each row stands for so many requests, evenly until its end or the next row's time."""
    column = sheet.column(roles.headings["count"])
    for line, text in column:
        if not text.removesuffix(".0").isdecimal():
            raise LineError(line, f"{text[:40]!r} is not a count")
    counts = np.array([float(text) for text in column.texts])
    if not 0 < counts.sum() <= _MOST_SPREAD:
        raise InputError(f"its counts must add up to between 1 and {_MOST_SPREAD:,}")
    times, durations = columns["times"], columns["durations"]
    counts, steps = counts.astype(np.int64), np.diff(np.unique(times))
    own_ends = "duration" not in roles.headings and not np.isnan(durations).any()
    widths = durations if own_ends else np.full(len(counts), steps.min() if steps.size else 0.0)
    rows = np.repeat(np.arange(len(counts)), counts)
    shares = (np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]) / counts[rows]
    spread = {key: values[rows] for key, values in columns.items()}
    spread["times"] += shares * widths[rows]
    if own_ends:
        spread["durations"][:] = math.nan
    return spread


def _names(column: Column, notes: list[str]) -> list[str]:
    cleaned: dict[str, str] = {}
    for line, text in column:
        if text not in cleaned:
            check_decoded(line, text)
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
    return [cleaned[text] for text in column.texts]
