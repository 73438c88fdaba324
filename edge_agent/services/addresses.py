"""Follows the services that are always there, which the agent neither starts nor stops."""

import asyncio
import logging

from edge_agent.services.drivers.always_there import AlwaysThereDriver
from slotwise.scheduling.services import Replica

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.0


def is_down(replica: Replica) -> bool:
    """Whether it is one that is always there, and has not answered since it last failed.

    Its requests are still sent, so that each fails at once, or shows that it is back.
    """
    return replica.failures > 0 and replica.spec.allocs == ((),)


async def watch_address(replica: Replica, driver: AlwaysThereDriver) -> None:
    """Keeps the service's `failures` above zero while its address is down. It runs until cancelled.

    That count is what lists, choices and peers go by, and any request that is served clears it.
    """

    def on_down(why: str) -> None:
        replica.failures = max(replica.failures, 1)
        log.warning("%s is down: %s", driver.name, why)
        driver.on_note(f"down: {why}")

    driver.on_down = on_down
    if replica.failures:  # its last run failed its health checks
        driver.found_down("it has not answered since it failed")
    try:
        while await driver.down.wait():
            await asyncio.sleep(_LOOK_SECONDS)
            if not replica.failures or await driver.probe_return() is None:
                replica.failures = 0
                driver.down.clear()
                log.info("%s answers again", driver.name)
                driver.on_note("")
    finally:
        driver.on_down = lambda why: None
        if driver.down.is_set():
            driver.on_note("")
