"""Warming and unloading, each of which returns when it is done."""

import asyncio
import math
from collections.abc import Iterable, Sequence
from time import monotonic
from typing import NamedTuple

from edge_agent.admin import bars
from edge_agent.http.replies import HttpError
from edge_agent.runtime.runtime import Runtime
from slotwise.model import Shortage
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.phases import COMING, RUNNING, STOPPED
from slotwise.scheduling.services import Replica, Service
from slotwise.sharing.updates import OPEN

_LOOK_SECONDS = 0.02


class Unloaded(NamedTuple):
    unloaded: list[str]
    starting_again: list[str]


async def warm(runtime: Runtime, service: Service) -> None:
    """One copy of it. Raises HttpError."""
    scheduler, orders, name = runtime.scheduler, runtime.scheduler.overrides, service.spec.name
    failures = runtime.journal.counts[service, "fail"]
    runtime.router.reset([service], Cause.WARMED)
    runtime.memory.reset(service.first)
    replica = _copy_to_warm(runtime, service)
    bars.lift(runtime, service)
    runs, deadline = replica.runs, monotonic() + replica.spec.queue_timeout
    runtime.journal.report_soon(service)
    runtime.carry_out(scheduler.warm(replica, monotonic()))
    try:
        while replica.phase is not RUNNING and replica.runs == runs:
            if runtime.journal.counts[service, "fail"] > failures:
                why = runtime.journal.failures[service][0]
                raise HttpError(502, "start_failed", f"{name}: {why}")
            if replica.spec.shortage is Shortage.FOR_GOOD:
                why = f"{Cause.TOO_LARGE.value}: {runtime.account.shortage(name)}"
                raise HttpError(503, "too_large", f"{name}: {why}")
            if not (replica in orders.warming or replica.phase in COMING):
                if replica.spec.pauses and not (replica.unloaded or scheduler.closing):
                    return  # it was resumed, and has been paused again already
                raise HttpError(
                    503, "called_off", f"{name}: it was unloaded, removed or changed meanwhile"
                )
            if monotonic() > deadline and replica in orders.warming:
                raise HttpError(504, "queue_timeout", f"{name}: no room came within queue_timeout")
            await asyncio.sleep(_LOOK_SECONDS)
    finally:
        if replica in orders.warming:
            runtime.carry_out(scheduler.warm(replica, monotonic(), wanted=False))


def _copy_to_warm(runtime: Runtime, service: Service) -> Replica:
    router, name, now = runtime.router, service.spec.name, monotonic()
    if service.spec.max_copies and service.foremost.phase is STOPPED:
        there = [
            c for c in router.listed(name, now) if c.state.exists and c.view.name != router.name
        ]
        if len(there) >= service.spec.max_copies and any(c.spec.offer is OPEN for c in there):
            edges = ", ".join(sorted({copy.view.name for copy in there}))
            message = f"{name} is at its max_copies, on {edges}; --group warms it wherever it is"
            raise HttpError(409, "max_copies", message)
    return service.foremost


def allow(runtime: Runtime, service: Service) -> None:
    """Ends the refusals of an `unload --for`, and starts nothing. Raises HttpError."""
    bars.lift(runtime, service)
    runtime.scheduler.overrides.bar(service, -math.inf)
    runtime.journal.report_soon(service)
    runtime.carry_out(runtime.scheduler.reconsider(service.replicas, monotonic()))


def unloadable(runtime: Runtime, name: str | None) -> list[Service]:
    """That one, or all. Raises HttpError."""
    configs, by_name = runtime.config.services, runtime.scheduler.by_name
    if name is None:
        return [by_name[each] for each, config in configs.items() if not config.always_there]
    if configs[name].always_there:
        message = f"{name} is always there, so the agent cannot stop it"
        raise HttpError(409, "always_there", message)
    return [by_name[name]]


def idle(services: Sequence[Service], *, insists: bool) -> list[Service]:
    """Those that run and that a request could evict. If it `insists`, any other is an HttpError."""
    found = []
    for service in services:
        is_busy = any(copy.present for copy in service.replicas)
        if insists and (service.spec.pinned or is_busy):
            code, why = ("pinned", "is pinned") if service.spec.pinned else ("busy", "is in use")
            raise HttpError(409, code, f"{service.spec.name} {why}, so it is not unloaded")
        if not (service.spec.pinned or is_busy):
            found += [service] * any(copy.phase is not STOPPED for copy in service.replicas)
    return found


async def unload(runtime: Runtime, services: Sequence[Service], seconds: float) -> Unloaded:
    """Raises HttpError."""
    bars.keep(runtime, services, seconds)
    now, copies = monotonic(), [copy for service in services for copy in service.replicas]
    runs = {each: runtime.running[each] for each in copies if each in runtime.running}
    for service in services:
        runtime.journal.report_soon(service)
    runtime.carry_out(runtime.scheduler.unload(services, now + seconds, now))
    while any(runtime.running.get(each) is driver for each, driver in runs.items()):
        await asyncio.sleep(_LOOK_SECONDS)
    again = (each for each in copies if each.placed or each in runtime.scheduler.line.standings)
    return Unloaded(_names(runs), _names(again))


def _names(copies: Iterable[Replica]) -> list[str]:
    return list(dict.fromkeys(copy.spec.name for copy in copies))
