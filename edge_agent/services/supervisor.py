"""Starts, stops, pauses and wakes services as the scheduler says, and tells it how that went."""

import asyncio
import logging
import math
import re
from collections import defaultdict
from collections.abc import Callable, Coroutine, Iterable, Mapping
from functools import partial
from time import monotonic
from typing import Any, Protocol

from edge_agent.services.addresses import watch_address
from edge_agent.services.busy import BusyWatch
from edge_agent.services.drivers.always_there import AlwaysThereDriver
from edge_agent.services.drivers.base import Driver, ServiceError
from edge_agent.services.drivers.factory import Drivers
from edge_agent.services.drivers.long_work import LongWork
from edge_agent.services.drivers.output import Scrollback
from edge_agent.services.drivers.outside import OutsideDriver
from edge_agent.services.drivers.served import ServedDriver
from edge_agent.services.journal import SECOND_CHANCES, Journal
from edge_agent.services.starting import watch_start
from edge_agent.services.strays import watch_strays
from slotwise.config.service import ServiceConfig
from slotwise.daemon.tasks import background, log_failure
from slotwise.scheduling.actions import PAUSE, RESUME, SLEEP, START, STOP, WAKE, Action
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.phases import STARTING, WAKING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Replica

log = logging.getLogger("edge_agent.runtime")  # as the journal's

_LAST_WORDS_SECONDS = 5.0
_RAN = re.compile(r"exited with code (?!0|12[67])|killed by signal")
FAILURES = (
    Cause.START_FAILED,
    Cause.START_TIMEOUT,
    Cause.SLEEP_FAILED,
    Cause.WAKE_FAILED,
    Cause.CRASHED,
)


class Observer(Protocol):
    """It follows each run, from a start or a wake to a stop or a sleep, and may take a moment."""

    def began(self, replica: Replica, driver: Driver, devices: list[str]) -> None: ...
    async def ready(self, replica: Replica) -> None: ...
    async def leaving(self, replica: Replica) -> None: ...
    async def left(self, replica: Replica) -> None: ...

    def explain(self, replica: Replica, driver: Driver, how: str) -> tuple[str, bool]:
        """Why it failed, and whether it would start with more room."""


class Supervisor:
    def __init__(
        self,
        scheduler: Scheduler,
        drivers: Drivers,
        observer: Observer,
        carry_out: Callable[[list[Action]], None],
    ) -> None:
        """`carry_out` takes the actions that follow from its news."""
        self._scheduler, self._drivers, self._carry_out = scheduler, drivers, carry_out
        self._observer = observer
        self.running: dict[Replica, Driver] = {}
        self.journal = Journal()
        self.scrollbacks: defaultdict[Replica, Scrollback] = defaultdict(Scrollback)
        self.busy: dict[Replica, BusyWatch] = {}
        self.on_ready: Callable[[Replica], object] = lambda replica: None
        """Called when a run has started."""
        self._configs: Mapping[str, ServiceConfig] = {}
        self._work: dict[Replica, asyncio.Task[None]] = {}
        self._changes: dict[Replica, asyncio.Task[None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._strays: asyncio.Task[None] | None = None

    def configure(self, configs: Mapping[str, ServiceConfig]) -> list[str]:
        """Returns the services that must be restarted."""
        old, self._configs = self._configs, configs
        restart = [n for n, s in configs.items() if n in old and old[n].launch() != s.launch()]
        for replica, driver in self.running.items():
            if replica.spec.name not in restart:
                driver.reconfigure(configs.get(replica.spec.name, driver.config))
        return restart

    async def take_over(self, names: Iterable[str]) -> None:
        """Of these, the outside services that are up already come to count against capacity.

        Call it at boot and after each reload. Any that comes up later is then noticed too.
        """
        configs = {name: self._configs[name] for name in names}
        if up := await self._drivers.find_running(configs):
            found = [self._scheduler.by_name[name].first for name in up]
            self._carry_out(self._scheduler.found(found, monotonic()))
        self._stop_watching_strays()
        watch = watch_strays(self._scheduler, self._drivers, self._configs, self._carry_out)
        self._strays = self._spawn(watch)

    def _stop_watching_strays(self) -> None:
        if self._strays is not None:
            self._strays.cancel()

    async def shut_down(self, hurry: asyncio.Event) -> None:
        """Drains and stops every service. Once `hurry` is set, it no longer drains."""
        self._stop_watching_strays()
        self._carry_out(self._scheduler.shut_down(monotonic()))
        for replica in filter(lambda each: each.serving, self.running):
            spec = replica.spec
            limit = f"at most its drain_timeout ({spec.drain_timeout:g} s)"
            if not spec.cuts_work:
                limit = f"as long as its work takes, and for subscriptions {limit}"
            waiting = "waiting for %s, which has %d in service, for %s"
            log.info(waiting, replica.label, len(replica.serving), limit)
        give_up_at = math.inf
        while self.running and (monotonic() < give_up_at or self._is_any_saving()):
            if hurry.is_set() and give_up_at == math.inf:
                patience = max(driver.config.stop_timeout for driver in self.running.values())
                give_up_at = monotonic() + patience + _LAST_WORDS_SECONDS
                self._carry_out(self._scheduler.cut_off(monotonic()))
            await asyncio.sleep(0.02)
        for replica in self.running:
            log.error(
                "%s is not known to be gone; its warden or the next boot will stop it",
                replica.label,
            )
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _is_any_saving(self) -> bool:
        """The agent stays for a save, since in a container its exit would kill the service."""
        return any(driver.is_saving for driver in self.running.values())

    def carry_out(self, action: Action) -> None:
        replica, verb, name = action.replica, action.verb, action.replica.spec.name
        devices = self.devices_of(replica) if verb is START else ""
        if verb is STOP and action.reason in (*FAILURES, *SECOND_CHANCES):
            self.journal.failed(action, self.running[replica])
        self.journal.decided(action, devices)
        if replica.spec.by_connection and replica in self.running:
            self.journal.note_drain(action, self.running[replica].config)
        if verb is START:
            driver = self._drivers.make(replica.label, self._configs[name], devices)
            if action.reason is Cause.FOUND and isinstance(driver, OutsideDriver):
                driver.take_charge()
            if isinstance(driver, ServedDriver):
                driver.output.scrollback = self.scrollbacks[replica]
                driver.long_work = LongWork(replica)
            driver.on_note = partial(self._note, replica)
            self.running[replica] = driver
            self._observer.began(replica, driver, self._home(replica))
            self._work[replica] = self._spawn(self._run(replica, driver))
        elif verb is STOP:
            work = filter(None, (self._work.pop(replica), self._changes.pop(replica, None)))
            self._spawn(self._stop(replica, self.running[replica], list(work)))
        elif verb is SLEEP or verb is WAKE:
            driver = self.running[replica]
            driver.asleep = True  # until it has woken
            if verb is WAKE:
                self._observer.began(replica, driver, self._home(replica))
            change = partial(self._sleep if verb is SLEEP else self._wake, replica, driver)
            done = self._scheduler.slept if verb is SLEEP else self._scheduler.started
            self._changes[replica] = self._spawn(self._change(replica, driver, change, done))
        elif verb is PAUSE or verb is RESUME:
            driver = self.running[replica]
            (driver.pause if verb is PAUSE else driver.resume)()
            if replica.spec.slow_pause:
                done = self._scheduler.paused if verb is PAUSE else self._scheduler.started
                self._spawn(self._change(replica, driver, driver.settle, done))

    def devices_of(self, replica: Replica) -> str:
        """The named devices of its present run, with commas."""
        return ",".join(self._home(replica))

    def _home(self, replica: Replica) -> list[str]:
        return [device for device, _ in replica.alloc]

    def _spawn(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(log_failure)
        return task

    def _tell(self, event: Callable[[Replica, float], list[Action]], replica: Replica) -> None:
        self.journal.placement_changed = True
        self._carry_out(event(replica, monotonic()))

    def _note(self, replica: Replica, note: str) -> None:
        self.journal.note(replica.service, note)
        self._carry_out([])

    def fail(self, replica: Replica, driver: Driver, why: str) -> None:
        """A run of a service has failed. News of a run that is being stopped is no news."""
        if self.running.get(replica) is driver and replica in self._work:
            driver.last_error, wants_room = self._observer.explain(replica, driver, why)
            if wants_room and replica.phase is STARTING:
                self._tell(self._scheduler.ran_short, replica)
                return
            # An origin is quicker than a second start, and a command that never ran is no better.
            again = driver.config.origin is None and _RAN.search(why) is not None
            self._tell(partial(self._scheduler.failed, again=again), replica)

    async def _run(self, replica: Replica, driver: Driver) -> None:
        try:
            async with background(self._watch_start(replica, driver)):
                await driver.start()
            await self._observer.ready(replica)
            self._tell(self._scheduler.started, replica)
            self.on_ready(replica)
            watches = self._watch_work(replica, driver), self._watch_address(replica, driver)
            async with background(*watches):
                why = await driver.exited()
        except ServiceError as error:
            why = str(error)
        except Exception as error:
            log.exception("the driver of %s failed", replica.label)
            why = repr(error)
        self.fail(replica, driver, why)

    async def _watch_start(self, replica: Replica, driver: Driver) -> None:
        if isinstance(driver, ServedDriver) and replica.phase in (STARTING, WAKING):
            await watch_start(
                driver, lambda: self._scheduler.progressed(replica, monotonic()), driver.on_note
            )

    async def _watch_work(self, replica: Replica, driver: Driver) -> None:
        if isinstance(driver, ServedDriver):
            self.busy[replica] = watch = BusyWatch(
                self._scheduler, self._carry_out, replica, driver
            )
            try:
                await watch.run()
            finally:
                del self.busy[replica]

    async def _watch_address(self, replica: Replica, driver: Driver) -> None:
        if isinstance(driver, AlwaysThereDriver):
            await watch_address(replica, driver)

    async def _sleep(self, replica: Replica, driver: Driver) -> None:
        await self._observer.leaving(replica)
        await driver.sleep()
        await self._observer.left(replica)

    async def _wake(self, replica: Replica, driver: Driver) -> None:
        await driver.wake()
        await self._observer.ready(replica)

    async def _change(
        self,
        replica: Replica,
        driver: Driver,
        work: Callable[[], Coroutine[Any, Any, None]],
        done: Callable[[Replica, float], list[Action]],
    ) -> None:
        """A sleep, a wake, or a slow pause or resume."""
        try:
            async with background(self._watch_start(replica, driver)):
                await work()
        except ServiceError as error:
            self.fail(replica, driver, str(error))
        else:
            if self.running.get(replica) is driver:
                self._tell(done, replica)

    async def _stop(self, replica: Replica, driver: Driver, work: list[asyncio.Task[None]]) -> None:
        for task in work:
            task.cancel()
        await asyncio.wait(work)
        await self._observer.leaving(replica)
        try:
            await driver.stop()
        except Exception:
            log.exception("the driver of %s failed", replica.label)
        await self._observer.left(replica)
        del self.running[replica]
        self.journal.report_soon(replica.service)  # with the time that this stop took
        self._tell(self._scheduler.stopped, replica)
