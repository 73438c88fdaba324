"""The requests that a command was asked for: rates, a workload file or a trace."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from glob import glob
from pathlib import Path

import numpy as np

from slotwise.errors import InputError
from slotwise.workload.closed_loop import with_sessions, without_retries
from slotwise.workload.durations import with_connections
from slotwise.workload.poisson import Workload, load_workload, parse_rates
from slotwise.workload.polls import without_polls
from slotwise.workload.trace import Trace, TraceFormat, load_trace
from slotwise_cli.flag_groups import Requests, TraceFlags
from slotwise_cli.output import note


def read_source(
    words: Sequence[str], given: Requests, flags: TraceFlags, cold_column: str | None
) -> tuple[str | None, Workload | Trace]:
    """Returns the command's own argument among its `words`, and the requests."""
    # A shell makes `--trace access.log*` a flag and some arguments. Those go back to the flag.
    logs = [w for w in words if given.trace and Path(w).is_file() and not _is_an_edge_file(w)]
    if len(rest := [word for word in words if word not in logs]) > 1:
        raise InputError(f"expected one argument, and got {rest[0]} and {rest[1]}")
    if sum(map(bool, (given.rate, given.workload, given.trace))) != 1:
        raise InputError("give exactly one of --rate, --workload and --trace")
    argument, form = next(iter(rest), None), _trace_format(flags, cold_column)
    if not given.trace:
        if "session" in form.columns:
            raise InputError("--session-column needs a --trace; a workload file has `sessions`")
        if form.columns.get("cold", "none") != "none":
            raise InputError("--cold-column needs a --trace")
        file = given.workload
        return argument, load_workload(file) if file else parse_rates(given.rate or ())
    loaded = load_trace(files := _files([*given.trace, *map(Path, logs)]), form)
    for text in loaded.notes:
        note(f"{files[0] if len(files) == 1 else f'{len(files)} files'}: {text}")
    return argument, loaded


def _trace_format(flags: TraceFlags, cold_column: str | None) -> TraceFormat:
    given = asdict(flags) | {"cold_column": cold_column}
    columns = {k.removesuffix("_column"): given.pop(k) for k in list(given) if "_column" in k}
    return TraceFormat({role: name for role, name in columns.items() if name}, **given)


def _is_an_edge_file(name: str) -> bool:
    with open(name, "rb") as file:
        head = file.read(1 << 20).replace(b"\0", b"")
    keys = (
        re.search(rb"(?m)(^|[{,] *)[\s\"]*%b\"? *:" % key, head)
        for key in (b"capacity", b"services")
    )
    return name.lower().endswith((".yaml", ".yml")) or all(keys)


def _files(given: Sequence[Path]) -> list[Path]:
    """A folder stands for the files in it, and a pattern for those that match."""
    found: dict[Path, Path] = {}
    for path in given:
        matches = [] if path.exists() else sorted(map(Path, glob(str(path))))
        if path.is_dir():
            matches = sorted(
                each for each in path.iterdir() if each.is_file() and each.name[0] != "."
            )
            for each in [each for each in matches if re.search(r"error[._]log", each.name)]:
                note(f"{each}: left out, as a log of errors")
                matches.remove(each)
        for each in matches or [path]:
            found.setdefault(each.resolve(), each)
    return list(found.values())


def demand(
    trace: Trace, passive_paths: Mapping[str, Sequence[str]], connections: str | None
) -> Trace:
    """What a log's clients wanted of their services, and which of them waited for it."""
    trace = with_connections(without_polls(trace, passive_paths, note), connections)
    return without_retries(with_sessions(trace, note), note)


def cut(trace: Trace, seconds: float | None) -> Trace:
    """A trace's opening."""
    if seconds is None or seconds >= trace.times[-1]:
        return trace
    kept = trace.times <= seconds
    note(f"--seconds leaves {kept.sum():,} of the trace's {len(kept):,} requests")
    return trace.only(np.flatnonzero(kept))
