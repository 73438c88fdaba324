"""Warming and unloading, each of which returns when it is done."""

import asyncio
from collections.abc import Sequence
from time import monotonic

from edge_agent.http.replies import HttpError
from edge_agent.turns.runtime import Runtime
from slotwise.scheduling.phases import COMING, RUNNING
from slotwise.scheduling.services import Service

_LOOK_SECONDS = 0.02


async def warm(runtime: Runtime, service: Service) -> None:
    """Raises HttpError."""
    scheduler, orders, name = runtime.scheduler, runtime.scheduler.orders, service.spec.name
    failures = runtime.journal.counts[service, "fail"]
    runs, deadline = service.starts + service.wakes, monotonic() + service.spec.queue_timeout
    runtime.journal.report_soon(service)
    runtime.carry_out(scheduler.warm(service, monotonic()))
    try:
        while service.phase is not RUNNING and service.starts + service.wakes == runs:
            if runtime.journal.counts[service, "fail"] > failures:
                why = runtime.journal.failures[service][0]
                raise HttpError(502, "start_failed", f"{name}: {why}")
            if not (service in orders.warming or service.phase in COMING):
                if service.spec.pauses and not (service in orders.unloaded or scheduler.closing):
                    return  # it was resumed, and has been paused again already
                raise HttpError(
                    503, "called_off", f"{name}: it was unloaded, removed or changed meanwhile"
                )
            if monotonic() > deadline and service in orders.warming:
                raise HttpError(504, "queue_timeout", f"{name}: no room came within queue_timeout")
            await asyncio.sleep(_LOOK_SECONDS)
    finally:
        if service in orders.warming:
            runtime.carry_out(scheduler.warm(service, monotonic(), wanted=False))


async def unload(runtime: Runtime, services: Sequence[Service], seconds: float) -> None:
    now = monotonic()
    runs = {each: runtime.running[each] for each in services if each in runtime.running}
    for service in services:
        runtime.journal.report_soon(service)
    runtime.carry_out(runtime.scheduler.unload(services, now + seconds, now))
    while any(runtime.running.get(each) is driver for each, driver in runs.items()):
        await asyncio.sleep(_LOOK_SECONDS)
