"""Drives the scheduler in real time: its actions go to drivers and requests, and events come back.

One event loop owns all of this state, so there are no locks.
"""

import asyncio
import logging
import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Coroutine
from time import monotonic
from typing import Any

from edge_agent.busy import BusyWatch
from edge_agent.drivers.base import Driver, ServiceError
from edge_agent.drivers.factory import Drivers
from edge_agent.drivers.served import ServedDriver
from edge_agent.ticket import Ticket
from slotwise.config.edge import EdgeConfig
from slotwise.daemon.logs import fields
from slotwise.daemon.tasks import background, log_failure
from slotwise.limits import MAX_DECISIONS
from slotwise.scheduling.actions import ADMIT, PAUSE, RESUME, START, STOP, Action, Cause
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Request, Service

log = logging.getLogger(__name__)

_LOGGED_A_SECOND = 10
_LAST_WORDS_SECONDS = 5.0
_FAILURES = (Cause.START_FAILED, Cause.START_TIMEOUT, Cause.CRASHED)


class Runtime:
    def __init__(self, config: EdgeConfig, drivers: Drivers) -> None:
        self.config = config
        self.booted = monotonic()
        self.scheduler = Scheduler(config.spec(), IndexPolicy(), self.booted)
        self.running: dict[Service, Driver] = {}
        self.decisions: deque[tuple[float, Action]] = deque(maxlen=MAX_DECISIONS)
        """Those not yet reported."""
        self.actions: Counter[tuple[Service, str]] = Counter()
        self.events = 0
        """Arrivals and ends of requests since the last report."""
        self.placement_changed = False
        self.on_news: Callable[[], None] = lambda: None
        self._drivers = drivers
        self._work: dict[Service, asyncio.Task[None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._busy: dict[Service, BusyWatch] = {}
        self._resting: defaultdict[Service, set[Ticket]] = defaultdict(set)
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._second = self._free_swaps = 0

    def submit(self, service: Service, now: float) -> Ticket:
        """A request has come. Its ticket may be decided at once. Always `finish` it."""
        ticket = Ticket(service, now)
        self.events += 1
        self.carry_out(self.scheduler.arrive(ticket.request))
        return ticket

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
            log.error("%s is not known to be gone; its warden goes on trying", service.spec.name)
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
        self.decisions.append((monotonic(), action))
        self.actions[service, verb.value] += 1
        self._log(action)
        if verb is START:
            driver = self.running[service] = self._drivers.make(name, self.config.services[name])
            self._work[service] = self._spawn(self._run(service, driver))
        elif verb is STOP:
            if action.reason in _FAILURES:
                self.actions[service, "fail"] += 1
            if action.reason is Cause.START_TIMEOUT:
                late = self.running[service]
                log.error("%s was not ready in time: %s%s", name, late.trouble, late.last_words())
            for ticket in self._resting.pop(service, ()):
                self._turn_away(ticket, action)
                self._loop.call_soon(ticket.tell)
            self._spawn(self._stop(service, self.running[service], self._work.pop(service)))
        elif verb is PAUSE or verb is RESUME:
            driver = self.running[service]
            (driver.pause if verb is PAUSE else driver.resume)()
            if service.spec.slow_pause:
                self._spawn(self._settle(service, driver))

    def _log(self, action: Action) -> None:
        level, verb, name = logging.INFO, action.verb, action.service.spec.name
        if verb is PAUSE or verb is RESUME:  # these can come hundreds of times a second
            if (second := int(monotonic())) != self._second:
                self._second, self._free_swaps = second, 0
            self._free_swaps += 1
            level = logging.INFO if self._free_swaps <= _LOGGED_A_SECOND else logging.DEBUG
        if log.isEnabledFor(level):
            why = action.explain()
            extra = fields(event=verb.value, service=name, reason=why)
            log.log(level, "%s %s: %s", verb.value, name, why, extra=extra)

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
            name, driver.trouble = service.spec.name, why
            log.error("%s failed: %s%s", name, why, driver.last_words(), extra=fields(service=name))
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

    async def _settle(self, service: Service, driver: Driver) -> None:
        try:
            await driver.settle()
        except ServiceError as error:
            self.fail(service, driver, str(error))
        else:
            if self.running.get(service) is driver:
                self._tell(
                    self.scheduler.paused if driver.paused else self.scheduler.started, service
                )

    async def _stop(self, service: Service, driver: Driver, run: "asyncio.Task[None]") -> None:
        run.cancel()
        await asyncio.wait([run])
        try:
            await driver.stop()
        except Exception:
            log.exception("the driver of %s failed", service.spec.name)
        del self.running[service]
        self._tell(self.scheduler.stopped, service)
