"""What is loaded and who waits for what, in 80 columns."""

from collections import defaultdict
from collections.abc import Iterator
from textwrap import wrap
from typing import Any

from rich.cells import cell_len, set_cell_size

from slotwise.config.values import in_units
from slotwise.scheduling.actions import in_words

Row = dict[str, Any]

_WIDTH = 80
_MOST_WAITS = 20
_LOADED = (("LOADED", 35), ("STATE", 14), ("SIZE", 9), ("SERVING", 8), ("WAITING", 7))
_WAITING = (("WAITING FOR", 27), ("CLIENT", 23), ("COUNT", 6), ("WAITED", 8), ("NEXT IN", 8))


def report_of(services: Row, requests: Row) -> Row:
    """From the admin port's /services and /requests. One client's waits for a service are one."""
    groups: defaultdict[tuple[str, str], list[Row]] = defaultdict(list)
    for each in requests["requests"]:
        if each["state"] == "waiting":
            groups[each["service"], each["client_name"] or each["client"]].append(each)
    waiting = [
        {key: first[key] for key in ("service", "client", "client_name", "program", "address")}
        | {"count": len(group), "wait_seconds": max(each["wait_seconds"] for each in group)}
        | {key: first[key] for key in ("id", "expected_seconds", "why")}
        for group in groups.values()
        for first in group[:1]
    ]
    own = {key: services[key] for key in ("edge", "capacity", "used", "in_megabytes")}
    return own | {"loaded": services["placed"], "waiting": waiting}


def show(report: Row) -> None:
    print(*(line.rstrip() for line in _lines(report)), sep="\n")


def _lines(report: Row) -> Iterator[str]:
    amount = in_units if report["in_megabytes"] else str
    used = f": {amount(report['used'])} of {amount(report['capacity'])} in use"
    yield _fitted(report["edge"], _WIDTH - len(used)).rstrip() + used
    yield _row(_LOADED) if report["loaded"] else "nothing is loaded"
    for each in report["loaded"]:
        name = each["service"] + (each["device"] and f" on {each['device']}")
        counts = f"{each['in_service']:,}", f"{each['queued']:,}"
        yield _row(_LOADED, name, each["phase"], amount(each["size"]), *counts)
    yield _row(_WAITING) if report["waiting"] else "nothing waits"
    for each in report["waiting"][:_MOST_WAITS]:
        program = " at ".join(filter(None, (each["program"].partition(" ")[0], each["address"])))
        left = "?" if each["expected_seconds"] is None else in_words(each["expected_seconds"])
        times = f"{each['count']:,}", in_words(each["wait_seconds"]), left
        yield _row(
            _WAITING, each["service"], each["client_name"] or program or each["client"], *times
        )
        why = _printable(each["why"])
        width = (_WIDTH - 2) // (1 if cell_len(why) == len(why) else 2)
        yield from (f"  {line}" for line in wrap(why, width))
    if (more := len(report["waiting"]) - _MOST_WAITS) > 0:
        yield f"and {more:,} more; --json has them all"


def _row(columns: tuple[tuple[str, int], ...], *cells: str) -> str:
    """With no cells, the headings."""
    texts = cells or [heading for heading, _ in columns]
    return " ".join(_fitted(text, width) for text, (_, width) in zip(texts, columns, strict=True))


def _fitted(text: str, width: int) -> str:
    text = _printable(text)
    return (
        set_cell_size(text, width - 1) + "…"
        if cell_len(text) > width
        else set_cell_size(text, width)
    )


def _printable(text: str) -> str:
    """A client chooses its program's name, which must not drive the terminal."""
    return "".join(each if each.isprintable() else "?" for each in text)
