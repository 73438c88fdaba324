"""Notices outside services that someone else starts, so that their room is counted too."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from time import monotonic

from edge_agent.services.drivers.factory import Drivers
from slotwise.config.drivers import Outside
from slotwise.config.service import ServiceConfig
from slotwise.scheduling.actions import Action
from slotwise.scheduling.phases import STOPPED
from slotwise.scheduling.scheduler import Scheduler

log = logging.getLogger(__name__)

LOOK_SECONDS = 5.0


async def watch_strays(
    scheduler: Scheduler,
    drivers: Drivers,
    configs: Mapping[str, ServiceConfig],
    carry_out: Callable[[list[Action]], None],
) -> None:
    """Looks for strays until it is cancelled, or returns at once if no service can be one.

    Only those on loopback are looked for. One on another machine may be another agent's.
    """
    at = {name: address for name, each in configs.items() if (address := each.server_address)}
    near = [
        name for name in at if at[name].is_loopback and isinstance(configs[name].driver, Outside)
    ]
    ports = {name: at[name].port if name in at else each.port for name, each in configs.items()}

    def unexplained() -> dict[str, float]:
        """The stopped services whose port no other has, each with the time that it stopped."""
        taken = {ports.get(s.spec.name) for s in scheduler.replicas if s.phase is not STOPPED}
        return {
            name: scheduler.by_name[name].first.since for name in near if ports[name] not in taken
        }

    while near:
        await asyncio.sleep(LOOK_SECONDS)
        before = unexplained()
        for name in await drivers.find_running({name: configs[name] for name in before}):
            replica, ledger, now = scheduler.by_name[name].first, scheduler.ledger, monotonic()
            if unexplained().get(name) != before[name] or replica in scheduler.overrides.warming:
                continue
            if now < max(replica.service.barred_until, replica.retry_at):
                continue
            log.warning("%s was started by something else, so it now counts as placed", name)
            # Whoever started it wants it, so it is not stopped for lack of room: room is made.
            fits = any(map(ledger.can_take, ledger.allocs(replica)))
            carry_out(scheduler.found([replica], now) if fits else scheduler.warm(replica, now))
