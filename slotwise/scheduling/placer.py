"""Asks the planner for a plan and follows it, and knows which events could change the last one."""

import math
from collections.abc import Sequence

from slotwise.scheduling.actions import KEEP, Action, Kept, Swap
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.free_swaps import FreeSwaps
from slotwise.scheduling.lifecycle import Lifecycle
from slotwise.scheduling.phases import DRAINING, RUNNING
from slotwise.scheduling.planner import Plan, Planner
from slotwise.scheduling.preloads import Preloads
from slotwise.scheduling.reasons import Reasons
from slotwise.scheduling.services import Replica
from slotwise.scheduling.spreading import by_preference

_NO_PLAN = Plan(bar=math.inf)


class Placer:
    def __init__(self, lifecycle: Lifecycle, shortcut: FreeSwaps) -> None:
        self._line, self._ledger, self._timers = lifecycle.line, lifecycle.ledger, lifecycle.timers
        self._lifecycle, self._shortcut = lifecycle, shortcut
        self._planner = Planner(self._line, self._ledger, lifecycle.overrides)
        self._reasons = Reasons()
        self._plan = _NO_PLAN
        self._preloads = Preloads(self._ledger, lifecycle.overrides)

    @property
    def kept(self) -> list[tuple[Replica, Kept]]:
        return self._plan.kept

    def configure(self, replicas: Sequence[Replica]) -> None:
        self._planner.may_have_spares = any(each.spec.max_copies for each in replicas)
        self._preloads.configure(() if self._lifecycle.closing else replicas)
        self.resize(replicas)

    def resize(self, replicas: Sequence[Replica]) -> None:
        """As `configure`, when only sizes and capacities have changed."""
        size = replicas[0].size if replicas else 0
        self._planner.all_alike = all(each.size == size == each.spec.size for each in replicas)
        self._shortcut.configure(replicas)
        self._preloads.look_again()

    def reconsider(self, now: float) -> list[Action]:
        """As `place`, when what may be started has changed."""
        self._preloads.look_again()
        return self.place(now)

    def arrival_matters(self, replica: Replica) -> bool:
        """False for a waiter that still stands below the one at which the last plan gave up."""
        standing, gave_up_at = self._line.standings.get(replica), self._plan.gave_up_at
        if standing is None or gave_up_at is None or self._shortcut.applies or self._line.urgent:
            return True
        return standing[:3] >= gave_up_at[:3]

    def delivery_matters(self, replica: Replica, now: float) -> bool:
        """Whether a plan could come out differently, now that a request in service has ended."""
        if replica.phase is DRAINING:
            return False
        if replica.phase is not RUNNING or self._shortcut.applies or self._line.urgent:
            return True
        if self._line.standings:
            return self._lifecycle.policy.may_yield(replica, self._plan.bar, now)
        if replica.present:
            return False
        self._lifecycle.policy.fell_idle(replica, now)
        return now >= self._lifecycle.policy.prewarm_at

    def place(self, now: float) -> list[Action]:
        """Ends an event with a new plan, and returns the actions of both."""
        lifecycle = self._lifecycle
        self._plan = plan = self._follow_a_plan(now) if self._line.standings else _NO_PLAN
        if lifecycle.draining:
            wanted = {swap.loser for swap in plan.evictions}
            for replica in [s for s in lifecycle.draining if s not in wanted and not s.stop_reason]:
                self._reasons.forget(replica)
                lifecycle.reopen(replica, now)
        if self._ledger.sleepers:
            lifecycle.thin_sleepers(now)
        is_quiet = not (self._line.standings or lifecycle.closing or lifecycle.overrides.held)
        if is_quiet and not self._shortcut.applies:
            self._prewarm(now)
        if self._preloads.marked and not self._line.standings:
            self._preload(now)
        if self._shortcut.applies or self._shortcut.open:
            self._shortcut.settle(now)
        return lifecycle.take_actions()

    def _follow_a_plan(self, now: float) -> Plan:
        line, lifecycle, reasons = self._line, self._lifecycle, self._reasons
        for replica in line.stale(now):
            lifecycle.line_up(replica, now)
        plan = self._planner.plan(lifecycle.policy, now)
        self._timers.wake_by(plan.review_at)
        for swap in plan.evictions:
            reasons.note(swap)
            lifecycle.evict(swap.loser, swap, now)
        for keeper, kept in plan.kept:
            if reasons.is_unreported(keeper, kept):
                lifecycle.actions.append(Action(KEEP, keeper, None, kept))
        awaited: set[str] = set()  # devices on which an earlier one is still waiting for its room
        for waiter, alloc in plan.arrivals:
            if not lifecycle.may_place(waiter, alloc) or (awaited and awaited & dict(alloc).keys()):
                awaited.update(dict(alloc))
            elif waiter in line.standings:  # a sleeper may have been stopped for another
                reasons.forget(waiter)
                reason = reasons.for_start(waiter, self._planner.cause(waiter))
                lifecycle.place(waiter, alloc, reason, now)
        return plan

    def _preload(self, now: float) -> None:
        lifecycle, preloads = self._lifecycle, self._preloads
        for replica, alloc in preloads.due(now).items():
            if lifecycle.may_place(replica, alloc):
                lifecycle.place(replica, alloc, Cause.PRELOAD, now)
                if replica not in preloads.untried:  # so that a request can call it off
                    self._ledger.prewarms.unused.add(replica)
                preloads.untried.discard(replica)

    def _prewarm(self, now: float) -> None:
        """With nobody waiting, the policy may want a service started before it is asked for."""
        lifecycle, ledger, policy = self._lifecycle, self._ledger, self._lifecycle.policy
        while now >= policy.prewarm_at:
            if (prewarm := policy.prewarm(ledger, lifecycle.overrides, now)) is None:
                break
            winner = prewarm.winner
            for loser in prewarm.losers:
                self._reasons.note(swap := Swap(prewarm.why, winner, 0.0, loser, 0.0))
                lifecycle.evict(loser, swap, now)
            allocs = by_preference(winner, ledger.allocs(winner), ledger.free, ledger)
            alloc = next((each for each in allocs if lifecycle.may_place(winner, each)), None)
            if alloc is None or now < winner.retry_at:
                break  # it is asked again once they have gone
            self._reasons.forget(winner)
            lifecycle.place(winner, alloc, self._reasons.for_start(winner, prewarm.why), now)
            ledger.prewarms.unused.add(winner)
        if policy.prewarm_at > now:
            self._timers.wake_by(policy.prewarm_at)
