"""Records from JSON, from lines of a known pattern, and from Parquet."""

import io
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from slotwise.errors import InputError
from slotwise.workload.columns import likeness, may_matter
from slotwise.workload.formats import ANY_COMMON, HOST, LINES, PATH, Format, format_of
from slotwise.workload.sheet import Sheet, Skipped
from slotwise.workload.streams import LONGEST_LINE, LineError, NoRequestsError, Text, too_long

Values = Iterator[tuple[int, dict[str, Any]]]

_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_SNIFFED = 5000
_MOST_KEYS = 1000
_SHARE = 0.1  # of the lines: a log's head may be mostly a scanner's, or from before a change
# What `docker compose logs`, `kubectl logs --prefix` and their --timestamps put before each line.
_PREFIX = re.compile(r"(?:[\w.-]+ +\| |\[pod/\S+\] )?(?:\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[-+][\d:]+) )?")
_CONSOLE = re.compile(r"(\d[\d/ :.TZe+-]+)\t(?:[^\t{]+\t)+\{(?=\")")  # Caddy's: a time, words, JSON
_BETWEEN = re.compile(r"[\s,\[\]]*")


def wanted_keys(known: Format | None, named: Mapping[str, str]) -> Callable[[str], bool]:
    keys = known.keys if known else set()
    return lambda key: key in keys or may_matter(key, named, by_name=known is None)


def _bare(line: str) -> str:
    line = line[found.end() :] if (found := _PREFIX.match(line)) else line
    if found := _CONSOLE.match(line):
        return f'{{"ts": "{found[1]}", {line[found.end() :]}'
    return line


# JSON.


def is_json(text: Text) -> bool:
    lines = text.head.lstrip().split("\n", 200)[:200]
    if re.match(r"\s*(\[\s*[{\]]|\{)", text.head):
        return True
    return any(_bare(line).startswith('{"') for line in lines)


def json_records(text: Text, named: Mapping[str, str], skipped: Skipped) -> Sheet:
    spans_lines = re.match(r"\s*(\[\s*[{\]]|\{\s*\n|\{[^\n]*\[\s*\n)", text.head)
    values = _unwrapped(
        _values(text, skipped) if spans_lines else _lines(text, skipped), named, skipped
    )
    sniffed = list(islice(values, _SNIFFED))
    header, known = _vote([value for _, value in sniffed])
    if not sniffed:
        raise NoRequestsError(1, "there are no requests in it")
    listed, wanted, every = list(header), wanted_keys(known, named), chain(sniffed, values)
    if known is None:
        return Sheet(listed, sniffed[0][0], _any_keys(every, listed, wanted))
    paths = [(key, key.split(".")) for key in listed if wanted(key)]
    rows = ((n, _picked(value, paths)) for n, value in _marked(every, known, skipped))
    return Sheet(listed, sniffed[0][0], rows, known)


def _vote(values: list[dict[str, Any]]) -> tuple[dict[str, None], Format | None]:
    """The keys, and the format that most lines have. A few odd ones may have another."""
    shapes = Counter(tuple({**_flat(value), **value}) for value in values)
    votes: Counter[Format] = Counter()
    for keys, count in shapes.items():
        if known := format_of(set(keys)):
            votes[known] += count
    for known, _ in votes.most_common(1):
        keys = tuple(key for shape in shapes if known.fits(shape) for key in shape)
        return dict.fromkeys([*keys, *sorted(known.keys - {HOST, PATH})]), known
    return dict.fromkeys(key for value in values for key in _flat(value)), None


def _marked(values: Values, known: Format, skipped: Skipped) -> Values:
    """A server's errors may have a request's time and host too, but not all of its keys."""
    marks = [set(mark.split("|")) for mark in known.marks if "." not in mark]
    for line, value in values:
        if any(map(value.keys().isdisjoint, marks)):
            skipped.add(line)
        else:
            yield line, value


def _lines(text: Text, skipped: Skipped) -> Values:
    for number, line in enumerate(text.lines(), 1):
        if not (line.startswith("{") or (line := _bare(line).lstrip()).startswith("{")):
            if line:
                skipped.add(number)
            continue
        try:
            yield number, _DECODER.decode(line)
        except (ValueError, RecursionError) as error:
            if not line.endswith("\n"):
                skipped.cut = number
                return
            problem = getattr(error, "msg", "nested too deeply")
            raise LineError(number, f"expected one JSON object on the line: {problem}") from None


def _values(text: Text, skipped: Skipped) -> Values:
    """The objects of an array, or objects that follow each other, with any line breaks."""
    pieces, data, at, line = text.pieces(), "", 0, 1
    while True:
        begin = at
        at = found.end() if (found := _BETWEEN.match(data, at)) else at
        line += data.count("\n", begin, at)
        try:
            value, end = _DECODER.raw_decode(data, at)
        except (ValueError, RecursionError) as error:
            unfinished = isinstance(error, json.JSONDecodeError) and (
                error.msg.startswith("Unterminated") or error.pos > len(data) - 8
            )
            if not unfinished:
                where = line + data.count("\n", at, getattr(error, "pos", at))
                raise LineError(
                    where, f"bad JSON: {getattr(error, 'msg', 'nested too deeply')}"
                ) from None
            if len(data) - at > LONGEST_LINE:
                raise too_long(line) from None
            if not (more := "".join(islice(pieces, 1 + (len(data) - at >> 20)))):
                skipped.cut = line if at < len(data) else 0
                return
            data, at = data[at:] + more, 0
            continue
        if not isinstance(value, dict):
            raise LineError(line, "expected objects, each with a time and a service")
        yield line, value
        line, at = line + data.count("\n", at, end), end


def _unwrapped(values: Values, named: Mapping[str, str], skipped: Skipped) -> Values:
    """An API's page, such as {"data": [...]}, stands for what it lists."""
    first = next(values, None)
    if first is None:
        return iter(())
    lists = [k for k, v in first[1].items() if isinstance(v, list) and v and isinstance(v[0], dict)]
    if len(lists) != 1 or likeness(list(_flat(first[1])), named) > 1:
        return chain([first], values)
    with suppress(ValueError, TypeError):
        skipped.listed = int(first[1].get("total") or first[1].get("total_count") or 0)
    pages = ((line, page.get(lists[0]) or ()) for line, page in chain([first], values))
    return ((line, each) for line, page in pages for each in page if isinstance(each, dict))


def _text(value: object) -> str:
    return "" if value is None else str(value).strip()


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if type(value) is dict and len(prefix) < 200:
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _picked(record: dict[str, Any], paths: list[tuple[str, list[str]]]) -> dict[str, str]:
    row = {}
    for key, steps in paths:
        if (value := record.get(key)) is None:
            value = record
            for step in steps:
                value = value.get(step) if type(value) is dict else None
        if value is not None:
            row[key] = str(value).strip()
    return row


def _any_keys(values: Values, header: list[str], wanted: Callable[[str], bool]) -> Values:
    matters = {key: wanted(key) for key in header}
    for line, value in values:
        flat = _flat(value)
        if not flat.keys() <= matters.keys() and len(matters) < _MOST_KEYS:
            new = [key for key in flat if key not in matters]
            header += new
            matters |= {key: wanted(key) for key in new}
        yield line, {key: _text(each) for key, each in flat.items() if matters.get(key)}


# Lines of a known pattern.


def patterned_records(text: Text, named: Mapping[str, str], skipped: Skipped) -> Sheet | None:
    head = [_bare(line[:8192]).rstrip() for line in text.head.split("\n", _SNIFFED)[:_SNIFFED]]
    fitting = [sum(bool(each.match(line)) for line in head) for each in LINES]
    if not any(fitting):
        return None
    pattern = next(
        each for each, n in zip(LINES, fitting, strict=True) if n > max(fitting) * _SHARE
    )
    header = list(pattern.groupindex)
    keys = list(filter(wanted_keys(known := format_of(header), named), header))

    def rows() -> Values:
        for number, line in enumerate(text.lines(), 1):
            if found := pattern.match(_bare(line)):
                yield number, {key: found[key] or "" for key in keys}
            elif line.endswith("\n") and (found := ANY_COMMON.match(_bare(line))):
                yield number, {key: found.groupdict().get(key) or "" for key in keys}
            elif not line.endswith("\n"):
                skipped.cut = number
            elif line.strip():
                skipped.add(number)

    return Sheet(header, 1, rows(), known)


# Parquet.


def parquet_records(stream: io.BufferedReader, named: Mapping[str, str]) -> Sheet:
    """A row's number stands for its line."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError("Parquet needs: pip install 'slotwise[parquet]'") from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(stream.read()))
        header = file.schema_arrow.empty_table().flatten().column_names
        keys = list(filter(wanted_keys(known := format_of(header), named), header))
        table = file.read(columns=keys).flatten()
        texts = {key: _as_texts(pyarrow, table[key]) for key in keys}
    except (pyarrow.ArrowException, OSError) as error:
        raise LineError(1, f"cannot read it as Parquet: {str(error)[:200]}") from None

    def rows() -> Values:
        batches = (batch.to_pylist() for batch in pyarrow.table(texts).to_batches(65536))
        for number, row in enumerate(chain.from_iterable(batches), 1):
            yield number, {key: _text(value) for key, value in row.items()}

    return Sheet(header, 1, rows(), known)


def _as_texts(pyarrow: Any, column: Any) -> Any:
    """A duration keeps its unit."""
    if not pyarrow.types.is_duration(column.type):
        return column.cast(pyarrow.string())
    counts = column.cast(pyarrow.int64()).to_pylist()
    return pyarrow.array(
        [None if n is None else f"{n}{column.type.unit}" for n in counts], "string"
    )
