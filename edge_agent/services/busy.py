"""Keeps a service that has work but no request, by asking its busy_command."""

import asyncio
import logging
from collections.abc import Callable
from time import monotonic

from edge_agent.services.drivers.base import CANNOT_RUN_CODES, Driver
from edge_agent.transport.conversation import LONGEST_QUIET
from slotwise.daemon.tasks import wait_for
from slotwise.scheduling.actions import Action
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Replica, Request

log = logging.getLogger(__name__)

_BUSY_SECONDS, _IDLE_SECONDS = 1.0, 3.0  # between questions
_SHORTEST_GAP = 0.1
_ANSWER_SECONDS = 10.0


class BusyWatch:
    """Watches one run. The service's work counts as a request, which the scheduler drains."""

    def __init__(
        self,
        scheduler: Scheduler,
        carry_out: Callable[[list[Action]], None],
        replica: Replica,
        driver: Driver,
    ) -> None:
        self._scheduler, self._carry_out = scheduler, carry_out
        self._replica, self._driver = replica, driver
        self._work: Request | None = None
        self._suspected = asyncio.Event()
        self._complaint, self._failing_since = "", 0.0

    def suspect(self) -> None:
        """Keeps the service until it is next asked, as a request that ends may leave a job."""
        self._suspected.set()
        self._hold()

    async def run(self) -> None:
        try:
            while True:
                await self._check()
        finally:
            self._note("")

    async def _check(self) -> None:
        await wait_for(self._suspected, _BUSY_SECONDS if self._work else _IDLE_SECONDS)
        self._suspected.clear()
        busy = None if self._driver.paused or self._driver.asleep else await self._ask()
        if busy and not self._driver.asleep:
            self._hold()
        elif busy is not None and self._work is not None and not self._suspected.is_set():
            work, self._work = self._work, None
            self._carry_out(self._scheduler.finish(work, monotonic(), delivered=False))
        await asyncio.sleep(_SHORTEST_GAP)

    def _hold(self) -> None:
        if self._work is None:
            self._work = Request(self._replica, monotonic(), None)
            self._carry_out(self._scheduler.occupy(self._work))

    async def _ask(self) -> bool | None:
        """Whether the service is busy, or None if a pause has spoilt the answer."""
        driver = self._driver
        paused_before, code, complaint = driver.paused_seconds(monotonic()), None, ""
        try:
            async with asyncio.timeout(_ANSWER_SECONDS):
                code = await driver.run_busy_command()
        except OSError as error:
            complaint = str(error) or f"it took over {_ANSWER_SECONDS:g} s"
        if code != 0 and driver.paused_seconds(monotonic()) != paused_before:
            return None
        if code in CANNOT_RUN_CODES:
            complaint = "the shell could not run it"
        elif code is not None and code < 0:
            complaint = f"it was killed by signal {-code}"
        self._note(complaint)
        # A server that is hard at work is the likeliest to leave the question unanswered.
        return monotonic() < self._failing_since + LONGEST_QUIET if complaint else code == 0

    def _note(self, complaint: str) -> None:
        if complaint == self._complaint:
            return
        if not self._complaint:
            self._failing_since = monotonic()
        self._complaint, driver = complaint, self._driver
        note = f"counted as busy, for up to an hour, since its busy_command failed: {complaint}"
        if complaint:
            log.warning("%s is %s", driver.name, note)
        driver.note(note if complaint else "")
