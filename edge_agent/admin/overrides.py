"""The operator's overrides that last over a restart: a cordon, and each `unload --for`.

A change is written to the state folder first. If that fails, it raises HttpError and is not made.
"""

import logging
from collections.abc import Sequence
from time import monotonic, time

from pydantic import BaseModel, FiniteFloat

from edge_agent.http.replies import HttpError
from edge_agent.runtime.runtime import Runtime
from edge_agent.services import state_file
from edge_agent.services.state_file import OfEdge, StateError, read_state, state_path
from slotwise.daemon.logs import fields
from slotwise.scheduling.services import Service

log = logging.getLogger(__name__)

_CORDON, _BARS = "cordoned", "unloaded"


class _Bar(BaseModel):
    until: FiniteFloat
    """By the wall clock, since no other outlasts a reboot."""
    seconds: FiniteFloat
    """What was left when it was written. A clock that is set back cannot make it longer."""


class _Bars(OfEdge):
    services: dict[str, _Bar]


def restore_cordon(runtime: Runtime) -> None:
    """Call it at boot."""
    try:
        if read_state(state_path(_CORDON, runtime.config.name), OfEdge) is None:
            return
    except StateError as error:
        log.warning("%s; the edge counts as cordoned until `slotwise uncordon`", error)
    _apply_cordon(runtime, cordoned=True)


def set_cordon(runtime: Runtime, *, cordoned: bool) -> None:
    """Takes the edge out of its group, or puts it back."""
    name = runtime.config.name
    if cordoned and not runtime.config.peers:
        message = f"{name} has no peers to take its requests; `unload --for` frees its devices"
        raise HttpError(409, "no_peers", message)
    _store(_CORDON, name, OfEdge(edge=name) if cordoned else None)
    _apply_cordon(runtime, cordoned=cordoned)
    runtime.carry_out(runtime.scheduler.reconsider((), monotonic()))
    runtime.node.publish(monotonic())
    runtime.flush()


def _apply_cordon(runtime: Runtime, *, cordoned: bool) -> None:
    event = "cordoned" if cordoned else "uncordoned"
    runtime.router.cordon(cordoned, monotonic())
    runtime.journal.placement_changed = True
    log.info("edge %s is %s", runtime.config.name, event, extra=fields(event=event))


def restore_bars(runtime: Runtime) -> None:
    """Call it at boot, before anything is started."""
    try:
        stored = read_state(state_path(_BARS, runtime.config.name), _Bars)
    except StateError as error:
        log.warning("any `unload --for` from before the restart is lost: %s", error)
        return
    for name, bar in stored.services.items() if stored else ():
        if name in runtime.config.services and (left := min(bar.until - time(), bar.seconds)) > 0:
            log.info("%s stays unloaded for %.0f s more, or until `warm`", name, left)
            # Scheduler.unload would begin placing services, which it is too early for.
            scheduler, until = runtime.scheduler, monotonic() + left
            scheduler.by_name[name].barred_until = until
            for replica in scheduler.by_name[name].replicas:
                replica.unloaded = True
                scheduler.line.remove(replica)
                scheduler.timers.arm(replica, until)


def keep_bars(runtime: Runtime, services: Sequence[Service], seconds: float) -> None:
    """Records that these services stay unloaded for so long. Call it before they are unloaded."""
    if seconds > 0:
        left = _seconds_left(runtime)
        names = (service.spec.name for service in services)
        _store_bars(runtime, left | {name: max(left.get(name, 0.0), seconds) for name in names})


def lift_bar(runtime: Runtime, service: Service) -> None:
    """Records that a service may run again. Call it before it is allowed to."""
    if service.barred_until > monotonic():
        left = _seconds_left(runtime)
        _store_bars(runtime, {name: left[name] for name in left.keys() - {service.spec.name}})


def _seconds_left(runtime: Runtime) -> dict[str, float]:
    scheduler, now = runtime.scheduler, monotonic()
    ends = ((each.spec.name, each.barred_until) for each in scheduler.services)
    return {name: until - now for name, until in ends if until > now}


def _store_bars(runtime: Runtime, left: dict[str, float]) -> None:
    edge, now = runtime.config.name, time()
    bars = {name: _Bar(until=now + seconds, seconds=seconds) for name, seconds in left.items()}
    _store(_BARS, edge, _Bars(edge=edge, services=bars) if bars else None)


def _store(kind: str, edge: str, content: OfEdge | None) -> None:
    try:
        if content is None:
            state_file.delete_state(state_path(kind, edge))
        else:
            state_file.write_state(state_path(kind, edge), content)
    except StateError as error:
        raise HttpError(500, "state_folder", f"it would not last over a restart: {error}") from None
