"""What a log says of each request besides its time: its client, its path and its answer."""

import math
import re
from collections.abc import Mapping, Sequence
from enum import IntEnum
from functools import cache

import numpy as np
from numpy.typing import NDArray

from slotwise.model import Floats, Ints
from slotwise.workload import cells
from slotwise.workload.columns import PATHS, SESSIONS, STATUSES, plain, unit_of
from slotwise.workload.formats import BLANKS, CLIENT, path_of
from slotwise.workload.roles import Roles, filled_keys, is_an_access_log
from slotwise.workload.sheet import Sheet
from slotwise.workload.streams import LineError

# A proxy gives these itself, to requests for names and paths that lead nowhere.
_REFUSALS = {301, 308, *range(400, 499)} - {408, 429}
_PORT = re.compile(r"(?:(?<=\])|(?<=\.\d)|(?<=\.\d\d)|(?<=\.\d\d\d)):\d+$")
_YES_OR_NO = {"true", "false", "yes", "no", "y", "n", "t", "f"}
_LONGEST_COLD = 86_400.0
_REMEDY = "give the seconds that a cold request takes more, or --cold-column none"


class Answer(IntEnum):
    USUAL = 0
    REFUSED = 1
    """It got a status such as 404, which does not show that any service was there."""
    CONNECTION = 2
    """It is a WebSocket or a TCP connection, whose duration is how long it was open."""
    CANCELLED = 3
    """Its client gave up."""


def answers_of(sheet: Sheet) -> Ints:
    """An `Answer` for each row."""
    if is_an_access_log(sheet):
        columns = (sheet.column(sheet.headings(name)[0]).texts for name in ("outcome", "status"))
        answers = map(cache(_by_outcome), *columns)
    else:
        keys = sheet.known.status if sheet.known else sheet.headings(*STATUSES)
        answers = map(cache(_by_status), _first_filled(sheet, keys))
    return np.fromiter(answers, np.int64, len(sheet.lines))


def paths_of(sheet: Sheet) -> NDArray[np.object_]:
    """Each row's path without its query, which is empty if the log has none."""
    texts = _first_filled(sheet, sheet.known.path if sheet.known else sheet.headings(*PATHS))
    return np.array(list(map(cache(path_of), texts)), dtype=object)


def clients_of(sheet: Sheet, roles: Roles) -> tuple[list[str], bool]:
    """Which client sent each request, or an empty list if the log does not tell them apart.

    Also returns whether each value is meant to be one client, where an address may hide many.
    """
    addresses = sheet.known.client if sheet.known else ()
    sessions = (heading for heading in sheet.cells if plain(heading) in SESSIONS)
    found = filled_keys(sheet, *sessions, *sheet.headings(CLIENT), *addresses)
    heading = roles.headings.get("session", found[0] if found else None)
    if heading is None or "count" in roles.headings:
        return [], False

    @cache
    def client(text: str) -> str:
        """A client's port changes with each connection."""
        return "" if text in BLANKS else _PORT.sub("", text) if heading in addresses else text

    names_sessions = is_an_access_log(sheet) or plain(heading) in SESSIONS
    return list(map(client, sheet.column(heading).texts)), names_sessions


def waits_of(sheet: Sheet, decimal: str | None) -> Floats:
    """Only the agent's own log says how long each request waited."""
    if not is_an_access_log(sheet):
        return np.zeros(len(sheet.lines))
    column = sheet.column(sheet.headings("wait")[0])
    mark = decimal or cells.decimal_mark(column, sheet.delimiter)
    return np.nan_to_num(cells.durations(column, "s", mark))


def colds_of(
    sheet: Sheet, roles: Roles, named: Mapping[str, str], decimal: str | None, notes: list[str]
) -> Floats:
    """The further seconds that each request takes after its service has stopped, or else NaN.

    It adds a note if the log has such a column.
    """
    unknown = np.full(len(sheet.lines), math.nan)
    if (heading := roles.headings.get("cold")) is None:
        return unknown
    column, unit = sheet.column(heading), unit_of(heading) or "s"
    words = {text.lower() for text in set(column.texts)} - {""}
    if words and words <= _YES_OR_NO and "cold" not in named:  # as in logs of serverless functions
        notes.append(f"{heading!r} says only whether a request was cold, so it is not used")
        return unknown
    try:
        mark = decimal or cells.decimal_mark(column, sheet.delimiter)
    except LineError as error:
        raise LineError(error.line, f"in {heading!r}, {error}") from None
    try:
        colds = np.array(cells.durations(column, unit, mark))
    except LineError as error:
        raise LineError(error.line, f"in {heading!r}, {error}; {_REMEDY}") from None
    for row in np.flatnonzero(colds > _LONGEST_COLD)[:1].tolist():
        problem = f"in {heading!r}, {column.texts[row][:40]} {unit} is over a day"
        raise LineError(sheet.lines[row], f"{problem}; {_REMEDY}")
    if known := int((~np.isnan(colds)).sum()):
        notes.append(
            f"{known:,} requests take longer after a stop, by {heading!r} (in {unit}), which "
            "counts as waiting; --cold-column none ignores it"
        )
    return colds


def _by_outcome(outcome: str, status: str) -> Answer:
    """The agent logs only requests that had a lease, so none counts as refused."""
    if outcome.lower() == "cancelled":
        return Answer.CANCELLED
    was_open = outcome.lower() == "served" and status.removesuffix(".0") in ("0", "101")
    return Answer.CONNECTION if was_open else Answer.USUAL


def _by_status(text: str) -> Answer:
    digits = text.removesuffix(".0")
    status = int(digits) if len(digits) == 3 and digits.isdecimal() else 0
    if status == 101:
        return Answer.CONNECTION
    return Answer.REFUSED if status in _REFUSALS else Answer.USUAL


def _first_filled(sheet: Sheet, keys: Sequence[str]) -> list[str]:
    columns = (sheet.column(key).texts for key in keys)
    return next(filter(any, columns), [""] * len(sheet.lines))
