"""What a log says of each request besides its time: its path, and how it was answered."""

from collections.abc import Sequence
from enum import IntEnum
from functools import cache

import numpy as np
from numpy.typing import NDArray

from slotwise.model import Ints
from slotwise.workload.columns import PATHS, STATUSES, plain
from slotwise.workload.formats import path_of
from slotwise.workload.sheet import Sheet

_ACCESS_LOG = {"time", "service", "duration", "wait", "outcome", "status"}
# A proxy gives these itself, to requests for names and paths that lead nowhere.
_REFUSALS = {301, 308, *range(400, 499)} - {408, 429}


class Answer(IntEnum):
    USUAL = 0
    REFUSED = 1
    """It got a status such as 404, which does not show that any service was there."""
    CONNECTION = 2
    """It is a WebSocket or a TCP connection, whose duration is how long it was open."""
    CANCELLED = 3
    """Its client gave up."""


def is_an_access_log(sheet: Sheet) -> bool:
    """Whether it is the agent's own log, which tells the wait apart from the duration."""
    return set(map(plain, sheet.cells)) >= _ACCESS_LOG


def answers_of(sheet: Sheet) -> Ints:
    """An `Answer` for each row."""
    if is_an_access_log(sheet):
        columns = (sheet.column(sheet.headings(name)[0]).texts for name in ("outcome", "status"))
        answers = map(cache(_by_outcome), *columns)
    else:
        known = sheet.records.known
        statuses = _first_filled(sheet, known.status if known else sheet.headings(*STATUSES))
        answers = map(cache(_by_status), statuses)
    return np.fromiter(answers, np.int64, len(sheet.lines))


def paths_of(sheet: Sheet) -> NDArray[np.object_]:
    """Each row's path without its query, which is empty if the log has none."""
    known = sheet.records.known
    texts = _first_filled(sheet, known.path if known else sheet.headings(*PATHS))
    return np.array(list(map(cache(path_of), texts)), dtype=object)


def _by_outcome(outcome: str, status: str) -> Answer:
    """The agent logs only requests that took a turn, so none counts as refused."""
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
