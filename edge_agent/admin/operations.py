"""Warming and unloading, each of which returns when it is done."""

import asyncio
import math
from collections.abc import Iterable, Sequence
from time import monotonic

from edge_agent.admin import overrides
from edge_agent.http.replies import HttpError
from edge_agent.runtime.runtime import Runtime
from slotwise.model import Shortage
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.phases import COMING, RUNNING, STOPPED
from slotwise.scheduling.services import Replica, Service
from slotwise.sharing.messages import OrderResult

_LOOK_SECONDS = 0.02


async def warm(runtime: Runtime, service: Service) -> None:
    """Starts one replica of a service. Raises HttpError."""
    scheduler, name = runtime.scheduler, service.spec.name
    failures = runtime.journal.counts[service, "fail"]
    runtime.router.reset([service], Cause.WARMED)
    runtime.memory.reset(service.first)
    replica = _replica_to_warm(runtime, service)
    overrides.lift_bar(runtime, service)
    runs, deadline = replica.runs, monotonic() + replica.spec.queue_timeout
    runtime.journal.report_soon(service)
    runtime.carry_out(scheduler.warm(replica, monotonic()))
    try:
        while replica.phase is not RUNNING and replica.runs == runs:
            if runtime.journal.counts[service, "fail"] > failures:
                why = runtime.journal.failures[service][0]
                raise HttpError(502, "start_failed", f"{name}: {why}")
            if replica.spec.shortage is Shortage.FOR_GOOD:
                why = f"{Cause.TOO_LARGE.value}: {runtime.shortage(name)}"
                raise HttpError(503, "too_large", f"{name}: {why}")
            if not (replica in scheduler.overrides.warming or replica.phase in COMING):
                if replica.spec.pauses and not (replica.unloaded or scheduler.closing):
                    return  # it was resumed, and has been paused again already
                why = "it was unloaded, removed or changed meanwhile"
                raise HttpError(503, "called_off", f"{name}: {why}")
            if monotonic() > deadline and replica in scheduler.overrides.warming:
                raise HttpError(504, "queue_timeout", f"{name}: no room came within queue_timeout")
            await asyncio.sleep(_LOOK_SECONDS)
    finally:
        if replica in scheduler.overrides.warming:
            runtime.carry_out(scheduler.warm(replica, monotonic(), wanted=False))


def _replica_to_warm(runtime: Runtime, service: Service) -> Replica:
    router, name, now = runtime.router, service.spec.name, monotonic()
    if service.spec.max_copies and service.foremost.phase is STOPPED:
        listed = router.listed(name, now)
        there = [each for each in listed if each.state.exists and each.view.name != router.name]
        if len(there) >= service.spec.max_copies and any(not c.is_closed for c in there):
            edges = ", ".join(sorted({each.view.name for each in there}))
            message = f"{name} is at its max_copies, on {edges}; --group warms it wherever it is"
            raise HttpError(409, "max_copies", message)
    return service.foremost


def allow(runtime: Runtime, service: Service) -> None:
    """Ends the refusals of an `unload --for`, and starts nothing. Raises HttpError."""
    overrides.lift_bar(runtime, service)
    runtime.scheduler.overrides.bar(service, -math.inf)
    runtime.journal.report_soon(service)
    runtime.carry_out(runtime.scheduler.reconsider(service.replicas, monotonic()))


def unloadable(runtime: Runtime, name: str | None) -> list[Service]:
    """The service of that name, or with None all that the agent can stop. Raises HttpError."""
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
        if not (service.spec.pinned or any(each.present for each in service.replicas)):
            found += [service] * any(each.phase is not STOPPED for each in service.replicas)
        elif insists:
            code, why = ("pinned", "is pinned") if service.spec.pinned else ("busy", "is in use")
            raise HttpError(409, code, f"{service.spec.name} {why}, so it is not unloaded")
    return found


async def unload(runtime: Runtime, services: Sequence[Service], seconds: float) -> OrderResult:
    """Stops them, and keeps them from starting for so long. Raises HttpError."""
    overrides.keep_bars(runtime, services, seconds)
    now, replicas = monotonic(), [each for service in services for each in service.replicas]
    runs = {each: runtime.running[each] for each in replicas if each in runtime.running}
    for service in services:
        runtime.journal.report_soon(service)
    runtime.carry_out(runtime.scheduler.unload(services, now + seconds, now))
    while any(runtime.running.get(each) is driver for each, driver in runs.items()):
        await asyncio.sleep(_LOOK_SECONDS)
    again = (each for each in replicas if each.placed or each in runtime.scheduler.line.standings)
    return OrderResult(unloaded=_names(runs), starting_again=_names(again))


def _names(replicas: Iterable[Replica]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(each.spec.name for each in replicas))
