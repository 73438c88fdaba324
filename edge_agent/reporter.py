"""When the agent reports, and what it says."""

import asyncio
from collections.abc import Callable, Iterable
from time import monotonic, time

from edge_agent.runtime.copies import describe_copies, devices_of
from edge_agent.runtime.runtime import Runtime
from edge_agent.services.addresses import is_down
from slotwise.daemon.tasks import wait_for
from slotwise.scheduling.phases import STOPPED
from slotwise.scheduling.totals_reader import TotalsReader
from slotwise.totals import EPISODE_EVENTS, EPISODE_SECONDS
from slotwise.v1 import agent_pb2, types_pb2
from slotwise.wire.agent_state import encode_periods, encode_states
from slotwise.wire.reports import PHASE_NUMBERS, encode_totals

_SHORTEST_GAP = 0.1  # so at most ten reports a second
_HEARTBEAT = 5.0
_QUIET_TOTALS = 60.0  # time with no arrivals is evidence too


class Reporter:
    def __init__(self, runtime: Runtime, peers: Callable[[], Iterable[types_pb2.Peer]]) -> None:
        self._runtime, self._peers = runtime, peers
        self._reader = TotalsReader(runtime.scheduler)
        self._woken = asyncio.Event()
        self._reported_at = self._totals_at = monotonic()
        self._sleeps_until = 0.0
        runtime.on_news = self._on_news

    def wake(self) -> None:
        self._sleeps_until = 0.0
        self._woken.set()

    def _on_news(self) -> None:
        soonest = self._reported_at + _SHORTEST_GAP
        if self._sleeps_until > soonest and self._due_at() < self._sleeps_until:
            self.wake()

    def _totals_due_at(self) -> float:
        events = self._runtime.events
        if events >= EPISODE_EVENTS:
            return 0.0
        return self._totals_at + (EPISODE_SECONDS if events else _QUIET_TOTALS)

    def _due_at(self) -> float:
        wanted = 0.0 if self._runtime.journal.placement_changed else self._totals_due_at()
        return min(max(wanted, self._reported_at + _SHORTEST_GAP), self._reported_at + _HEARTBEAT)

    async def wait(self) -> bool:
        """True if a report is due. Otherwise it sleeps until one may be, or until `wake`."""
        due_at, now = self._due_at(), monotonic()
        if due_at <= now:
            return True
        self._woken.clear()
        self._sleeps_until = due_at
        await wait_for(self._woken, due_at - now + 0.001)
        self._sleeps_until = 0.0
        return False

    def report(self, *, everything: bool = False) -> agent_pb2.Report:
        runtime, now = self._runtime, monotonic()
        services = runtime.scheduler.services
        report = agent_pb2.Report(uptime_seconds=now - runtime.booted)
        if everything or runtime.journal.placement_changed or runtime.events:
            self._add_placement(report.placement, now)
        if everything or self._totals_due_at() <= now:
            totals, changed = self._reader.read(now)
            sent = list(range(len(services))) if everything else changed
            report.totals.CopyFrom(encode_totals(totals, sent))
            periods = runtime.scheduler.policy.periods(now, everything=everything)
            report.rhythms.extend(encode_periods(periods, time() - now))
            agent_states = runtime.scheduler.policy.agent_states(services[at] for at in sent)
            report.clients.extend(encode_states(agent_states))
            self._totals_at, runtime.events = now, 0
        known = filter(runtime.counts.knows, services)
        for service in known if everything else runtime.journal.unreported:
            report.outcomes[service.id].CopyFrom(runtime.counts.describe(service))
        runtime.journal.unreported.clear()
        self._reported_at = now
        return report

    def _add_placement(self, placement: agent_pb2.PlacementReport, now: float) -> None:
        runtime = self._runtime
        runtime.journal.placement_changed = False
        placement.SetInParent()
        placement.peers.extend(self._peers())
        placement.cordoned = runtime.scheduler.overrides.cordoned
        for service in runtime.scheduler.services:
            if (foremost := service.foremost).phase is not STOPPED or foremost.present:
                placement.services.append(service.id)
                phase = STOPPED if is_down(service.first) else foremost.phase
                placement.phases.append(PHASE_NUMBERS[phase])
                placement.queued.append(service.total(lambda copy: len(copy.queue)))
                placement.in_service.append(service.total(lambda copy: len(copy.serving)))
                if copies := describe_copies(runtime, service):
                    placement.copies[service.id].copies.extend(copies)
        placement.memory.CopyFrom(runtime.account.describe())
        if runtime.memory.is_metered:
            placement.capacity = runtime.scheduler.edge.capacity
            placement.sizes.extend(
                runtime.scheduler.services[at].first.size for at in placement.services
            )
        if runtime.scheduler.edge.devices:
            ledger, services = runtime.scheduler.ledger, runtime.scheduler.services
            placement.homes.extend(devices_of(runtime, services[at]) for at in placement.services)
            for name, capacity in ledger.capacity.items():
                placement.devices.add(
                    name=name, capacity=capacity, used=capacity - ledger.free[name]
                )
        for at, action in runtime.journal.decisions:
            placement.decisions.add(
                age_seconds=now - at,
                action=action.verb.value,
                service=action.replica.spec.name,
                reason=action.explain(),
                copy=action.replica.number,
            )
        runtime.journal.decisions.clear()
