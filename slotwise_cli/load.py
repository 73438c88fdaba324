"""Runs the load generator, with progress, and reports."""

import asyncio
import math
import time
from typing import Any

from loadgen.generator import Generator, Target
from loadgen.results import LATE_SECONDS
from slotwise.daemon.tasks import background
from slotwise.sessions import Session
from slotwise.workload.durations import without_swaps
from slotwise.workload.poisson import Workload
from slotwise.workload.sessions import drawn, recorded
from slotwise.workload.trace import Trace
from slotwise_cli.lifetime import on_interrupt
from slotwise_cli.output import note, print_table, progress
from slotwise_cli.sources import cut, demand

_DEFAULT_SECONDS = 30.0


def _faster(session: Session, speed: float) -> Session:
    return (s._replace(duration=s.duration / speed, delay=s.delay / speed) for s in session)


def to_replay(source: Workload | Trace, connections: str | None) -> Workload | Trace:
    """Every request is sent to one path, where a poll in the log would start its service."""
    if isinstance(source, Workload):
        return source
    return without_swaps(demand(source, {}, connections), {}, note)


async def send(
    target: Target, source: Workload | Trace, seconds: float | None, speed: float, seed: int
) -> dict[str, Any]:
    if isinstance(source, Trace):
        trace = cut(source, seconds and seconds * speed)
        length, named = float(trace.times[-1]) / speed, trace.sessions is not None
        sessions = recorded(trace, trace.services, trace.durations)
    else:
        own_length = source.seconds / speed if source.seconds < math.inf else _DEFAULT_SECONDS
        length, named, count = seconds or own_length, bool(source.sessions), len(source.names)
        sessions = drawn(source, length * speed, seed, range(count), [math.nan] * count)
    if speed != 1:
        sessions = (_faster(each, speed) for each in sessions)
    generator = Generator(target, source.names)
    results = generator.results
    on_interrupt(generator.interrupt)

    async def show_progress() -> None:
        with progress() as update:
            while True:
                await asyncio.sleep(0.25)
                share = max(time.monotonic() - generator.began, 0) / (length or 1)
                counts = (sum(results.sent), sum(results.served), results.errors.total())
                update(share, "{:,} sent, {:,} served, {:,} failed".format(*counts))

    async with background(show_progress()):
        report = await generator.play(sessions, named=named)
    if not report["kept_up"]:
        note(
            f"warning: the generator could not keep up: {results.late:,} requests left over "
            f"{LATE_SECONDS * 1000:.0f} ms late, one by {results.worst_lag:.2f} s. "
            "The latencies include that."
        )
    for cause, count in results.errors.items():
        note(f"{count:,} requests failed: {cause}")
    return report


def show(report: dict[str, Any]) -> None:
    keys = ("sent", "served", "failed", "mean_latency_seconds", "mean_wait_seconds")
    rows = [*report["services"].items(), ("(all)", report)]
    print_table(
        ("service", "sent", "served", "failed", "mean latency, s", "mean wait, s"),
        ((name, *(row[key] for key in keys)) for name, row in rows),
    )
    p99 = f"p99 latency {report['p99_latency_seconds']:.3g} s"
    print(f"Sent in {report['seconds']:.1f} s; {p99 if report['served'] else 'none was served'}.")
