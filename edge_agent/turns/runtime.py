"""Drives the scheduler in real time: its actions go to drivers and requests, and events come back.

One event loop owns all of this state, so there are no locks.
"""

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable
from time import monotonic

from edge_agent.memory.account import Account
from edge_agent.memory.watch import MemoryWatch
from edge_agent.services.drivers.factory import Drivers
from edge_agent.services.supervisor import FAILURES, Supervisor
from edge_agent.turns.access_log import AccessLog
from edge_agent.turns.counts import RequestCounts
from edge_agent.turns.drains import DrainWatch
from edge_agent.turns.first_answers import FirstAnswers
from edge_agent.turns.ticket import Ticket
from slotwise.config.edge import EdgeConfig
from slotwise.config.values import in_units
from slotwise.model import EdgeSpec
from slotwise.scheduling.actions import ADMIT, CLOSE, SLEEP, STOP, WAKE, Action
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Replica, Request
from slotwise.scheduling.stop_cost import NOT_COUNTED
from slotwise.sharing.cluster import tag_of
from slotwise.sharing.router import Router
from slotwise.sharing.routing import Guest, Routing


class Runtime:
    def __init__(
        self,
        config: EdgeConfig,
        drivers: Drivers,
        memory: MemoryWatch,
        access_log: AccessLog | None = None,
    ) -> None:
        """`memory` has been prepared, here and for each reload."""
        self.config = config
        self.booted = monotonic()
        self.memory, self.account = memory, Account(memory)
        self.scheduler = Scheduler(memory.configure(config), IndexPolicy(), self.booted)
        self.router = Router(config.name, self.scheduler)
        self.supervisor = Supervisor(self.scheduler, drivers, memory, self.carry_out)
        self.supervisor.configure(config.services)
        self.running, self.journal = self.supervisor.running, self.supervisor.journal
        self.counts = RequestCounts(self.journal, access_log)
        self.first_answers = FirstAnswers()
        self._drains = DrainWatch(self.scheduler, self.journal, self.carry_out)
        self.events = 0
        """Arrivals and ends of requests since the last report."""
        self.on_news: Callable[[], None] = lambda: None
        self.on_stir: Callable[[], None] | None = None
        """Called, as `on_news` is, after every event. It is for the router."""
        self.on_strike: Callable[[], None] = lambda: None
        """A copy has failed a request, and is about to be given the next in its queue."""
        self._resting: defaultdict[Replica, set[Ticket]] = self.scheduler.prewarms.silent
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        memory.on_terms, memory.on_reading = self._resize, self._note_reading
        self.account.tell_shortages()

    @property
    def capacity_in_words(self) -> str:
        edge = self.scheduler.edge
        if not self.memory.sizer.knows_its_room:
            return "auto (one service at a time, until its meters can be read)"
        return in_units(edge.capacity) if edge.in_megabytes else str(edge.capacity)

    def submit(self, replica: Replica, now: float, client: str) -> Ticket:
        """A request has come. Its ticket may be decided at once. Always `end` it."""
        ticket = Ticket(replica, now, client)
        self.events += 1
        self.carry_out(self.scheduler.arrive(ticket.request))
        return ticket

    def take_in(self, replica: Replica, routing: Routing, waited: float, client: str) -> Ticket:
        """As `submit`, for one that may yet go to another copy, and is counted only later."""
        ticket = Ticket(replica, monotonic(), client, routing)
        self.carry_out(self.scheduler.take_in(ticket.request, waited))
        return ticket

    def sent(self, ticket: Ticket) -> None:
        if type(ticket.request) is Guest:
            self.router.outliers.sent(ticket.request, monotonic())

    def answered(self, ticket: Ticket, *, well: bool) -> None:
        """Its copy has begun an answer, or has failed to."""
        if type(request := ticket.request) is Guest:
            outliers = self.router.outliers
            (outliers.answered if well else outliers.failed)(request, monotonic())
            if not well:
                self.on_strike()
            elif request.replica in outliers.suspects:
                self.carry_out([])

    def count(self, ticket: Ticket) -> None:
        if not ticket.is_counted:
            ticket.is_counted = True
            self.events += 1
            self.scheduler.count(ticket.request.replica.service)
            self.on_news()

    def has_other_copy(self, ticket: Ticket) -> bool:
        """Whether one that its copy never got could be handed back, to seek another."""
        if type(guest := ticket.request) is not Guest or ticket.is_counted:
            return False
        tag = tag_of(guest.routing.service, self.router.name, guest.replica.number)
        return bool(self.router.eligible(guest.routing.refused_by(tag), monotonic()))

    def resubmit(self, old: Ticket) -> Ticket:
        """Queues a request again, whose service failed before any of it had been sent."""
        self.release(old)
        ticket = Ticket(old.request.replica, monotonic(), old.client)
        ticket.came, ticket.waited_before = old.came, old.waited()
        ticket.is_counted = old.is_counted
        self.carry_out(self.scheduler.come_back(ticket.request))
        return ticket

    def end(self, ticket: Ticket, outcome: str, status: int, why: str = "") -> None:
        """Every request that this edge counts comes here, once."""
        replica, came, waited = ticket.request.replica, ticket.came, ticket.waited()
        now = monotonic()
        latency = now - came - ticket.unmissed
        if ticket.kind and outcome == "served":
            self.first_answers.note(ticket, ticket.kind, now - ticket.request.admitted)
        self.count(ticket)
        self.release(ticket, outcome == "served")
        client, cold, paid = ticket.client, ticket.cold, ticket.cold_paid
        self.counts.add(
            replica.service,
            replica.number,
            outcome,
            status,
            came,
            latency,
            waited,
            client,
            why,
            cold,
            paid,
        )

    def release(self, ticket: Ticket, delivered: bool = False) -> None:
        """Gives up its place, and counts nothing."""
        ticket.on_news = ticket.work = ticket.request.payload = None
        if type(ticket.request) is Guest:
            self.router.outliers.dropped(ticket.request, monotonic())
        if ticket.resting:
            self._resting[ticket.request.replica].discard(ticket)
        else:
            self._finish(ticket, delivered)

    def hand_on(self, ticket: Ticket) -> None:
        """As `release`, for one that is queued and goes on to another edge."""
        ticket.on_news = ticket.request.payload = None
        self.events += 1
        self.carry_out(self.scheduler.withdraw(ticket.request, monotonic()))

    def move(self, ticket: Ticket, number: int) -> None:
        """One that is queued goes to another of this edge's copies."""
        request = ticket.request
        arrived, copy = request.arrived, request.replica.service.replicas[number - 1]
        actions = self.scheduler.move(request, copy, monotonic())
        ticket.waited_before += request.arrived - arrived
        self.carry_out(actions)

    def rest(self, ticket: Ticket) -> None:
        """A connection has fallen silent. It no longer holds its service, and ends with it."""
        if ticket.cause is None:
            ticket.set_resting(True)
            self._resting[ticket.request.replica].add(ticket)
            self._finish(ticket, delivered=True)

    def rouse(self, ticket: Ticket) -> None:
        if ticket.cause is None:
            replica = ticket.request.replica
            ticket.set_resting(False)
            self._resting[replica].discard(ticket)
            ticket.request = Request(replica, monotonic(), ticket)
            self.carry_out(self.scheduler.occupy(ticket.request))

    def ask_more(self, ticket: Ticket) -> None:
        """A connection's client has a new question. The ticket may be turned away for it."""
        if actions := self.scheduler.ask_more(ticket.request, monotonic()):
            self.carry_out(actions)

    def _finish(self, ticket: Ticket, delivered: bool) -> None:
        request, driver, busy = ticket.request, ticket.driver, self.supervisor.busy
        if driver is not None and driver.config.busy_command and request.replica in busy:
            busy[request.replica].suspect()
        if request.cold is None:  # the scheduler cannot tell an answer from an open connection
            request.cold = NOT_COUNTED
        self.events += 1
        self.carry_out(self.scheduler.finish(request, monotonic(), delivered and not request.extra))

    def reload(self, config: EdgeConfig) -> None:
        restart = self.supervisor.configure(config.services)
        if config.meters != self.config.meters:  # a new meter has not seen them come
            restart = [name for name, each in config.services.items() if not each.always_there]
        self.config, edge = config, self.memory.configure(config)
        self.router.reset(self.scheduler.services, Cause.RELOADED)
        self.account.tell_shortages()
        self.carry_out(self.scheduler.reload(edge, restart, monotonic()))

    def _resize(self, edge: EdgeSpec) -> None:
        self.journal.placement_changed = True
        self.account.tell_shortages()
        self.carry_out(self.scheduler.resize(edge, monotonic()))

    def _note_reading(self) -> None:
        if self.account.has_news():
            self.journal.placement_changed = True
            self.on_news()

    async def shut_down(self, hurry: asyncio.Event) -> None:
        await self.supervisor.shut_down(hurry)
        self._drains.close()
        if self._timer is not None:
            self._timer.cancel()

    def carry_out(self, actions: list[Action]) -> None:
        for action in actions:
            if action.request is None:
                self.supervisor.carry_out(action)
                if action.verb in (STOP, SLEEP, WAKE):
                    self._end_silent_connections(action)
                elif action.verb is CLOSE:
                    self._drains.begin()
                continue
            ticket: Ticket | None = action.request.payload
            if ticket is None:
                continue
            if action.verb is ADMIT:
                ticket.admit(self.running[action.replica])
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
        if reason in FAILURES:
            ticket.trouble = self.running[action.replica].last_error
        elif action.replica.spec.shortage:
            ticket.trouble = self.account.shortage(action.replica.spec.name)
        elif reason is Cause.QUEUE_TIMEOUT:
            ticket.trouble = self._drains.why_it_waits(action.replica)

    def _set_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer_at = self.scheduler.wake_at
        delay = max(self._timer_at - monotonic(), 0.0) + 0.001  # the loop rounds to milliseconds
        self._timer = self._loop.call_later(min(delay, 3600), self._wake)

    def _wake(self) -> None:
        self._timer_at = math.inf
        self.carry_out(self.scheduler.wake(monotonic()))

    def _end_silent_connections(self, action: Action) -> None:
        for ticket in self._resting.pop(action.replica, ()):
            self._turn_away(ticket, action)
            self._loop.call_soon(ticket.tell)
