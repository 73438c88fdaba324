"""Reads one device's meter in a thread, as often as it is worth while. The meter may hang."""

import asyncio
import logging
import queue
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from pathlib import Path
from time import monotonic, thread_time

from edge_agent.memory.meters.amd import Amd
from edge_agent.memory.meters.base import MeterError, Source
from edge_agent.memory.meters.command import COMMAND_SECONDS, Command
from edge_agent.memory.meters.nvidia import Nvidia
from edge_agent.memory.meters.processes import cpu_seconds
from edge_agent.memory.meters.ram import Ram
from edge_agent.services.drivers.base import Driver
from slotwise.config.memory import Meter
from slotwise.daemon.logs import fields
from slotwise.daemon.tasks import log_failure, wait_for
from slotwise.sizing.device import Device, Reading
from slotwise.sizing.tenant import GONE, LOADING, USED, Stage, Tenant

log = logging.getLogger(__name__)

HANG_SECONDS = COMMAND_SECONDS + 1
_FASTEST_GROWTH = 2000  # MB a second. The next reading comes before that could fill the device
_LONGEST_GAP, _EMPTY_GAP, _ONLY_SHOWN_GAP = 1.0, 2.0, 5.0
_CORES = 0.005  # that readings may take, unless one is asked for
_FAMILY_SECONDS = 3.0

Taker = Callable[[Reading | None, Mapping[Tenant, Stage]], None]
_Job = Future[tuple[Reading, float]]
"""A reading, and the CPU seconds that it took."""


class Gauge:
    def __init__(self, meter: Meter, folder: Path, *, only_shown: bool) -> None:
        self.meter, self._only_shown = meter, only_shown
        self.device = Device(None)
        self.drivers: dict[Tenant, Driver] = {}
        self.last_error = ""
        self._source = source_of(meter, folder)
        self._jobs = queue.SimpleQueue[tuple[Mapping[Tenant, Driver], _Job] | None]()
        self._families: dict[Tenant, tuple[list[int], float]] = {}  # the thread's own
        self._woken = asyncio.Event()
        self._next_done = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    def open(self, take: Taker) -> None:
        """Begins to read the meter. `take` is given each reading, or None for one that failed."""
        threading.Thread(target=self._work, name=f"meter {self.meter}", daemon=True).start()
        self._task = asyncio.create_task(self._keep_reading(take))
        self._task.add_done_callback(log_failure)

    def close(self) -> None:
        self._jobs.put(None)
        self._next_done.set()
        if self._task is not None:
            self._task.cancel()

    def wake(self) -> None:
        self._woken.set()

    async def look(self, patience: float) -> None:
        """Asks for a new reading, and waits this long for it, unless the meter is failing."""
        self.wake()
        if patience and not self.last_error:
            await wait_for(self._next_done, patience)

    async def _keep_reading(self, take: Taker) -> None:
        cost = 0.0
        while True:
            done, self._next_done = self._next_done, asyncio.Event()
            self._woken.clear()
            stages, job = self.device.stages(), _Job()
            drivers = {t: self.drivers[t] for t, stage in stages.items() if stage is not GONE}
            self._jobs.put((drivers, job))
            waiting = asyncio.wrap_future(job)
            if not (await asyncio.wait([waiting], timeout=HANG_SECONDS))[0]:
                self._note(f"it has not answered for {HANG_SECONDS:g} s")
                take(None, stages)
                done.set()
                await asyncio.wait([waiting])
                waiting.exception()  # it is out of date, whatever it is
                continue
            try:
                (reading, spent), began = waiting.result(), thread_time()
            except (MeterError, OSError) as error:
                self._note(getattr(error, "strerror", None) or str(error))
                take(None, stages)
            else:
                self._note("")
                take(reading, stages)
                cost += (spent + thread_time() - began - cost) / 8
            done.set()
            await self._rest(cost)

    async def _rest(self, cost: float) -> None:
        device = self.device
        if self._only_shown and not device.tenants:
            await self._woken.wait()
            return
        if self._only_shown:
            gap = _ONLY_SHOWN_GAP
        elif self.last_error or not (device.tenants or device.is_unsteady):
            gap = _EMPTY_GAP
        else:
            is_settling = any(t.stage is USED and not t.is_settled for t in device.tenants)
            free = 0 if device.is_unsteady or is_settling else device.total - device.used
            gap = min(free / _FASTEST_GROWTH, _LONGEST_GAP)
        await wait_for(self._woken, max(gap, self._source.rest_seconds, cost / _CORES))

    def _note(self, last_error: str) -> None:
        if last_error and not self.last_error:
            advice = "its last reading stays" if self.device.total else "sizes are not measured"
            level = logging.INFO if self._only_shown else logging.WARNING
            message = f"the meter {self.meter} cannot be read, so {advice}: {last_error}"
            log.log(level, "%s", message, extra=fields(event="meter_lost"))
        elif self.last_error and not last_error:
            log.info("the meter %s can be read again", self.meter, extra=fields(event="meter_up"))
        self.last_error = last_error

    # In the thread, which is a daemon so that a hung driver cannot keep the agent from exiting.

    def _work(self) -> None:
        for drivers, job in iter(self._jobs.get, None):
            began, now, known = thread_time(), monotonic(), self._families
            job.set_running_or_notify_cancel()
            try:
                self._families = {
                    tenant: known[tenant]
                    if tenant in known and tenant.is_settled and now < known[tenant][1]
                    else (driver.processes(), now + _FAMILY_SECONDS)
                    for tenant, driver in drivers.items()
                }
                reading = self._source.read({t: pids for t, (pids, _) in self._families.items()})
                loading = {t: pids for t, (pids, _) in self._families.items() if t.stage is LOADING}
                reading = reading._replace(
                    cpu_seconds={t: cpu_seconds(p) for t, p in loading.items()}
                )
                job.set_result((reading, thread_time() - began))
            except Exception as error:
                job.set_exception(error)


def source_of(meter: Meter, folder: Path) -> Source:
    if meter.kind == "command":
        return Command(meter.command, folder)
    if meter.kind == "ram":
        return Ram()
    return Nvidia(meter.card) if meter.kind == "nvidia" else Amd(meter.card)
