"""Drives the scheduler in real time: its actions go to drivers and requests, and events come back.

One event loop owns all of this state, so there are no locks.
"""

import asyncio
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Coroutine
from time import monotonic
from typing import Any

from edge_agent.busy import BusyWatch
from edge_agent.drivers.base import Driver, ServiceError
from edge_agent.drivers.factory import Drivers
from edge_agent.drivers.output import Scrollback
from edge_agent.drivers.served import ServedDriver
from edge_agent.journal import Journal
from edge_agent.ticket import Ticket
from slotwise.config.edge import EdgeConfig
from slotwise.daemon.tasks import background, log_failure
from slotwise.scheduling.actions import (
    ADMIT,
    PAUSE,
    RESUME,
    SLEEP,
    START,
    STOP,
    WAKE,
    Action,
    Cause,
)
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Request, Service
from slotwise.sharing.errands import Errand

log = logging.getLogger(__name__)

_LAST_WORDS_SECONDS = 5.0
_FAILURES = (
    Cause.START_FAILED,
    Cause.START_TIMEOUT,
    Cause.SLEEP_FAILED,
    Cause.WAKE_FAILED,
    Cause.CRASHED,
)


class Runtime:
    def __init__(self, config: EdgeConfig, drivers: Drivers) -> None:
        self.config = config
        self.booted = monotonic()
        self.scheduler = Scheduler(config.spec(), IndexPolicy(), self.booted)
        self.running: dict[Service, Driver] = {}
        self.journal = Journal()
        self.scrollbacks: defaultdict[Service, Scrollback] = defaultdict(Scrollback)
        self.events = 0
        """Arrivals and ends of requests since the last report."""
        self.placement_changed = False
        self.on_news: Callable[[], None] = lambda: None
        self.on_stir: Callable[[], None] | None = None
        """Called, as `on_news` is, after every event. It is for the peers."""
        self._drivers = drivers
        self._work: dict[Service, asyncio.Task[None]] = {}
        self._changes: dict[Service, asyncio.Task[None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._busy: dict[Service, BusyWatch] = {}
        self._resting: defaultdict[Service, set[Ticket]] = defaultdict(set)
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf

    def submit(self, service: Service, now: float) -> Ticket:
        """A request has come. Its ticket may be decided at once. Always `finish` it."""
        ticket = Ticket(service, now)
        self.events += 1
        self.carry_out(self.scheduler.arrive(ticket.request))
        return ticket

    def take_in(self, service: Service, errand: Errand, waited: float) -> Ticket:
        """As `submit`, for one that may yet go to another edge. `count` it if it does not."""
        ticket = Ticket(service, monotonic(), errand)
        self.carry_out(self.scheduler.take_in(ticket.request, waited))
        return ticket

    def count(self, ticket: Ticket, waited: float) -> None:
        ticket.has_waited(waited)
        self.events += 1
        self.scheduler.count(ticket.request.service)
        self.on_news()

    def resubmit(self, old: Ticket) -> Ticket:
        """Queues a request again, whose service failed before any of it had been sent."""
        self.finish(old, delivered=False)
        ticket = Ticket(old.request.service, monotonic())
        ticket.waited_before = old.waited()
        self.carry_out(self.scheduler.come_back(ticket.request))
        return ticket

    def finish(self, ticket: Ticket, *, delivered: bool) -> None:
        ticket.on_news = ticket.request.payload = None
        if ticket.resting:
            self._resting[ticket.request.service].discard(ticket)
        else:
            self._end(ticket, delivered)

    def hand_on(self, ticket: Ticket) -> None:
        """As `finish`, for one that is queued and goes on to another edge."""
        ticket.on_news = ticket.request.payload = None
        self.events += 1
        self.carry_out(self.scheduler.withdraw(ticket.request, monotonic()))

    def rest(self, ticket: Ticket) -> None:
        """A connection has fallen silent. It no longer holds its service, and ends with it."""
        if ticket.cause is None:
            ticket.resting = True
            self._resting[ticket.request.service].add(ticket)
            self._end(ticket, delivered=True)

    def rouse(self, ticket: Ticket) -> None:
        if ticket.cause is None:
            service, ticket.resting = ticket.request.service, False
            self._resting[service].discard(ticket)
            ticket.request = Request(service, monotonic(), ticket)
            self.carry_out(self.scheduler.occupy(ticket.request))

    def _end(self, ticket: Ticket, delivered: bool) -> None:
        request, driver = ticket.request, ticket.driver
        if driver is not None and driver.config.busy_command and request.service in self._busy:
            self._busy[request.service].suspect()
        self.events += 1
        self.carry_out(self.scheduler.finish(request, monotonic(), delivered and not request.extra))

    def reload(self, config: EdgeConfig) -> None:
        old, self.config = self.config.services, config
        restart = [
            n for n, s in config.services.items() if n in old and old[n].launch() != s.launch()
        ]
        for service, driver in self.running.items():
            if service.spec.name not in restart:
                driver.config = config.services.get(service.spec.name, driver.config)
        self.carry_out(self.scheduler.reload(config.spec(), restart, monotonic()))

    async def shut_down(self, hurry: asyncio.Event) -> None:
        """Drains and stops every service. Once `hurry` is set, it no longer drains."""
        self.carry_out(self.scheduler.shut_down(monotonic()))
        give_up_at = math.inf
        while self.running and monotonic() < give_up_at:
            if hurry.is_set() and give_up_at == math.inf:
                patience = max(driver.config.stop_timeout for driver in self.running.values())
                give_up_at = monotonic() + patience + _LAST_WORDS_SECONDS
                self.carry_out(self.scheduler.cut_off(monotonic()))
            await asyncio.sleep(0.02)
        for service in self.running:
            log.error(
                "%s is not known to be gone; its warden or the next boot will stop it",
                service.spec.name,
            )
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._timer is not None:
            self._timer.cancel()

    def carry_out(self, actions: list[Action]) -> None:
        for action in actions:
            if action.request is None:
                self._change_placement(action)
                continue
            ticket: Ticket | None = action.request.payload
            if ticket is None:
                continue
            if action.verb is ADMIT:
                ticket.admit(self.running[action.service])
            else:
                self._turn_away(ticket, action)
            if ticket.on_news is not None:
                self._loop.call_soon(ticket.tell)  # not from within this list of actions
        if self.scheduler.timers.wake_at < self._timer_at:
            self._set_timer()
        self.on_news()
        if self.on_stir is not None:
            self.on_stir()

    def keep_time(self) -> None:
        """After an event that has no actions."""
        if self.scheduler.wake_at < self._timer_at:
            self._set_timer()

    def _turn_away(self, ticket: Ticket, action: Action) -> None:
        reason = action.reason
        ticket.cause = reason if isinstance(reason, Cause) else Cause.INDEX
        if reason in _FAILURES:
            ticket.trouble = self.running[action.service].trouble

    def _set_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer_at = self.scheduler.wake_at
        delay = max(self._timer_at - monotonic(), 0.0) + 0.001  # the loop rounds to milliseconds
        self._timer = self._loop.call_later(min(delay, 3600), self._wake)

    def _wake(self) -> None:
        self._timer_at = math.inf
        self.carry_out(self.scheduler.wake(monotonic()))

    def _change_placement(self, action: Action) -> None:
        service, verb, name = action.service, action.verb, action.service.spec.name
        self.placement_changed = True
        devices = self.devices_of(service) if verb is START else ""
        if verb is STOP and action.reason in _FAILURES:
            self.journal.failed(action, self.running[service])
        self.journal.decided(action, devices)
        if verb is START:
            driver = self._drivers.make(name, self.config.services[name], devices)
            if isinstance(driver, ServedDriver):
                driver.output.scrollback = self.scrollbacks[service]
            self.running[service] = driver
            self._work[service] = self._spawn(self._run(service, driver))
        elif verb is STOP:
            self._end_silent_connections(action)
            work = filter(None, (self._work.pop(service), self._changes.pop(service, None)))
            self._spawn(self._stop(service, self.running[service], list(work)))
        elif verb is SLEEP or verb is WAKE:
            self._end_silent_connections(action)
            driver = self.running[service]
            driver.asleep = True  # until it has woken
            change = (
                (driver.sleep, self.scheduler.slept)
                if verb is SLEEP
                else (driver.wake, self.scheduler.started)
            )
            self._changes[service] = self._spawn(self._change(service, driver, *change))
        elif verb is PAUSE or verb is RESUME:
            driver = self.running[service]
            (driver.pause if verb is PAUSE else driver.resume)()
            if service.spec.slow_pause:
                done = self.scheduler.paused if verb is PAUSE else self.scheduler.started
                self._spawn(self._change(service, driver, driver.settle, done))

    def devices_of(self, service: Service) -> str:
        """The named devices of its present run, with commas."""
        return ",".join(device for device, _ in self.scheduler.ledger.home(service))

    def _end_silent_connections(self, action: Action) -> None:
        for ticket in self._resting.pop(action.service, ()):
            self._turn_away(ticket, action)
            self._loop.call_soon(ticket.tell)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(log_failure)
        return task

    def _tell(self, event: Callable[[Service, float], list[Action]], service: Service) -> None:
        self.placement_changed = True
        self.carry_out(event(service, monotonic()))

    def fail(self, service: Service, driver: Driver, why: str) -> None:
        """A run of a service has failed. News of a run that is being stopped is no news."""
        if self.running.get(service) is driver and service in self._work:
            driver.trouble = why
            self._tell(self.scheduler.failed, service)

    async def _run(self, service: Service, driver: Driver) -> None:
        try:
            await driver.start()
            self._tell(self.scheduler.started, service)
            async with background(self._watch_work(service, driver)):
                why = await driver.exited()
        except ServiceError as error:
            why = str(error)
        except Exception as error:
            log.exception("the driver of %s failed", service.spec.name)
            why = repr(error)
        self.fail(service, driver, why)

    async def _watch_work(self, service: Service, driver: Driver) -> None:
        if isinstance(driver, ServedDriver):
            self._busy[service] = watch = BusyWatch(self.scheduler, self.carry_out, service, driver)
            try:
                await watch.run()
            finally:
                del self._busy[service]

    async def _change(
        self,
        service: Service,
        driver: Driver,
        work: Callable[[], Coroutine[Any, Any, None]],
        done: Callable[[Service, float], list[Action]],
    ) -> None:
        """A sleep, a wake, or a slow pause or resume."""
        try:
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
        try:
            await driver.stop()
        except Exception:
            log.exception("the driver of %s failed", service.spec.name)
        del self.running[service]
        self._tell(self.scheduler.stopped, service)
