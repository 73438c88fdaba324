"""Which client sent each request of a log."""

import re
from functools import cache

from slotwise.workload.answers import is_an_access_log
from slotwise.workload.columns import SESSIONS, plain
from slotwise.workload.formats import BLANKS, CLIENT
from slotwise.workload.roles import Roles, filled_keys
from slotwise.workload.sheet import Sheet

_PORT = re.compile(r"(?:(?<=\])|(?<=\.\d)|(?<=\.\d\d)|(?<=\.\d\d\d)):\d+$")


def client_heading(sheet: Sheet, roles: Roles) -> str | None:
    """The column that the user named for sessions, or else the one that tells clients apart."""
    if "session" in roles.headings:
        return roles.headings["session"]
    known = sheet.records.known
    sessions = (heading for heading in sheet.cells if plain(heading) in SESSIONS)
    clients = (heading for heading in sheet.cells if plain(heading) == CLIENT)
    return next(
        iter(filled_keys(sheet, *sessions, *clients, *(known.client if known else ()))), None
    )


def names_sessions(sheet: Sheet, heading: str) -> bool:
    """Whether each value is meant to be one client, where an address may hide many."""
    return is_an_access_log(sheet) or plain(heading) in SESSIONS


def clients_of(sheet: Sheet, heading: str) -> list[str]:
    is_address = sheet.records.known is not None and heading in sheet.records.known.client

    @cache
    def client(text: str) -> str:
        """A client's port changes with each connection."""
        return "" if text in BLANKS else _PORT.sub("", text) if is_address else text

    return list(map(client, sheet.column(heading).texts))
