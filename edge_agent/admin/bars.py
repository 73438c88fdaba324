"""Keeps each `unload --for` in the state folder, so that a restart does not end it early."""

import logging
from collections.abc import Sequence
from time import monotonic, time

from pydantic import BaseModel, FiniteFloat

from edge_agent.http.replies import HttpError
from edge_agent.runtime.runtime import Runtime
from edge_agent.services.state_file import (
    StateError,
    Stored,
    delete_state,
    read_state,
    write_state,
)
from edge_agent.services.state_folder import state_path
from slotwise.scheduling.services import Service

log = logging.getLogger(__name__)

_KIND = "unloaded"


class _Bar(BaseModel):
    until: FiniteFloat
    """By the wall clock, since no other outlasts a reboot."""
    seconds: FiniteFloat
    """What was left when it was written. A clock that is set back cannot make it longer."""


class _File(Stored):
    edge: str
    services: dict[str, _Bar]


def restore(runtime: Runtime) -> None:
    """Call it at boot, before anything is started."""
    try:
        stored = read_state(state_path(_KIND, runtime.config.name), _File)
    except StateError as error:
        log.warning("any `unload --for` from before the restart is lost: %s", error)
        return
    for name, bar in stored.services.items() if stored else ():
        if name in runtime.config.services and (left := min(bar.until - time(), bar.seconds)) > 0:
            log.info("%s stays unloaded for %.0f s more, or until `warm`", name, left)
            # Scheduler.unload would begin placing services, which it is too early for.
            scheduler, until = runtime.scheduler, monotonic() + left
            scheduler.by_name[name].barred_until = until
            for copy in scheduler.by_name[name].replicas:
                copy.unloaded = True
                scheduler.line.remove(copy)
                scheduler.timers.arm(copy, until)


def keep(runtime: Runtime, services: Sequence[Service], seconds: float) -> None:
    """Call it before they are unloaded. Raises HttpError, and then nothing has changed."""
    if seconds > 0:
        left = _seconds_left(runtime)
        names = (service.spec.name for service in services)
        _write(runtime, left | {name: max(left.get(name, 0.0), seconds) for name in names})


def lift(runtime: Runtime, service: Service) -> None:
    """Call it before a service is allowed again. Raises HttpError, and then nothing has changed."""
    if service.barred_until > monotonic():
        left = _seconds_left(runtime)
        _write(runtime, {name: left[name] for name in left.keys() - {service.spec.name}})


def _seconds_left(runtime: Runtime) -> dict[str, float]:
    scheduler, now = runtime.scheduler, monotonic()
    ends = ((each.spec.name, each.barred_until) for each in scheduler.services)
    return {name: until - now for name, until in ends if until > now}


def _write(runtime: Runtime, left: dict[str, float]) -> None:
    edge, now = runtime.config.name, time()
    bars = {name: _Bar(until=now + seconds, seconds=seconds) for name, seconds in left.items()}
    try:
        if bars:
            write_state(state_path(_KIND, edge), _File(edge=edge, services=bars))
        else:
            delete_state(state_path(_KIND, edge))
    except StateError as error:
        raise HttpError(500, "state_folder", f"it would not last over a restart: {error}") from None
