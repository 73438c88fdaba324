"""The scheduler: a state machine with no clock, shared by the live agent and the simulator.

Every public method is an event. It takes the time, which must never go back, and returns the
actions to carry out, in order. Slow work is two steps: the action, and the event that reports its
end. Two things always hold:

- The sizes of the placed services, be they starting, draining or stopping, fit the capacity.
- A request ends exactly once: by `finish`, or by a REJECT action. `finish` after that does nothing.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from heapq import heappop
from operator import attrgetter

from slotwise.index.table import NO_ROWS, IndexTable
from slotwise.model import EdgeSpec
from slotwise.scheduling.actions import ADMIT, REJECT, Action, Cause
from slotwise.scheduling.free_swaps import FreeSwaps
from slotwise.scheduling.lifecycle import backoff, hold_time
from slotwise.scheduling.policy import Policy
from slotwise.scheduling.slots import (
    DRAINING,
    PAUSED,
    PAUSING,
    RESUMING,
    RUNNING,
    STARTING,
    STOPPED,
    STOPPING,
    UNLIMITED,
    Request,
    Slot,
)
from slotwise.totals import EPISODE_SECONDS, TALLY_SHAPE

_PRESENT = attrgetter("present")
_DRAIN_REVIEW = 1.0


class Scheduler(FreeSwaps):
    def __init__(self, edge: EdgeSpec, policy: Policy, now: float = 0.0) -> None:
        super().__init__(policy)
        self.edge = replace(edge, capacity=0, services=())
        self.by_name: dict[str, Slot] = {}
        self._lapse_at = math.inf
        self._adopt(edge, (), now)
        self.wake_at = now  # pinned services start at the first wake

    def arrive(self, request: Request) -> list[Action]:
        """A request has come, at `request.arrived`."""
        slot, now = request.slot, request.arrived
        slot.arrivals += 1
        self.touched.add(slot)
        if self._settled and (actions := self._arrive_settled(request, slot, now)) is not None:
            return actions

        alone = not self._waiters and not any(map(_PRESENT, self.placed))
        self.policy.arrived(slot, now, alone=alone)
        slot.stale_at = -math.inf
        spec, phase = slot.spec, slot.phase
        if phase is RUNNING and len(slot.serving) < slot.limit:
            slot.advance(now, 1)
            request.admitted = now
            slot.serving[request] = None
            return [Action(ADMIT, slot, request)]

        actions = self._actions = []
        if self.closing or spec.retired:
            cause = Cause.SHUTDOWN if self.closing else Cause.REMOVED
            return [Action(REJECT, slot, request, cause)]
        if spec.forwards_misses and phase is not RUNNING:
            actions.append(Action(REJECT, slot, request, Cause.MISS))
            slot.misses += not slot.placed
            slot.last_miss = now
            self._arm(slot, now + spec.max_wait)
        elif len(slot.queue) >= spec.max_queue:
            return [Action(REJECT, slot, request, Cause.QUEUE_FULL)]
        else:
            slot.advance(now, 1)
            slot.queue[request] = None
            self._arm(slot, now + spec.queue_timeout)
            if phase is STARTING or phase is DRAINING:
                return actions  # it is no waiter yet, and what it is worth as a keeper is the same
        self._relist(slot, now)
        if self._free_swaps or self._arrival_matters(slot):
            self._plan(now)
        return actions

    def come_back(self, request: Request) -> list[Action]:
        """As `arrive`, for one that was admitted but never reached its service. It counts once."""
        request.slot.arrivals -= 1
        return self.arrive(request)

    def occupy(self, request: Request) -> list[Action]:
        """A service has work that no new request brought. It is in service until `finish`."""
        slot, now = request.slot, request.arrived
        if slot.phase is STOPPED or slot.phase is STARTING or slot.phase is STOPPING:
            return [Action(REJECT, slot, request, Cause.MISS)]
        actions = self._actions = []
        if slot.phase is PAUSED and not slot.serving:
            slot.since = now  # its wait begins here, not at the pause
        slot.advance(now, 1)
        request.admitted, request.extra = now, True
        slot.serving[request] = None
        slot.limit += 1
        slot.stale_at = -math.inf
        self._relist(slot, now)
        self._plan(now)
        return actions

    def finish(self, request: Request, now: float, delivered: bool = True) -> list[Action]:
        """A request was delivered, or else it failed or its client left."""
        slot = request.slot
        actions = self._actions = []
        if in_service := request in slot.serving:
            if delivered:
                slot.deliveries += 1
                slot.latency += now - request.arrived
                slot.failures = 0
            if self._settled and slot.phase is RUNNING and not (request.owed or request.extra):
                self._finish_settled(request, slot, now)
                return actions
        elif request not in slot.queue:
            return actions
        self._remove(request, now)
        if slot.queue or not slot.serving or not in_service or slot.phase is not RUNNING:
            self._carry_on(slot, now)
        if not in_service or self._delivery_matters(slot, now):
            self._plan(now)
        return actions

    def started(self, slot: Slot, now: float) -> list[Action]:
        """A start, or a slow resume, is done. Ignored if it was called off meanwhile."""
        actions = self._actions = []
        if slot.phase is STARTING or slot.phase is RESUMING:
            slot.advance(now)
            if slot.phase is STARTING:
                slot.starts += 1
                slot.start_seconds += now - slot.since
                self.touched.add(slot)
                self._owe(slot, now)
            slot.phase, slot.since, slot.last_end = RUNNING, now, now
            self._carry_on(slot, now)
            self._plan(now)
        return actions

    def failed(self, slot: Slot, now: float) -> list[Action]:
        """A service could not start, or has exited by itself."""
        actions = self._actions = []
        if slot.phase is not STOPPED and slot.phase is not STOPPING:
            self._fail(slot, Cause.START_FAILED if slot.phase is STARTING else Cause.CRASHED, now)
            self._plan(now)
        return actions

    def paused(self, slot: Slot, now: float) -> list[Action]:
        """A slow pause is done."""
        actions = self._actions = []
        if slot.phase is PAUSING:
            slot.phase = PAUSED
            self._release(slot, now)
            self._carry_on(slot, now)
            self._plan(now)
        return actions

    def stopped(self, slot: Slot, now: float) -> list[Action]:
        """Nothing is left of a service that was told to stop."""
        actions = self._actions = []
        slot.phase, slot.since, slot.outdated = STOPPED, now, False
        slot.retry_at = now + backoff(slot.failures)
        if slot.failures:
            self._arm(slot, slot.retry_at)
        self._release(slot, now)
        slot.size = slot.spec.size
        self._relist(slot, now)
        self._plan(now)
        return actions

    def wake(self, now: float) -> list[Action]:
        """`wake_at` has come. Calling early or often does no harm."""
        actions = self._actions = []
        timers = self._timers
        while timers and timers[0][0] <= now:
            when, position = heappop(timers)
            slot = self.slots[position]
            if when == slot.due:
                slot.due = math.inf
                self._expire(slot, now)
        if self._lapse_at <= now:
            self._install(NO_ROWS, now)
        self._plan(now)
        self.wake_at = min(timers[0][0] if timers else math.inf, self._review_at, self._lapse_at)
        return actions

    def install(self, table: IndexTable, now: float) -> list[Action]:
        """A new table, which has passed `IndexTable.validate`."""
        actions = self._actions = []
        if table.wants_tallies and self.slots[-1].tallies is None:
            for slot in self.slots:
                slot.advance(now)
                slot.tallies = slot.tallies or [0.0] * math.prod(TALLY_SHAPE)
        self._install(table, now)
        self._plan(now)
        return actions

    def _install(self, table: IndexTable, now: float) -> None:
        # Imposed thresholds lapse by themselves, in case the controller is lost meanwhile.
        self._lapse_at = now + 2 * EPISODE_SECONDS if table.thresholds else math.inf
        self.wake_at = min(self.wake_at, self._lapse_at)
        for slot in self.policy.install(table, now):
            slot.stale_at = -math.inf
            if slot.entry is not None:
                self._relist(slot, now)

    def use(self, policy: Policy, now: float) -> list[Action]:
        """Another policy takes over."""
        self.policy = policy
        return self.reload(self.edge, (), now)

    def reload(self, edge: EdgeSpec, restart: Collection[str], now: float) -> list[Action]:
        """New terms. The services named in `restart`, and those that are gone, drain and stop.

        If the capacity shrinks below what is placed, the least recently used drain to fit it.
        """
        actions = self._actions = []
        self._adopt(edge, restart, now)
        staying = [s for s in self.placed if not s.outdated and s.phase is not STOPPING]
        excess = sum(slot.size for slot in staying) - edge.capacity
        for slot in sorted(staying, key=lambda slot: (slot.spec.pinned, slot.last_end)):
            slot.outdated = excess > 0
            excess -= slot.size
        for slot in self.slots:
            if slot.spec.retired:
                slot.misses = 0
                self._reject_all(slot, slot.queue, Cause.REMOVED, now)
            self._expire(slot, now)
        self._plan(now)
        return actions

    def shut_down(self, now: float) -> list[Action]:
        """Refuses what is queued, lets what is in service finish, and stops every service."""
        actions = self._actions = []
        self.closing, self._free_swaps = True, False
        for slot in self.slots:
            slot.misses = 0
            slot.outdated = slot.phase is not STOPPED
            self._reject_all(slot, slot.queue, Cause.SHUTDOWN, now)
            self._carry_on(slot, now)
        self._plan(now)
        return actions

    def cut_off(self, now: float) -> list[Action]:
        """After `shut_down`: what is still in service is refused too."""
        actions = self._actions = []
        for slot in self.slots:
            self._reject_all(slot, slot.serving, Cause.SHUTDOWN, now)
            self._carry_on(slot, now)
        return actions

    def _adopt(self, edge: EdgeSpec, restart: Collection[str], now: float) -> None:
        specs = {spec.name: spec for spec in edge.services}
        for slot in self.slots:
            old = slot.spec
            slot.spec = spec = specs.pop(old.name, None) or replace(old, retired=True)
            slot.limit = (spec.max_concurrency or UNLIMITED) + sum(r.extra for r in slot.serving)
            slot.stale_at = -math.inf
            if not slot.placed:
                slot.size = spec.size
            changed = spec.name in restart or (spec.size, spec.pauses) != (old.size, old.pauses)
            if changed or spec.retired:
                slot.outdated, slot.failures = slot.phase is not STOPPED, 0
                if slot.retry_at < math.inf:
                    slot.retry_at = now
        for spec in specs.values():
            self.by_name[spec.name] = Slot(len(self.slots), spec, now)
            self.slots.append(self.by_name[spec.name])
        self.free += edge.capacity - self.edge.capacity
        self.edge = replace(edge, services=tuple(slot.spec for slot in self.slots))
        self.policy.configure(self.edge, self.slots, now)
        self._equal_sizes = len({size for s in self.slots for size in (s.size, s.spec.size)}) == 1
        self._free_swaps = not self.closing and all(map(_swaps_freely, self.slots))
        for slot in self.slots:
            self._relist(slot, now)

    def _carry_on(self, slot: Slot, now: float) -> None:
        """Does what a service's new state calls for, short of planning."""
        phase = slot.phase
        if phase is RUNNING or phase is DRAINING:
            if slot.queue and (slot.owed or not slot.outdated):
                slot.advance(now)
                self._admit(slot, now)
            if slot.outdated:
                self._close(slot, self._retiring, now)
            elif phase is DRAINING and not slot.serving:
                self._stop(slot, self._drained_for[slot], now)
            elif not slot.present and not slot.spec.pinned:
                self._arm(slot, slot.last_end + slot.spec.idle_timeout)
        elif slot.outdated and (phase is STARTING or (phase is PAUSED and not slot.serving)):
            self._stop(slot, self._retiring, now)
        elif not slot.placed:
            self._relist(slot, now)
            if phase is PAUSED and not slot.present:
                self._arm(slot, slot.last_end + slot.spec.idle_timeout)

    def _expire(self, slot: Slot, now: float) -> None:
        """Acts on each of a service's deadlines that has passed, and sets a timer for the rest."""
        spec, phase = slot.spec, slot.phase

        def passed(deadline: float) -> bool:
            if deadline > now:
                self._arm(slot, deadline)
            return deadline <= now

        while slot.queue and passed(next(iter(slot.queue)).arrived + spec.queue_timeout):
            self._reject_all(slot, {next(iter(slot.queue)): None}, Cause.QUEUE_TIMEOUT, now)
        if slot.misses and passed(slot.last_miss + spec.max_wait):
            slot.misses = 0
        if phase is STARTING or phase is RESUMING:
            if passed(slot.since + spec.start_timeout):
                self._fail(slot, Cause.START_TIMEOUT, now)
        elif phase is DRAINING:
            if passed(slot.since + spec.drain_timeout):
                if slot.outdated or self._room_would_be_used(now):
                    self._reject_all(slot, slot.serving, Cause.DRAIN_TIMEOUT, now)
                    self._stop(slot, Cause.DRAIN_TIMEOUT, now)
                else:
                    self._arm(slot, now + _DRAIN_REVIEW)
        elif phase is STOPPED:
            passed(slot.retry_at)
        elif phase is RUNNING or phase is PAUSED:
            if slot.owed and spec.pauses:
                passed(slot.since + hold_time(slot))
            if not slot.present and not spec.pinned and passed(slot.last_end + spec.idle_timeout):
                self._stop(slot, Cause.IDLE, now)
        self._carry_on(slot, now)

    def _room_would_be_used(self, now: float) -> bool:
        """Whether some waiter would still be there once its service had started."""
        for slot in (self.slots[entry[2]] for entry in self._waiters):
            if slot.serving or not slot.queue:
                return True
            leaves_at = next(reversed(slot.queue)).arrived + slot.spec.queue_timeout
            if leaves_at > now + (slot.mean_start_time if slot.phase is STOPPED else 0.0):
                return True
        return False


def _swaps_freely(slot: Slot) -> bool:
    spec = slot.spec
    special = spec.slow_pause or spec.pinned or spec.forwards_misses or slot.outdated
    plain = spec.pauses and spec.size == 1 and spec.idle_timeout == math.inf
    return plain and not special and slot.row is not None
