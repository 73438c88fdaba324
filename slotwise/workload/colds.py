"""A log's `cold` column: the further time that a request takes after its service has stopped."""

import math
from collections.abc import Mapping

import numpy as np

from slotwise.model import Floats
from slotwise.workload import cells
from slotwise.workload.columns import unit_of
from slotwise.workload.roles import Roles
from slotwise.workload.sheet import Sheet
from slotwise.workload.streams import LineError

_YES_OR_NO = {"true", "false", "yes", "no", "y", "n", "t", "f"}
_LONGEST = 86_400.0
_REMEDY = "give the seconds that a cold request takes more, or --cold-column none"


def colds_of(
    sheet: Sheet, roles: Roles, named: Mapping[str, str], decimal: str | None, notes: list[str]
) -> Floats:
    """Seconds, with NaN where the log does not say. It adds a note if it has such a column."""
    unknown = np.full(len(sheet.lines), math.nan)
    if (heading := roles.headings.get("cold")) is None:
        return unknown
    column, unit = sheet.column(heading), unit_of(heading) or "s"
    words = {text.lower() for text in set(column.texts)} - {""}
    if words and words <= _YES_OR_NO and "cold" not in named:  # as in logs of serverless functions
        notes.append(f"{heading!r} says only whether a request was cold, so it is not used")
        return unknown
    try:
        mark = decimal or cells.decimal_mark(column, sheet.records.delimiter)
    except LineError as error:
        raise LineError(error.line, f"in {heading!r}, {error}") from None
    try:
        colds = np.array(cells.durations(column, unit, mark))
    except LineError as error:
        raise LineError(error.line, f"in {heading!r}, {error}; {_REMEDY}") from None
    for row in np.flatnonzero(colds > _LONGEST)[:1].tolist():
        problem = f"in {heading!r}, {column.texts[row][:40]} {unit} is over a day"
        raise LineError(sheet.lines[row], f"{problem}; {_REMEDY}")
    if known := int((~np.isnan(colds)).sum()):
        notes.append(
            f"{known:,} requests take longer after a stop, by {heading!r} (in {unit}), which "
            "counts as waiting; --cold-column none ignores it"
        )
    return colds
