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
from slotwise.scheduling.actions import PAUSE, RESUME, SLEEP, START, STOP, WAKE, Action, Cause
from slotwise.scheduling.phases import STARTING, WAKING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Service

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

    def began(self, service: Service, driver: Driver, devices: list[str]) -> None: ...
    async def ready(self, service: Service) -> None: ...
    async def leaving(self, service: Service) -> None: ...
    async def left(self, service: Service) -> None: ...

    def explain(self, service: Service, driver: Driver, how: str) -> tuple[str, bool]:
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
        self.running: dict[Service, Driver] = {}
        self.journal = Journal()
        self.scrollbacks: defaultdict[Service, Scrollback] = defaultdict(Scrollback)
        self.busy: dict[Service, BusyWatch] = {}
        self.on_ready: Callable[[Service], object] = lambda service: None
        """Called when a run has started."""
        self._configs: Mapping[str, ServiceConfig] = {}
        self._work: dict[Service, asyncio.Task[None]] = {}
        self._changes: dict[Service, asyncio.Task[None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._strays: asyncio.Task[None] | None = None

    def configure(self, configs: Mapping[str, ServiceConfig]) -> list[str]:
        """Returns the services that must be restarted."""
        old, self._configs = self._configs, configs
        restart = [n for n, s in configs.items() if n in old and old[n].launch() != s.launch()]
        for service, driver in self.running.items():
            if service.spec.name not in restart:
                driver.reconfigure(configs.get(service.spec.name, driver.config))
        return restart

    async def take_over(self, names: Iterable[str]) -> None:
        """Of these, the outside services that are up already come to count against capacity.

        Call it at boot and after each reload. Any that comes up later is then noticed too.
        """
        configs = {name: self._configs[name] for name in names}
        if up := await self._drivers.find_running(configs):
            found = [self._scheduler.by_name[name] for name in up]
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
        for service in filter(lambda each: each.serving, self.running):
            spec = service.spec
            limit = f"at most its drain_timeout ({spec.drain_timeout:g} s)"
            if not spec.cuts_work:
                limit = f"as long as its work takes, and for subscriptions {limit}"
            waiting = "waiting for %s, which has %d in service, for %s"
            log.info(waiting, service.label, len(service.serving), limit)
        give_up_at = math.inf
        while self.running and (monotonic() < give_up_at or self._is_any_saving()):
            if hurry.is_set() and give_up_at == math.inf:
                patience = max(driver.config.stop_timeout for driver in self.running.values())
                give_up_at = monotonic() + patience + _LAST_WORDS_SECONDS
                self._carry_out(self._scheduler.cut_off(monotonic()))
            await asyncio.sleep(0.02)
        for service in self.running:
            log.error(
                "%s is not known to be gone; its warden or the next boot will stop it",
                service.label,
            )
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _is_any_saving(self) -> bool:
        """The agent stays for a save, since in a container its exit would kill the service."""
        return any(driver.is_saving for driver in self.running.values())

    def carry_out(self, action: Action) -> None:
        service, verb, name = action.service, action.verb, action.service.spec.name
        devices = self.devices_of(service) if verb is START else ""
        if verb is STOP and action.reason in (*FAILURES, *SECOND_CHANCES):
            self.journal.failed(action, self.running[service])
        self.journal.decided(action, devices)
        if service.spec.by_connection and service in self.running:
            self.journal.note_drain(action, self.running[service].config)
        if verb is START:
            driver = self._drivers.make(service.label, self._configs[name], devices)
            if action.reason is Cause.FOUND and isinstance(driver, OutsideDriver):
                driver.take_charge()
            if isinstance(driver, ServedDriver):
                driver.output.scrollback = self.scrollbacks[service]
                driver.long_work = LongWork(service)
            driver.on_note = partial(self._note, service)
            self.running[service] = driver
            self._observer.began(service, driver, self._home(service))
            self._work[service] = self._spawn(self._run(service, driver))
        elif verb is STOP:
            work = filter(None, (self._work.pop(service), self._changes.pop(service, None)))
            self._spawn(self._stop(service, self.running[service], list(work)))
        elif verb is SLEEP or verb is WAKE:
            driver = self.running[service]
            driver.asleep = True  # until it has woken
            if verb is WAKE:
                self._observer.began(service, driver, self._home(service))
            change = partial(self._sleep if verb is SLEEP else self._wake, service, driver)
            done = self._scheduler.slept if verb is SLEEP else self._scheduler.started
            self._changes[service] = self._spawn(self._change(service, driver, change, done))
        elif verb is PAUSE or verb is RESUME:
            driver = self.running[service]
            (driver.pause if verb is PAUSE else driver.resume)()
            if service.spec.slow_pause:
                done = self._scheduler.paused if verb is PAUSE else self._scheduler.started
                self._spawn(self._change(service, driver, driver.settle, done))

    def devices_of(self, service: Service) -> str:
        """The named devices of its present run, with commas."""
        return ",".join(self._home(service))

    def _home(self, service: Service) -> list[str]:
        return [device for device, _ in self._scheduler.ledger.home(service)]

    def _spawn(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(log_failure)
        return task

    def _tell(self, event: Callable[[Service, float], list[Action]], service: Service) -> None:
        self.journal.placement_changed = True
        self._carry_out(event(service, monotonic()))

    def _note(self, service: Service, note: str) -> None:
        self.journal.note(service, note)
        self._carry_out([])

    def fail(self, service: Service, driver: Driver, why: str) -> None:
        """A run of a service has failed. News of a run that is being stopped is no news."""
        if self.running.get(service) is driver and service in self._work:
            driver.trouble, wants_room = self._observer.explain(service, driver, why)
            if wants_room and service.phase is STARTING:
                self._tell(self._scheduler.ran_short, service)
                return
            # An origin is quicker than a second start, and a command that never ran is no better.
            again = driver.config.origin is None and _RAN.search(why) is not None
            self._tell(partial(self._scheduler.failed, again=again), service)

    async def _run(self, service: Service, driver: Driver) -> None:
        try:
            async with background(self._watch_start(service, driver)):
                await driver.start()
            await self._observer.ready(service)
            self._tell(self._scheduler.started, service)
            self.on_ready(service)
            watches = self._watch_work(service, driver), self._watch_address(service, driver)
            async with background(*watches):
                why = await driver.exited()
        except ServiceError as error:
            why = str(error)
        except Exception as error:
            log.exception("the driver of %s failed", service.label)
            why = repr(error)
        self.fail(service, driver, why)

    async def _watch_start(self, service: Service, driver: Driver) -> None:
        if isinstance(driver, ServedDriver) and service.phase in (STARTING, WAKING):
            await watch_start(
                driver, lambda: self._scheduler.progressed(service, monotonic()), driver.on_note
            )

    async def _watch_work(self, service: Service, driver: Driver) -> None:
        if isinstance(driver, ServedDriver):
            self.busy[service] = watch = BusyWatch(
                self._scheduler, self._carry_out, service, driver
            )
            try:
                await watch.run()
            finally:
                del self.busy[service]

    async def _watch_address(self, service: Service, driver: Driver) -> None:
        if isinstance(driver, AlwaysThereDriver):
            await watch_address(service, driver)

    async def _sleep(self, service: Service, driver: Driver) -> None:
        await self._observer.leaving(service)
        await driver.sleep()
        await self._observer.left(service)

    async def _wake(self, service: Service, driver: Driver) -> None:
        await driver.wake()
        await self._observer.ready(service)

    async def _change(
        self,
        service: Service,
        driver: Driver,
        work: Callable[[], Coroutine[Any, Any, None]],
        done: Callable[[Service, float], list[Action]],
    ) -> None:
        """A sleep, a wake, or a slow pause or resume."""
        try:
            async with background(self._watch_start(service, driver)):
                await work()
        except ServiceError as error:
            self.fail(service, driver, str(error))
        else:
            if self.running.get(service) is driver:
                self._tell(done, service)

    async def _stop(self, service: Service, driver: Driver, work: list[asyncio.Task[None]]) -> None:
        for task in work:
            task.cancel()
        await asyncio.wait(work)
        await self._observer.leaving(service)
        try:
            await driver.stop()
        except Exception:
            log.exception("the driver of %s failed", service.label)
        await self._observer.left(service)
        del self.running[service]
        self.journal.report_soon(service)  # with the time that this stop took
        self._tell(self._scheduler.stopped, service)
