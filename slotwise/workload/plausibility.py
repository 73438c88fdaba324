"""Checks for readings of a log that are possible, but too unlikely to be taken in silence.

Each raises InputError, which names the flags that settle it. A flag is always believed.
"""

import numpy as np

from slotwise.errors import InputError
from slotwise.model import Floats
from slotwise.workload.columns import may_be, plain
from slotwise.workload.roles import Roles
from slotwise.workload.sheet import Sheet

_ENOUGH = 10  # rows, to judge by
_SECONDS_WORDS = ("duration", "dur", "servicetime", "deliverytime", "exectime", "runtime")


def is_the_plain_form(roles: Roles) -> bool:
    """Whether the log has our own headings, whose units and meanings are documented."""
    return all(roles.headings.get(role, role) == role for role in ("time", "service", "duration"))


def check_unit(sheet: Sheet, roles: Roles, times: Floats, durations: Floats, services: int) -> None:
    """Of durations that were read as seconds by default. Even Caddy can be set to write others."""
    heading, known = roles.headings["duration"], durations[~np.isnan(durations)]
    if not known.size or any(
        text[-1:] in ("s", "m") or ":" in text for text in sheet.column(heading).texts[:20] if text
    ):
        return
    median, whole = float(np.median(known)), bool((known == known.round()).all())
    at_once = known.sum() / max(float(times.max() - times.min()), 1e-9)
    if sheet.known is not None and whole:  # its seconds have decimals
        unlikely = median >= 10 and not any("." in text for text in sheet.column(heading).texts)
    elif is_the_plain_form(roles):
        unlikely = median > 86_400
    else:
        is_long = len(known) >= _ENOUGH and median >= (30 if whole else 100)
        crowded = is_long and at_once > max(10, 2 * services)
        longest = (1000, 3600) if plain(heading) in _SECONDS_WORDS else (100, 600)
        unlikely = crowded or median >= longest[not whole]
        unlikely |= whole and median >= 10 and plain(heading) == "responsetime"
    if unlikely:
        raise InputError(
            f"{heading!r} has no unit, and its median of {median:,.0f} is unlikely to be seconds; "
            "give --duration-unit s, ms, us or ns"
        )


def check_start(roles: Roles, times: Floats, durations: Floats) -> None:
    """One client's requests never overlap. If they do only when read as starts, these are ends."""
    heading, order = roles.headings["time"], np.argsort(times, kind="stable")
    if len(times) < 2 * _ENOUGH or plain(heading).startswith(("start", "begin", "arriv", "receiv")):
        return
    gaps, lengths = np.diff(times[order]) + 1e-3, np.nan_to_num(durations[order])
    if (gaps >= lengths[1:]).all() and (gaps < lengths[:-1]).sum() >= max(8, len(gaps) / 5):
        raise InputError(
            f"{heading!r} seems to be when each request ended, since only then do none overlap; "
            f"say which with --end-column {heading} or --time-column {heading}"
        )


def check_service(sheet: Sheet, roles: Roles) -> None:
    heading = roles.headings["service"]
    texts = sheet.column(heading).texts
    if len(texts) < _ENOUGH:
        return
    distinct, blank, rivals = len(set(texts)), texts.count(""), _rivals(sheet, roles)
    if blank > len(texts) / 2:
        why = f"is empty in {blank:,} of {len(texts):,} rows"
    elif distinct == len(texts) > 2 * _ENOUGH and plain(heading) != "service" and not roles.part:
        why = "is different in every row"
    elif distinct == 1 and rivals:
        why = f"is always {texts[0][:40]!r}"
    else:
        return
    other = f", perhaps {rivals[0]}" if rivals else ""
    raise InputError(
        f"{heading!r} {why}, so it may not be the service; name it with --service-column{other}"
    )


def _rivals(sheet: Sheet, roles: Roles) -> list[str]:
    """Other columns that could be the service, and that vary as one would."""
    hosts = sheet.known.host if sheet.known else ()
    able = (key for key in sheet.cells if key in hosts or may_be("service", key))
    unused = (key for key in able if key not in roles.headings.values())
    return [key for key in unused if 1 < len(set(sheet.cells[key])) <= len(sheet.lines) / 2]
