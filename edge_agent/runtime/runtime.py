"""Drives the node in real time: its effects go to drivers, leases and peers, and events come back.

One event loop owns all of this state, so there are no locks.
"""

import asyncio
import math
import secrets
from collections.abc import Mapping
from functools import partial
from time import monotonic

from edge_agent.memory.account import Account
from edge_agent.memory.watch import MemoryWatch
from edge_agent.prompts.keeper import PromptKeeper
from edge_agent.runtime.access_log import AccessLog
from edge_agent.runtime.counts import RequestCounts
from edge_agent.runtime.drains import DrainWatch
from edge_agent.runtime.first_answers import FirstAnswers
from edge_agent.runtime.timeline import Timeline
from edge_agent.services.drivers.factory import Drivers
from edge_agent.services.journal import advise_silence
from edge_agent.services.supervisor import FAILURES, Supervisor
from slotwise.config.edge import EdgeConfig
from slotwise.config.values import in_units
from slotwise.model import EdgeSpec
from slotwise.scheduling.actions import CLOSE, Action
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Replica
from slotwise.sharing.agenda import Close, Send, Timeouts
from slotwise.sharing.leases import LeaseState
from slotwise.sharing.messages import Hello
from slotwise.sharing.node import Node
from slotwise.totals import EPISODE_EVENTS

_REPORT_GAP = 1.0


class Runtime:
    def __init__(
        self,
        config: EdgeConfig,
        drivers: Drivers,
        memory: MemoryWatch,
        boot_id: str,
        timeouts: Timeouts,
        access_log: AccessLog | None = None,
    ) -> None:
        """`memory` has been prepared, here and for each reload."""
        self.config = config
        self.booted = monotonic()
        self.memory, self.account = memory, Account(memory)
        self._orchestrator = drivers.orchestrator
        self.scheduler = Scheduler(self._spec_of(config), IndexPolicy(), self.booted)
        hello, new_token = Hello(config.name, boot_id), partial(secrets.token_hex, 16)
        self.node = Node(hello, self.scheduler, self.booted, timeouts, self._explain, new_token)
        self.router = self.node.router
        self.prompts = PromptKeeper(config, memory, drivers)
        hooks = [memory, self.prompts]
        self.supervisor = Supervisor(self.scheduler, drivers, hooks, self.carry_out)
        self.supervisor.configure(config.services)
        self.running, self.journal = self.supervisor.running, self.supervisor.journal
        self.counts = RequestCounts(self.journal, access_log)
        self.first_answers, self.timeline = FirstAnswers(), Timeline(self.scheduler.ledger)
        self._drains = DrainWatch(self.scheduler, self.journal, self.carry_out)
        self.events = 0
        """Arrivals and ends of requests since the last report."""
        self.to_report = asyncio.Event()
        """Set when the next report may have become due sooner."""
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.Handle | None = None
        self._timer_at = math.inf
        self._report_timer: asyncio.Handle | None = None
        self.descriptions: Mapping[str, object] = {}
        memory.subscribe(self._resize, self._note_reading)
        self.account.tell_shortages()

    @property
    def capacity_in_words(self) -> str:
        edge = self.scheduler.edge
        if edge.is_pool:
            return "auto (from its nodes)"
        if not self.memory.sizer.knows_its_room:
            return "auto (one service at a time, until its meters can be read)"
        return in_units(edge.capacity) if edge.in_megabytes else str(edge.capacity)

    def reload(self, config: EdgeConfig, restart: set[str]) -> None:
        self.supervisor.configure(config.services, restart)
        if config.meters != self.config.meters:  # a new meter has not seen them come
            restart = {name for name, each in config.services.items() if not each.always_there}
        self.config, edge = config, self._spec_of(config)
        self.prompts.configure(config)
        self.router.publisher.republish()  # the names that lead to services may have changed
        self.router.reset(self.scheduler.services, Cause.RELOADED)
        self.account.tell_shortages()
        self.carry_out(self.scheduler.reload(edge, restart, monotonic()))

    def _spec_of(self, config: EdgeConfig) -> EdgeSpec:
        edge = self.memory.configure(config)
        return self._orchestrator.fill_in(edge, config) if self._orchestrator else edge

    def _resize(self, edge: EdgeSpec) -> None:
        self.journal.placement_changed = True
        self.account.tell_shortages()
        self.carry_out(self.scheduler.resize(edge, monotonic()))

    def _note_reading(self) -> None:
        if self.account.has_changed():
            self.journal.placement_changed = True
            self.to_report.set()

    async def shut_down(self, hurry: asyncio.Event) -> None:
        self.node.shut_down(monotonic())
        self.flush()
        await self.supervisor.shut_down(hurry)

    def close(self) -> None:
        self._drains.close()
        self._timer_at = -math.inf  # so that none is set again
        for timer in filter(None, (self._timer, self._report_timer)):
            timer.cancel()

    def carry_out(self, actions: list[Action]) -> None:
        """After an event that was given to the scheduler itself."""
        self.node.apply(actions, monotonic())
        self.timeline.look_soon()
        self.flush()

    def flush(self) -> None:
        """After an event that was given to the node."""
        node, effects = self.node, self.node.effects
        while effects:
            effect = effects.popleft()
            if isinstance(effect, Action):
                self.supervisor.carry_out(effect)
                self.timeline.look_soon()
                if effect.verb is CLOSE:
                    self._drains.begin()
            elif isinstance(effect, LeaseState):
                if effect.holder is not None:
                    self._loop.call_soon(effect.holder.follow)  # not from within another's event
            elif isinstance(effect, Send):
                effect.connection.send(effect.message)
            elif isinstance(effect, Close):
                effect.connection.close(effect.why)
            else:
                name, outcome, status, waited, client, why = effect[:6]
                lease = LeaseState(name, monotonic() - waited, client, effect.key, effect.id)
                service = self.scheduler.by_name[name]
                self.counts.add(service, lease, outcome, status, waited, waited, why)
        if (due := node.wake_at) < self._timer_at:
            self._set_timer(due)
        if self.journal.placement_changed or self.events == 1 or self.events >= EPISODE_EVENTS:
            self.to_report.set()

    def report_soon(self) -> None:
        """For what is only shown, such as peers' news. It need not reach the controller at once."""

        def report() -> None:
            self._report_timer, self.journal.placement_changed = None, True
            self.to_report.set()

        self._report_timer = self._report_timer or self._loop.call_later(_REPORT_GAP, report)
        self.flush()

    def describe_services(self, descriptions: Mapping[str, object]) -> None:
        """What this edge's services have said of themselves, which peers are told."""
        self.descriptions = descriptions
        self.router.publisher.republish()
        self.carry_out([])

    def shortage(self, service: str) -> str:
        """Why the service has no room at all. Empty if it has."""
        return (self._orchestrator or self.account).shortage(service)

    def _explain(self, replica: Replica, cause: Cause) -> str:
        driver = self.running.get(replica)
        if driver is not None and cause in FAILURES:
            return driver.last_error
        if driver is not None and cause is Cause.DRAIN_TIMEOUT and replica.spec.by_connection:
            return advise_silence(driver.config)
        if replica.spec.shortage:
            return self.shortage(replica.spec.name)
        return self._drains.why_it_waits(replica) if cause is Cause.QUEUE_TIMEOUT else ""

    def _set_timer(self, due: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer_at, delay = due, due - monotonic()
        if delay <= 0:
            self._timer = self._loop.call_soon(self._wake)
        else:  # the loop rounds to milliseconds
            self._timer = self._loop.call_later(min(delay + 0.001, 3600), self._wake)

    def _wake(self) -> None:
        self._timer_at = math.inf
        self.node.wake(monotonic())
        self.flush()
