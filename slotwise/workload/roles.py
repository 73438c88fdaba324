"""Which of a sheet's columns is what: from its format, or else from its headings, and the flags."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial

from slotwise.errors import InputError
from slotwise.workload import columns
from slotwise.workload.columns import COUNTS, EXACT, PATHS, columns_called, plain
from slotwise.workload.formats import BLANKS, CLIENT, HOST, PATH, Format, first_part_of, host_of
from slotwise.workload.sheet import Sheet

_ACCESS_LOG = {"time", "service", "duration", "wait", "outcome", "status"}


@dataclass(slots=True)
class Roles:
    headings: dict[str, str] = field(default_factory=dict)
    """By role: time, end, service, duration, count, session, edge, cold and clientname."""
    duration_unit: str | None = None
    """If the format or the heading says."""
    part: str = ""
    """HOST or PATH, if the service is only that much of its cell."""

    def services(self, sheet: Sheet) -> list[str]:
        texts = sheet.column(self.headings["service"]).texts
        cut: Callable[[str], str] = host_of if self.part == HOST else first_part_of
        return list(map(cache(cut) if self.part == HOST else cut, texts)) if self.part else texts


def find_roles(sheet: Sheet, named: Mapping[str, str]) -> Roles:
    """Raises InputError."""
    header, known = sheet.header, sheet.known
    roles = _by_headings(sheet, named) if known is None else _by_format(sheet, known, named)
    if named.get("count", "none") != "none":
        roles.headings["count"] = _called(named["count"], header)
    # An access log of six columns has no clients, and may lie beside newer ones that do.
    lacks_clients = is_an_access_log(sheet) and not columns_called(CLIENT, header)
    if named.get("session", "none") not in ("none", *[CLIENT] * lacks_clients):
        roles.headings["session"] = _session_heading(sheet, named["session"])
    if named.get("cold", "none") != "none":
        roles.headings["cold"] = _called(named["cold"], header)
    unasked = [role for role in EXACT if role not in named]
    for heading in header:
        if plain(heading) in unasked and heading not in roles.headings.values():
            roles.headings.setdefault(plain(heading), heading)
    if roles.duration_unit is None and "duration" in roles.headings:
        roles.duration_unit = columns.unit_of(roles.headings["duration"])
    return roles


def is_an_access_log(sheet: Sheet) -> bool:
    """Whether it is the agent's own log, which tells the wait apart from the duration."""
    return set(map(plain, sheet.cells)) >= _ACCESS_LOG


def _called(name: str, header: list[str]) -> str:
    return header[columns.required(name, header)[0]]


def _session_heading(sheet: Sheet, name: str) -> str:
    if name != CLIENT or sheet.known is None or name in sheet.header:
        return _called(name, sheet.header)
    if not (found := filled_keys(sheet, *sheet.known.client)):
        raise InputError("this log has no client's address or key; name another --session-column")
    return found[0]


def filled_keys(sheet: Sheet, *keys: str) -> list[str]:
    """Those of the keys that have a value in some row."""
    return [k for k in keys if any(text not in ("", "-", "_") for text in sheet.cells.get(k, ()))]


def _variety(texts: list[str]) -> int:
    return len(set(texts).difference(BLANKS))


def _by_headings(sheet: Sheet, named: Mapping[str, str]) -> Roles:
    header, part = sheet.header, ""
    for heading in header if "count" not in named else ():
        counts = set(sheet.column(heading).texts) if plain(heading) in COUNTS else set()
        is_count = all(text.replace(".", "", 1).isdigit() for text in counts - {""})
        if is_count and counts - {"", "1", "1.0"} and heading not in named.values():
            raise InputError(
                f"each row may stand for as many requests as {heading!r} says; give --count-column "
                f"{heading} to spread them over its time, or --count-column none"
            )
    if named.get("service") == "path" and not columns_called("path", header):
        paths = [heading for name in PATHS for heading in header if plain(heading) == name]
        named, part = ({**named, "service": paths[0]}, PATH) if paths else (named, "")
    found = columns.find_columns(header, named)
    return Roles({role: header[at] for role, at in found.items()}, part=part)


def _by_format(sheet: Sheet, known: Format, named: Mapping[str, str]) -> Roles:
    filled = partial(filled_keys, sheet)
    roles, header = Roles(), sheet.header
    if "time" not in named and "end" not in named:
        for role, keys in (("time", known.start), ("end", known.end)):
            if found := filled(*keys):
                roles.headings[role] = found[0]
    for key in filled(*dict(known.duration))[:1]:
        roles.headings["duration"] = key
    sources = {HOST: known.host, PATH: known.path}
    asked = {"host": HOST, "path": PATH}.get(named.get("service", ""))
    for choice in [asked] if asked else known.service if "service" not in named else ():
        if found := filled(*sources.get(choice, [choice])):
            roles.headings["service"], roles.part = found[0], choice * (choice in sources)
            break
    if "service" in roles.headings and "service" not in named:
        for key in filled(*known.finer)[:1]:
            if _variety(roles.services(sheet)) == 1 < _variety(sheet.cells[key]):
                roles.headings["service"], roles.part = key, ""
    for role in ("time", "end", "duration", *["service"] * (not asked)):
        if role in named:
            roles.headings[role] = _called(named[role], header)
    roles.duration_unit = dict(known.duration).get(roles.headings.get("duration", ""))
    if "service" not in roles.headings:
        lacks = f"this log has no {named['service']}" if asked else "this log names no service"
        raise InputError(known.unnamed or f"{lacks}; choose another with --service-column")
    if not {"time", "end"} & roles.headings.keys():
        raise InputError("this log's times are empty; name another column with --time-column")
    return roles
