"""Reports on a slow start to the scheduler, the log and `status`."""

import asyncio
import logging
from collections.abc import Callable
from time import monotonic

from edge_agent.endpoints.problems import BadStatus
from edge_agent.services.drivers.base import Driver
from edge_agent.services.drivers.output import Progress

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.0
_SLOW_SECONDS = 30.0
_ADVICE = {
    **dict.fromkeys((401, 403), "if it wants a key, give it `probe_headers`"),
    **dict.fromkeys((404, 405), "is that the right path for `ready`?"),
}


async def watch_start(driver: Driver, progress: Progress, on_progress: Callable[[], None]) -> None:
    """Watches a start until cancelled, and calls `on_progress` when its output shows some."""
    began, steps, note, logged = monotonic(), 0, "", ""
    try:
        while True:
            await asyncio.sleep(min(_LOOK_SECONDS, driver.config.start_timeout / 4))
            if progress.steps > steps:
                steps = progress.steps
                on_progress()
            error = driver.last_error
            advice = _ADVICE.get(error.status) if isinstance(error, BadStatus) else None
            why = f"{error}; {advice}" if advice else error
            if why != logged and (advice or (not logged and monotonic() > began + _SLOW_SECONDS)):
                log.warning("%s is not ready yet: %s", driver.name, logged := why)
            share = f"; its output says {progress.share:.0%}" if steps else ""
            if (shown := f"not ready yet: {why}{share}") != note:
                driver.note(note := shown)
    finally:
        if note:
            driver.note("")
