"""Which client sent each request of a log, and whether its clients wait for their answers."""

import re
from functools import cache

import numpy as np

from slotwise.model import Floats, Ints
from slotwise.workload.columns import SESSIONS, plain
from slotwise.workload.formats import BLANKS, CLIENT
from slotwise.workload.roles import Roles
from slotwise.workload.sheet import Sheet

_ACCESS_LOG = ["time", "service", "duration", "wait", "outcome", "status"]
_OWN_CLIENTS = "the access log's"  # its times alone cannot tell, since they leave out the waits
_PORT = re.compile(r"(?:(?<=\])|(?<=\.\d)|(?<=\.\d\d)|(?<=\.\d\d\d)):\d+$")
_ENOUGH = 20  # requests that come just after an answer


def sessions_of(sheet: Sheet, roles: Roles) -> list[str] | None:
    if "session" not in roles.headings:
        return None
    is_address = sheet.records.known is not None and roles.headings["session"] in (
        sheet.records.known.client
    )

    @cache
    def session(text: str) -> str:
        """A client's port changes with each connection."""
        return "" if text in BLANKS else _PORT.sub("", text) if is_address else text

    return list(map(session, sheet.column(roles.headings["session"]).texts))


def is_an_access_log(sheet: Sheet) -> bool:
    """The agent's own, which tells the wait apart from the duration."""
    return sheet.records.header[: len(_ACCESS_LOG)] == _ACCESS_LOG


def session_column(sheet: Sheet) -> str:
    """What --session-column could name, if anything."""
    header, known = sheet.records.header, sheet.records.known
    if is_an_access_log(sheet) and CLIENT in header:
        return _OWN_CLIENTS
    for heading in header:
        if plain(heading) in SESSIONS:
            return heading
    return CLIENT if CLIENT in header or (known is not None and known.client) else ""


def sessions_hint(column: str, times: Floats, services: Ints, durations: Floats) -> str:
    """For a trace that was read without --session-column."""
    if column == _OWN_CLIENTS:
        return f"if its clients wait for their answers, give --session-column {CLIENT}"
    if plain(column) not in SESSIONS and not _follow_answers(times, services, durations):
        return ""
    how = f"--session-column {column}" if column else "a --session-column"
    return f"this looks like sessions; with {how}, each request waits for the answer to the last"


def _follow_answers(times: Floats, services: Ints, durations: Floats) -> bool:
    """Strangers come at least as often during a request as in the same time after it."""
    order = np.argsort(services, kind="stable")
    same, lengths = np.diff(services[order]) == 0, durations[order][:-1]
    gaps = np.diff(times[order])
    during = (same & (gaps < lengths)).sum()
    after = (same & (gaps >= lengths) & (gaps < 2 * lengths)).sum()
    return bool(after >= max(_ENOUGH, 3 * during, len(times) / 4))
