"""Starts, stops, pauses and wakes services as the scheduler says, and tells it how that went."""

import asyncio
import logging
import math
from collections import defaultdict
from collections.abc import Awaitable, Callable, Container, Coroutine, Iterable, Mapping
from functools import partial
from time import monotonic
from typing import Any

from edge_agent.services.busy import BusyWatch
from edge_agent.services.drivers.base import Driver, RunContext, ServiceError
from edge_agent.services.drivers.factory import Drivers
from edge_agent.services.drivers.output import Scrollback
from edge_agent.services.hooks import Hook, StartAgain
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
FAILURES = (
    Cause.START_FAILED,
    Cause.START_TIMEOUT,
    Cause.SLEEP_FAILED,
    Cause.WAKE_FAILED,
    Cause.CRASHED,
)
_Step = Callable[[Action, Driver], Awaitable[None]]


class Supervisor:
    def __init__(
        self,
        scheduler: Scheduler,
        drivers: Drivers,
        hooks: Iterable[Hook],
        carry_out: Callable[[list[Action]], None],
    ) -> None:
        """`carry_out` is given the actions with which the scheduler answers each event."""
        self._scheduler, self._drivers, self._carry_out = scheduler, drivers, carry_out
        self._hooks = list(hooks)
        self.running: dict[Replica, Driver] = {}
        self.journal = Journal()
        self.scrollbacks: defaultdict[Replica, Scrollback] = defaultdict(Scrollback)
        self.busy: dict[Replica, BusyWatch] = {}
        self._configs: Mapping[str, ServiceConfig] = {}
        self._work: dict[Replica, asyncio.Task[None]] = {}
        self._changes: dict[Replica, asyncio.Task[None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._strays: asyncio.Task[None] | None = None

    def add_hook(self, hook: Hook) -> None:
        self._hooks.append(hook)

    def configure(self, configs: Mapping[str, ServiceConfig], restart: Container[str] = ()) -> None:
        """The runs of the services in `restart` keep their old settings until they stop."""
        self._configs = configs
        for replica, driver in self.running.items():
            if replica.spec.name not in restart:
                driver.reconfigure(configs.get(replica.spec.name, driver.config))

    async def take_over(self, names: Iterable[str]) -> None:
        """Counts against capacity those of these services that are outside, and up already.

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
        drivers = self.running.values()
        # The agent stays for a save, since in a container its exit would kill the service.
        while drivers and (monotonic() < give_up_at or any(each.is_saving for each in drivers)):
            if hurry.is_set() and give_up_at == math.inf:
                patience = max(driver.config.stop_timeout for driver in drivers)
                give_up_at = monotonic() + patience + _LAST_WORDS_SECONDS
                self._carry_out(self._scheduler.cut_off(monotonic()))
            await asyncio.sleep(0.02)
        for replica in self.running:
            message = "%s is not known to be gone; its warden or the next boot will stop it"
            log.error(message, replica.label)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def carry_out(self, action: Action) -> None:
        replica, verb, name = action.replica, action.verb, action.replica.spec.name
        devices = self.devices_of(replica) if verb is START else ""
        if verb is STOP and action.reason in (*FAILURES, *SECOND_CHANCES):
            self.journal.failed(action, self.running[replica])
        self.journal.decided(action, devices)
        if replica.spec.by_connection and replica in self.running:
            self.journal.note_drain(action, self.running[replica].config)
        if verb is START:
            scrollback, note = self.scrollbacks[replica], partial(self._note, replica)
            context = RunContext(
                replica.label,
                self._configs[name],
                devices,
                action.reason,
                scrollback,
                note,
                replica,
            )
            self.running[replica] = self._drivers.make(context)
            self._work[replica] = self._begin(self._run, action)
        elif verb is STOP:
            work = filter(None, (self._work.pop(replica), self._changes.pop(replica, None)))
            self._spawn(self._stop(action, self.running[replica], list(work)))
        elif verb is SLEEP or verb is WAKE:
            self.running[replica].asleep = True  # until it has woken
            step = self._sleep if verb is SLEEP else self._start
            self._changes[replica] = self._begin(step, action)
        elif verb is PAUSE or verb is RESUME:
            driver = self.running[replica]
            (driver.pause if verb is PAUSE else driver.resume)()
            if replica.spec.slow_pause:
                self._begin(self._settle, action)

    def devices_of(self, replica: Replica) -> str:
        """The named devices of the replica's allocation, with commas between them."""
        return ",".join(device for device, _ in replica.alloc)

    def fail(self, replica: Replica, driver: Driver, why: str, *, is_crash: bool = False) -> None:
        """Tells the scheduler that a run has failed, unless that run is being stopped anyway."""
        if self.running.get(replica) is not driver or replica not in self._work:
            return
        needs_room = False
        for hook in self._hooks:
            why, is_short = hook.explain(replica, driver, why)
            needs_room |= is_short
        driver.last_error = why
        if needs_room and replica.phase is STARTING:
            self._tell(partial(self._scheduler.start_again, cause=Cause.NO_MEMORY), replica)
        else:
            again = is_crash and driver.config.origin is None  # an origin is quicker than a retry
            self._tell(partial(self._scheduler.failed, again=again), replica)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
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

    def _begin(self, step: _Step, action: Action) -> asyncio.Task[None]:
        """Carries out an action in a task. If the step raises, the run has failed."""
        replica, driver = action.replica, self.running[action.replica]

        async def attempt() -> None:
            try:
                await step(action, driver)
            except StartAgain as error:
                driver.last_error = str(error)
                self._tell(partial(self._scheduler.start_again, cause=Cause.NOT_RESTORED), replica)
            except ServiceError as error:
                self.fail(replica, driver, str(error), is_crash=error.is_crash)
            except Exception as error:
                log.exception("the driver of %s failed", replica.label)
                self.fail(replica, driver, repr(error))

        for hook in self._hooks if action.verb in (START, WAKE) else ():
            hook.before_start(action, driver)
        return self._spawn(attempt())

    async def _run(self, action: Action, driver: Driver) -> None:
        await self._start(action, driver)
        async with background(self._watch_work(action.replica, driver)):
            await driver.watch(action.replica)

    async def _start(self, action: Action, driver: Driver) -> None:
        """Starts or wakes the service."""
        async with background(self._watch_start(action.replica, driver)):
            await (driver.start() if action.verb is START else driver.wake())
        for hook in self._hooks:
            await hook.after_start(action, driver)
        self._tell(self._scheduler.started, action.replica)
        for hook in self._hooks:
            hook.on_running(action, driver)

    async def _watch_start(self, replica: Replica, driver: Driver) -> None:
        if driver.output is not None and replica.phase in (STARTING, WAKING):
            with driver.output.following_progress() as progress:
                progressed = self._scheduler.progressed
                await watch_start(driver, progress, lambda: progressed(replica, monotonic()))

    async def _watch_work(self, replica: Replica, driver: Driver) -> None:
        if driver.endpoint is not None:
            self.busy[replica] = BusyWatch(self._scheduler, self._carry_out, replica, driver)
            try:
                await self.busy[replica].run()
            finally:
                del self.busy[replica]

    async def _settle(self, action: Action, driver: Driver) -> None:
        """Waits for a slow pause or resume to take effect."""
        async with background(self._watch_start(action.replica, driver)):
            await driver.settle()
        if self.running.get(action.replica) is driver:
            done = self._scheduler.paused if action.verb is PAUSE else self._scheduler.started
            self._tell(done, action.replica)

    async def _sleep(self, action: Action, driver: Driver) -> None:
        await self._run_stop_hooks([hook.before_stop for hook in self._hooks], action, driver)
        await driver.sleep()
        await self._run_stop_hooks([hook.after_stop for hook in self._hooks], action, driver)
        self._tell(self._scheduler.slept, action.replica)

    async def _stop(self, action: Action, driver: Driver, work: list[asyncio.Task[None]]) -> None:
        replica = action.replica
        for task in work:
            task.cancel()
        await asyncio.wait(work)
        await self._run_stop_hooks([hook.before_stop for hook in self._hooks], action, driver)
        try:
            await driver.stop()
        except Exception:
            log.exception("the driver of %s failed", replica.label)
        await self._run_stop_hooks([hook.after_stop for hook in self._hooks], action, driver)
        del self.running[replica]
        self.journal.report_soon(replica.service)  # with the time that this stop took
        self._tell(self._scheduler.stopped, replica)
        for hook in self._hooks:
            hook.on_stopped(action)

    async def _run_stop_hooks(self, steps: list[_Step], action: Action, driver: Driver) -> None:
        """A hook that fails must not keep the service from stopping."""
        for step in reversed(steps):
            try:
                await step(action, driver)
            except Exception:
                log.exception("a hook failed in the %s of %s", action.verb.value, driver.name)
