"""Finding a trace's columns by their usual names."""

import re
from collections.abc import Container, Mapping, Sequence

from slotwise.errors import InputError, suggestion

_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "usec", "micros", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nanos", "nanoseconds"), "ns"),
    **dict.fromkeys(("min", "minutes"), "m"),
}
_FILLER = {"in", "utc", "unix", "epoch", "iso"}

# For each role, groups of names from the most telling to the least. Two columns that fall in the
# same group are ambiguous.
_NAMES = {
    "time": (
        "start starttime starttimestamp started startedat startts begin begintime arrival "
        "arrivaltime arrived arrivedat received receivedat",
        "time timestamp ts t datetime timelocal time8601 eventtime when",
        "created createdat createtime creationtime gmtcreate submitted submittime",
        "date",
    ),
    "end": (
        "end endtime endtimestamp ended endedat endts finish finishtime finished finishedat "
        "completed completedat completiontime",
    ),
    "service": (
        "service servicename serviceid svc",
        "model modelname modelid",
        "function functionname functionid func hashfunction",
        "app appname appid application upstream backend",
        "name container image target endpoint",
    ),
    "duration": (
        "duration dur servicetime deliverytime",
        "exectime executiontime runtime processingtime upstreamresponsetime",
        "elapsed elapsedtime latency responsetime requesttime timetaken took",
    ),
}
_GROUPS = {role: [set(group.split()) for group in groups] for role, groups in _NAMES.items()}
COUNTS = (
    *("count", "requests", "requestcount", "numrequests", "nummodelrequests", "totalrequests"),
    *("hits", "invocations", "calls"),
)
SESSIONS = ("session", "sessionid", "conversation", "conversationid", "threadid")
PATHS = ("path", "uri", "url", "requesturi", "request")
STATUSES = ("status", "statuscode", "httpstatus", "responsecode")
# Failing all of those, a word within a longer name.
_WORDS = {
    "time": {"timestamp"},
    "service": {"service", "model"},
    "duration": {"duration", "latency"},
}
_BUT_NOT = {"service": {"time", "duration", "latency"}, "duration": {"first", "queue"}}


def _words(heading: str) -> list[str]:
    spaced = re.sub(r"([a-z])([A-Z])", r"\1 \2", heading).lower()
    return re.findall(r"[^\W_]+", spaced.replace("\u00b5", "u"))


def unit_of(heading: str) -> str | None:
    """The unit that a heading such as `latency_ms` or `Duration (s)` states."""
    words = _words(heading)
    return _UNITS.get(words[-1]) if len(words) > 1 else None


EXACT = ("edge", "cold", "clientname")
"""Columns that are taken unasked under these names alone."""


def plain(heading: str) -> str:
    """A heading without its case, punctuation and unit."""
    words = _words(heading)[: -1 if unit_of(heading) else None]
    return "".join(word for word in words if word not in _FILLER)


def _matches(role: str, header: Sequence[str], taken: Container[int] = ()) -> list[int]:
    free = [(at, heading) for at, heading in enumerate(header) if at not in taken]
    for group in _GROUPS[role]:
        if found := [at for at, heading in free if plain(heading) in group]:
            return found
    words = [(at, set(_words(heading))) for at, heading in free]
    wanted, unwanted = _WORDS.get(role, set()), _BUT_NOT.get(role, set())
    return [at for at, own in words if own & wanted and not own & unwanted]


def may_matter(heading: str, named: Mapping[str, str], *, by_name: bool) -> bool:
    """Whether the user may have chosen it; or, if `by_name`, whether it could have some role."""
    if any(columns_called(name, [heading]) for name in named.values()) or plain(heading) in EXACT:
        return True
    others = {*COUNTS, *PATHS, *SESSIONS, *STATUSES, "host", "client", "wait", "outcome"}
    return by_name and (plain(heading) in others or any(may_be(role, heading) for role in _NAMES))


def may_be(role: str, heading: str) -> bool:
    return bool(_matches(role, [heading]))


def columns_called(name: str, header: Sequence[str]) -> list[int]:
    exact = [at for at, heading in enumerate(header) if heading == name]
    return exact or [at for at, heading in enumerate(header) if _words(heading) == _words(name)]


def required(name: str, header: Sequence[str]) -> list[int]:
    """The columns that have a name which the user gave. Raises InputError if there is none."""
    if not (found := columns_called(name, header)):
        raise InputError(f"no column is called {name!r}{suggestion(name, header)}")
    return found


def likeness(header: Sequence[str], named: Mapping[str, str]) -> int:
    """How many roles a row has a heading for. The header is the first row with the most."""
    chosen = [columns_called(named[role], header) for role in _NAMES if role in named]
    usual = [_matches(role, header) for role in _NAMES if role not in named]
    return sum(map(bool, chosen + usual))


def find_columns(header: Sequence[str], named: Mapping[str, str]) -> dict[str, int]:
    """The position of each role's column. `named` holds the columns that the user chose."""
    listed = ", ".join(heading[:30] for heading in header[:20])
    columns: dict[str, int] = {}
    cold = columns_called(named["cold"], header) if "cold" in named else []
    for role in sorted(_NAMES, key=lambda role: (role not in named, role == "service")):
        if role in named:
            found = required(named[role], header)
        elif role == "time" and "end" in named:
            continue
        else:
            found = _matches(role, header, {*columns.values(), *cold})
        if len(found) > 1:
            names = " and ".join(repr(header[at]) for at in found)
            raise InputError(f"{names} could each be the {role}; choose with --{role}-column")
        if found:
            columns[role] = found[0]
    for role in ("time", "service"):
        if role not in columns and not (role == "time" and "end" in columns):
            raise InputError(f"found no {role} column among {listed}; name it with --{role}-column")
    return columns
