"""Numbers, durations and dates in a trace. A convention is settled for the file, never guessed."""

import math
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal, InvalidOperation
from functools import lru_cache

from dateutil import parser as dates

from slotwise.config.values import UNIT_SECONDS, parse_duration
from slotwise.errors import InputError
from slotwise.workload.sheet import Column
from slotwise.workload.streams import LineError

Cell = tuple[int, str]
"""A line number and the text there."""

_BLANKS = {"", "-", "na", "n/a", "#n/a", "null", "none", "nan"}
_NUMBER = re.compile(r"[-+]?[\d.,][\d.,'\u2019 \u00a0\u202f]*(e[-+]?\d+)?", re.IGNORECASE)
_PLAIN = re.compile(r"[0-9]{1,24}(\.[0-9]*)?")
_TRIES = re.compile(r"\d+\.\d{3}((,| :) (\d+\.\d{3}|-))+")  # nginx's, one for each upstream
_GROUPING = str.maketrans("", "", "'\u2019 \u00a0\u202f")
_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-]\d{2,4}\b")
_COMMON_LOG_DATE = re.compile(
    r"\[?(\d\d/[A-Za-z]{3}/\d{4}:\d\d):([0-5]\d):([0-5]\d) ([-+][01]\d{3})\]?"
)
_ZONE = re.compile(r"(?:Z|[-+]\d\d:?\d\d)\]?$")
_WEB_LOG_DATE = re.compile(r"(\d+/[A-Za-z]{3}/\d{4}):")
_EARLIEST, _LATEST = 6e8, 4.1e9  # 1989 and 2099
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def decimal_mark(cells: Iterable[Cell], delimiter: str) -> str:
    """Whether the file's numbers have a decimal point or a decimal comma."""
    doubtful: Cell | None = None
    for line, text in cells:
        marks = [mark for mark in text if mark in ".,"]
        if not marks or not _NUMBER.fullmatch(text) or _DAY_AND_MONTH.match(text):
            continue
        if not _MAY_BE_THOUSANDS.fullmatch(text):
            repeated = marks.count(marks[-1]) > 1
            return ",."[marks[-1] == ","] if repeated else marks[-1]
        # Semicolons are the sign of a country where a point may mark thousands.
        if marks == [","] or delimiter == ";":
            doubtful = doubtful or (line, text)
    if doubtful:
        message = f"{doubtful[1]!r} may have a decimal mark or a thousands separator"
        raise LineError(doubtful[0], f"{message}; say which with --decimal , or --decimal .")
    return "."


def _number(text: str, mark: str) -> Decimal | None:
    if mark == "." and _PLAIN.fullmatch(text):
        return Decimal(text)
    if not _NUMBER.fullmatch(text):
        return None
    text = text.translate(_GROUPING)
    if mark == ",":
        text = text.translate({44: 46, 46: 44})
    try:
        number = Decimal(text.replace(",", "") if _THOUSANDS.fullmatch(text) else text)
    except InvalidOperation:
        return None
    return number if number.adjusted() < 25 else None


def _clock(text: str) -> Decimal | None:
    if found := _CLOCK.fullmatch(text):
        return int(found[1]) * 3600 + int(found[2]) * 60 + Decimal(found[3].replace(",", "."))
    return None


def durations(cells: Column, unit: str, mark: str) -> list[float]:
    """Seconds, with NaN for a blank."""
    seconds = []
    for line, text in cells:
        if (number := _number(text, mark)) is not None:
            if number < 0:
                raise LineError(line, f"the duration {text} is negative")
            seconds.append(float(number) * UNIT_SECONDS[unit])
        elif text.lower() in _BLANKS:
            seconds.append(math.nan)
        elif _TRIES.fullmatch(text):
            seconds.append(sum(map(float, re.findall(r"[\d.]+", text))) * UNIT_SECONDS[unit])
        else:
            clock, written = _clock(text), re.sub("[\u00b5\u03bc]", "u", text.replace(mark, "."))
            try:
                seconds.append(parse_duration(written if clock is None else clock))
            except InputError:
                raise LineError(line, f"{text[:40]!r} is not a duration") from None
    return seconds


def instants(
    cells: Column, unit: str | None, mark: str, order: str | None
) -> tuple[list[Decimal], str]:
    """Seconds from some origin, and how they were read. The first cell sets the kind for all."""
    if _number(cells.texts[0], mark) is not None:
        numbers = _all(cells, [_number(text, mark) for _, text in cells], "a number")
        unit = unit or _epoch_unit(cells, numbers)
        scale = Decimal(str(UNIT_SECONDS[unit]))
        return numbers if scale == 1 else [number * scale for number in numbers], f"in {unit}"
    if _clock(cells.texts[0]) is not None:
        times = _all(cells, [_clock(text) for _, text in cells], "a time of day")
        for (line, text), before, time in zip(cells, [times[0], *times], times, strict=False):
            if before - time > 12 * 3600:
                raise LineError(line, f"{text} may be on the next day; the times need dates")
        return times, "as times of day"
    return _dates(cells, order)


def instants_by_kind(
    cells: Column, unit: str | None, mark: str, order: str | None
) -> tuple[list[Decimal], str]:
    """For a program's log, whose way of writing times may be changed while it runs.

    Each way is then a moment since 1970, so they can be read apart and put together.
    """
    with suppress(LineError):
        return instants(cells, unit, mark, order)
    kinds = [_kind(text) for text in cells.texts]
    moments, ways = [Decimal()] * len(kinds), []
    for kind in dict.fromkeys(kinds):
        places = [at for at, own in enumerate(kinds) if own == kind]
        read, how = instants(cells.only([own == kind for own in kinds]), unit, mark, order)
        ways.append(how.replace("in one zone, with no clock change", "with no zone, taken as UTC"))
        for at, moment in zip(places, read, strict=True):
            moments[at] = moment
    return moments, " and then ".join(ways)


def _kind(text: str) -> int:
    """A number's count of digits in threes, which tells its unit; or else below 0."""
    if (number := _number(text, ".")) is not None:
        return max(number.adjusted() - 8, 0) // 3
    return -1 - bool(_ZONE.search(text))


def _all(cells: Column, values: list[Decimal | None], kind: str) -> list[Decimal]:
    for (line, text), value in zip(cells, values, strict=True):
        if value is None:
            problem = f"{text[:40]!r} is not {kind}, as the first time is"
            raise LineError(line, problem if text else "the time is missing")
    return [value for value in values if value is not None]


def _epoch_unit(cells: Column, numbers: list[Decimal]) -> str:
    """As a date, 1e11 is the year 5138 in seconds but 1973 in milliseconds."""
    units = [("s", "ms", "us", "ns")[min(max(n.adjusted() - 8, 0) // 3, 3)] for n in numbers]
    for (line, text), unit in zip(cells, units, strict=True):
        if unit != units[0]:
            message = f"{text} looks like {unit}, but the first time like {units[0]}"
            raise LineError(line, f"{message}; if all have one unit, give --time-unit")
    seconds, (line, text) = float(numbers[0]) * UNIT_SECONDS[units[0]], next(iter(cells))
    if numbers[0] > _LATEST and not _EARLIEST < seconds < _LATEST:
        year = 1970 + int(seconds / 31_556_952)
        message = f"{text} would be in the year {year}, as {units[0]} since 1970"
        raise LineError(line, f"{message}; give --time-unit, or write dates such as 2026-03-14")
    days = 20_000 < min(numbers) <= max(numbers) < 80_000 and any(
        n != round(n, 3) for n in numbers[:20]
    )
    if days and len(numbers) > 2 and max(numbers) - min(numbers) < len(numbers) / 10:
        message = f"{text} may be a spreadsheet's serial date, in days"
        raise LineError(line, f"{message}; say which with --time-unit d or --time-unit s")
    return units[0]


def _day_first(cells: Column, order: str | None) -> bool | None:
    """None if no date has its day and month as two leading numbers."""
    found = [(line, m) for line, text in cells if (m := _DAY_AND_MONTH.match(text))]
    if not found:
        return None
    evidence = {int(m[1]) > 12: line for line, m in found if max(int(m[1]), int(m[2])) > 12}
    if order:
        evidence.setdefault(order == "dmy", 0)
    if len(evidence) == 2:
        raise LineError(max(evidence.values()), "this date's day and month are the other way round")
    if evidence:
        return True in evidence
    # Within one day the order changes no gap, and dates with dots always have the day first.
    if len({m[0] for _, m in found}) == 1 or "." in found[0][1][0]:
        return True
    message = f"{found[0][1][0]} may have the day or the month first"
    raise LineError(found[0][0], f"{message}; give --date-order dmy or mdy")


def _dates(cells: Column, order: str | None) -> tuple[list[Decimal], str]:
    day_first = _day_first(cells, order)
    seconds: list[Decimal] = []
    zoned: bool | None = None
    for line, text in cells:
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            moment = _loose_date(line, text, bool(day_first and _DAY_AND_MONTH.match(text)))
        if zoned is None:
            zoned = moment.tzinfo is not None
        if zoned != (moment.tzinfo is not None):
            raise LineError(line, "some times have a zone and some do not")
        since = (moment if zoned else moment.replace(tzinfo=UTC)) - _EPOCH
        seconds.append(since.days * 86400 + since.seconds + Decimal(since.microseconds) / 10**6)
    return seconds, "as dates" if zoned else "as dates in one zone, with no clock change"


@lru_cache(64)
def _common_log_hour(hour: str, zone: str) -> datetime:
    """The general parser is twenty times as slow, and such logs are long."""
    return dates.parse(f"{hour.replace(':', ' ')}:00 {zone}")


def _loose_date(line: int, text: str, day_first: bool) -> datetime:
    if not text:
        raise LineError(line, "the time is missing")
    try:
        if found := _COMMON_LOG_DATE.fullmatch(text):
            return _common_log_hour(found[1], found[4]) + timedelta(
                0, 60 * int(found[2]) + int(found[3])
            )
        with warnings.catch_warnings():
            warnings.simplefilter("error", dates.UnknownTimezoneWarning)
            cleaned = _WEB_LOG_DATE.sub(r"\1 ", text.strip("[]").replace(" - ", " "))
            moment = dates.parse(cleaned, dayfirst=day_first, default=datetime(4, 1, 1))
            # The parser makes a date of nearly anything, such as a stray number.
            if moment.year > 4 or (":" in text and re.match(r"[A-Za-z]{3} ", text)):
                moment.utcoffset()
                return moment
    except dates.UnknownTimezoneWarning:
        raise LineError(line, f"{text!r}: write the zone as an offset, such as +01:00") from None
    except (ValueError, ArithmeticError):
        pass
    raise LineError(line, f"{text[:40]!r} is not a time")
