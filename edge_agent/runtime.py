"""Drives the scheduler in real time: its actions go to drivers and requests, and events come back.

One event loop owns all of this state, so there are no locks.
"""

import asyncio
import logging
import math
from collections import Counter, deque
from collections.abc import Callable, Coroutine
from time import monotonic
from typing import Any

from edge_agent.drivers.base import Driver, ServiceError
from edge_agent.drivers.factory import Drivers
from slotwise.config.edge import EdgeConfig
from slotwise.limits import MAX_DECISIONS
from slotwise.scheduling.actions import ADMIT, PAUSE, REJECT, RESUME, START, STOP, Action, Cause
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.slots import Request, Slot
from slotwise.service.logs import fields
from slotwise.service.tasks import log_failure

log = logging.getLogger(__name__)

_LOGGED_A_SECOND = 10
_FAILURES = (Cause.START_FAILED, Cause.START_TIMEOUT, Cause.CRASHED)


class Ticket:
    """A request, as the task that serves it sees it."""

    __slots__ = ("cause", "cut_off", "driver", "paused_before", "request", "task", "turn")

    def __init__(self, slot: Slot, now: float) -> None:
        self.request = Request(slot, now, self)
        self.task = asyncio.current_task()
        self.turn: asyncio.Future[None] | None = None
        self.driver: Driver | None = None
        """Set when it is admitted."""
        self.cause: Cause | None = None
        """Set if it is rejected."""
        self.cut_off = False
        """Its task was cancelled by the scheduler, not by the client leaving."""
        self.paused_before = 0.0

    def waited(self, now: float) -> float:
        """The time in the queue, and frozen in a paused service."""
        if self.driver is None:
            return now - self.request.arrived
        frozen = self.driver.paused_seconds(now) - self.paused_before
        return self.request.admitted - self.request.arrived + frozen


class Runtime:
    def __init__(self, config: EdgeConfig, drivers: Drivers) -> None:
        self.config = config
        self.booted = monotonic()
        self.scheduler = Scheduler(config.spec(), IndexPolicy(), self.booted)
        self.running: dict[Slot, Driver] = {}
        self.decisions: deque[tuple[float, Action]] = deque(maxlen=MAX_DECISIONS)
        """Those not yet reported."""
        self.actions: Counter[tuple[Slot, str]] = Counter()
        self.events = 0
        """Arrivals and ends of requests since the last report."""
        self.placement_changed = False
        self.on_news: Callable[[], None] = lambda: None
        self._drivers = drivers
        self._work: dict[Slot, asyncio.Task[None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._second = self._free_swaps = 0

    def submit(self, slot: Slot, now: float) -> Ticket:
        """A request has come. If its ticket has a `turn`, await that. Always `finish` it."""
        ticket = Ticket(slot, now)
        self.events += 1
        self.carry_out(self.scheduler.arrive(ticket.request))
        if ticket.driver is None and ticket.cause is None:
            ticket.turn = asyncio.get_running_loop().create_future()
        return ticket

    def finish(self, ticket: Ticket, *, delivered: bool) -> None:
        self.events += 1
        ticket.task = ticket.request.payload = None
        self.carry_out(self.scheduler.finish(ticket.request, monotonic(), delivered=delivered))

    def reload(self, config: EdgeConfig) -> None:
        old, self.config = self.config.services, config
        restart = [
            n for n, s in config.services.items() if n in old and old[n].launch() != s.launch()
        ]
        for slot, driver in self.running.items():
            if slot.spec.name not in restart:
                driver.config = config.services.get(slot.spec.name, driver.config)
        self.carry_out(self.scheduler.reload(config.spec(), restart, monotonic()))

    async def shut_down(self, hurry: asyncio.Event) -> None:
        """Drains and stops every service. Once `hurry` is set, it no longer drains."""
        self.carry_out(self.scheduler.shut_down(monotonic()))
        while self.running:
            if hurry.is_set():
                for request in [r for slot in self.running for r in slot.serving]:
                    request.payload.task.cancel()
                    self.finish(request.payload, delivered=False)
            await asyncio.sleep(0.02)
        if self._timer is not None:
            self._timer.cancel()

    def carry_out(self, actions: list[Action]) -> None:
        for action in actions:
            if action.request is None:
                self._change_placement(action)
                continue
            ticket: Ticket = action.request.payload
            if action.verb is ADMIT:
                ticket.driver = self.running[action.slot]
                ticket.paused_before = ticket.driver.paused_seconds(action.request.admitted)
            elif action.verb is REJECT and isinstance(action.reason, Cause):
                ticket.cause = action.reason
                # After a crash the connection fails by itself, unless the answer got out whole.
                if ticket.driver and ticket.task and action.reason is not Cause.CRASHED:
                    ticket.cut_off = ticket.task.cancel()
            if ticket.turn is not None and not ticket.turn.done():
                ticket.turn.set_result(None)
        if self.scheduler.wake_at < self._timer_at:
            self._set_timer()
        self.on_news()

    def _set_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer_at = self.scheduler.wake_at
        delay = max(self._timer_at - monotonic(), 0.0) + 0.001  # the loop rounds to milliseconds
        self._timer = asyncio.get_running_loop().call_later(min(delay, 3600), self._wake)

    def _wake(self) -> None:
        self._timer_at = math.inf
        self.carry_out(self.scheduler.wake(monotonic()))

    def _change_placement(self, action: Action) -> None:
        slot, verb, name = action.slot, action.verb, action.slot.spec.name
        self.placement_changed = True
        self.decisions.append((monotonic(), action))
        self.actions[slot, verb.value] += 1
        self._log(action)
        if verb is START:
            driver = self.running[slot] = self._drivers.make(name, self.config.services[name])
            self._work[slot] = self._spawn(self._run(slot, driver))
        elif verb is STOP:
            if action.reason in _FAILURES:
                self.actions[slot, "fail"] += 1
            if action.reason is Cause.START_TIMEOUT:
                log.error("%s was not ready in time: %s", name, self.running[slot].probe_saw)
            self._spawn(self._stop(slot, self.running[slot], self._work.pop(slot)))
        elif verb is PAUSE or verb is RESUME:
            driver = self.running[slot]
            (driver.pause if verb is PAUSE else driver.resume)()
            if slot.spec.slow_pause:
                self._spawn(self._settle(slot, driver))

    def _log(self, action: Action) -> None:
        level, verb, name = logging.INFO, action.verb, action.slot.spec.name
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

    def _tell(self, event: Callable[[Slot, float], list[Action]], slot: Slot) -> None:
        self.placement_changed = True
        self.carry_out(event(slot, monotonic()))

    def fail(self, slot: Slot, driver: Driver, why: str) -> None:
        """A run of a service has failed. News of a run that is being stopped is no news."""
        if self.running.get(slot) is driver and slot in self._work:
            log.error("%s failed: %s", slot.spec.name, why, extra=fields(service=slot.spec.name))
            self._tell(self.scheduler.failed, slot)

    async def _run(self, slot: Slot, driver: Driver) -> None:
        try:
            await driver.start()
            self._tell(self.scheduler.started, slot)
            why = await driver.exited()
        except ServiceError as error:
            why = str(error)
        except Exception as error:
            log.exception("the driver of %s failed", slot.spec.name)
            why = repr(error)
        self.fail(slot, driver, why)

    async def _settle(self, slot: Slot, driver: Driver) -> None:
        try:
            await driver.settle()
        except ServiceError as error:
            self.fail(slot, driver, str(error))
        else:
            if self.running.get(slot) is driver:
                self._tell(self.scheduler.paused if driver.paused else self.scheduler.started, slot)

    async def _stop(self, slot: Slot, driver: Driver, run: "asyncio.Task[None]") -> None:
        run.cancel()
        await asyncio.wait([run])
        try:
            await driver.stop()
        finally:
            del self.running[slot]
            self._tell(self.scheduler.stopped, slot)
