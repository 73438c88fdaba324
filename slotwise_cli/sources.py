"""The requests that a command was asked for: rates, a workload file or a trace."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from slotwise.errors import InputError
from slotwise.workload.poisson import Workload, load_workload, parse_rates
from slotwise.workload.trace import Trace, TraceFormat, load_trace
from slotwise_cli.output import note


def trace_format(columns: Sequence[str | None], *conventions: str | None) -> TraceFormat:
    roles = zip(("time", "end", "service", "duration"), columns, strict=True)
    return TraceFormat({role: name for role, name in roles if name}, *conventions)


def read_source(
    rates: Sequence[str] | None, workload: Path | None, trace: Path | None, form: TraceFormat
) -> Workload | Trace:
    if sum(map(bool, (rates, workload, trace))) != 1:
        raise InputError("give exactly one of --rate, --workload and --trace")
    if trace is None:
        return load_workload(workload) if workload else parse_rates(rates or ())
    loaded = load_trace(trace, form)
    for text in loaded.notes:
        note(f"{trace}: {text}")
    return loaded


def cut(trace: Trace, seconds: float | None) -> Trace:
    """A trace's opening."""
    if seconds is None or seconds >= trace.times[-1]:
        return trace
    kept = trace.times <= seconds
    note(f"--seconds leaves {kept.sum():,} of the trace's {len(kept):,} requests")
    columns = {name: getattr(trace, name)[kept] for name in ("times", "services", "durations")}
    return replace(trace, entries=None if trace.entries is None else trace.entries[kept], **columns)
