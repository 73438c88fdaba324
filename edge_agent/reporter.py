"""When the agent reports, and what it says."""

import asyncio
from time import monotonic, time

from edge_agent.runtime.runtime import Runtime
from edge_agent.status.edge import EdgeStatus
from slotwise.daemon.tasks import paced, wait_for
from slotwise.limits import MAX_DEVICES
from slotwise.scheduling.totals_reader import TotalsReader
from slotwise.totals import EPISODE_EVENTS, EPISODE_SECONDS
from slotwise.v1 import agent_pb2
from slotwise.wire.agent_state import encode_periods, encode_states
from slotwise.wire.reports import PHASE_NUMBERS, encode_totals

_SHORTEST_GAP = 0.1  # so at most ten reports a second
_HEARTBEAT = 5.0
_QUIET_TOTALS = 60.0  # time with no arrivals is evidence too


class Reporter:
    def __init__(self, runtime: Runtime, status: EdgeStatus) -> None:
        self._runtime, self._status = runtime, status
        self._reader = TotalsReader(runtime.scheduler)
        self._reported_at = self._totals_at = monotonic()

    def wake(self) -> None:
        self._runtime.to_report.set()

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
        if due_at <= self._reported_at + _SHORTEST_GAP:  # nothing can make it due sooner
            await asyncio.sleep(due_at - now + 0.001)
        else:
            self._runtime.to_report.clear()
            await wait_for(self._runtime.to_report, due_at - now + 0.001)
        return False

    async def report(self, *, everything: bool = False) -> agent_pb2.Report:
        """What has changed since the last report. A new stream begins with `everything`."""
        runtime, journal, now = self._runtime, self._runtime.journal, monotonic()
        report = agent_pb2.Report(uptime_seconds=now - runtime.booted)
        has_placement = everything or journal.placement_changed or runtime.events
        if everything or self._totals_due_at() <= now:
            await self._add_totals(report, now, everything=everything)
        changed, journal.unreported = journal.unreported, set()
        names = self._status.spec.names if everything else [each.name for each in changed]
        async for service in paced(map(self._status.service, names)):
            if service.has_outcomes or not everything:
                report.outcomes[service.id].CopyFrom(service.outcomes())
        if has_placement:
            self._add_placement(report.placement)
        report.overview.CopyFrom(self._status.overview.describe(monotonic()))
        self._reported_at = now
        return report

    async def _add_totals(self, report: agent_pb2.Report, now: float, *, everything: bool) -> None:
        """What the controller learns from, and what it keeps for the agent's next run."""
        services, policy = self._runtime.scheduler.services, self._runtime.scheduler.policy
        self._totals_at, self._runtime.events = now, 0
        totals, changed = self._reader.read(now)
        sent = list(range(len(services))) if everything else changed
        report.totals.CopyFrom(encode_totals(totals, sent))
        periods, epoch = policy.periods(now, everything=everything), time() - now
        async for at in paced(periods):
            report.rhythms.extend(encode_periods({at: periods[at]}, epoch))
        async for at in paced(sent):
            report.clients.extend(encode_states(policy.agent_states([services[at]])))

    def _add_placement(self, placement: agent_pb2.PlacementReport) -> None:
        """In one step, so that it never shows a swap's two services both placed."""
        status, journal = self._status, self._runtime.journal
        journal.placement_changed = False
        while journal.decisions:
            at, action = journal.decisions.popleft()
            placement.decisions.add(
                age_seconds=monotonic() - at,
                action=action.verb.value,
                service=action.replica.spec.name,
                reason=action.explain(),
                copy=action.replica.number,
            )
        placement.cordoned = status.is_cordoned
        placement.peers.extend(status.cluster.peers())
        placement.devices.extend(status.devices()[:MAX_DEVICES])  # a pool may have more
        placement.memory.CopyFrom(status.memory())
        if is_resized := placement.memory.is_metered or status.spec.is_pool:
            placement.capacity = status.spec.capacity
        for service in status.active():
            placement.services.append(service.id)
            placement.phases.append(PHASE_NUMBERS[service.phase])
            placement.queued.append(service.queued)
            placement.in_service.append(service.in_service)
            if copies := service.copies():
                placement.copies[service.id].copies.extend(copies)
            if is_resized:
                placement.sizes.append(service.size)
            if status.spec.devices:
                placement.homes.append(service.devices)
