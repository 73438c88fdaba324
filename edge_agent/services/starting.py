"""Tells of a start that takes a while: to the scheduler, the log and `status`."""

import asyncio
import logging
import re
from collections.abc import Callable
from time import monotonic

from edge_agent.services.drivers.progress import Progress
from edge_agent.services.drivers.served import ServedDriver

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.0
_SLOW_SECONDS = 30.0
_ADVICE = {
    "401": "if it wants a key, give it `probe_headers`",
    "403": "if it wants a key, give it `probe_headers`",
    "404": "is that the right path for `ready`?",
    "405": "is that the right path for `ready`?",
}


async def watch_start(
    driver: ServedDriver, on_progress: Callable[[], None], on_note: Callable[[str], None]
) -> None:
    """Until it is cancelled."""
    driver.output.progress = progress = Progress()
    began, steps, note, logged = monotonic(), 0, "", ""
    try:
        while True:
            await asyncio.sleep(min(_LOOK_SECONDS, driver.config.start_timeout / 4))
            if progress.steps > steps:
                steps = progress.steps
                on_progress()
            status = re.fullmatch(r"GET .* answered (\d+)", driver.last_error)
            advice = _ADVICE.get(status[1], "") if status else ""
            why = "; ".join(filter(None, (driver.last_error, advice)))
            if why != logged and (advice or (not logged and monotonic() > began + _SLOW_SECONDS)):
                log.warning("%s is not ready yet: %s", driver.name, logged := why)
            shown = f"not ready yet: {why}" + f"; its output says {progress.share:.0%}" * (
                steps > 0
            )
            if shown != note:
                on_note(note := shown)
    finally:
        driver.output.progress = None
        if note:
            on_note("")
