"""Asks the planner for a plan and follows it, and knows which events could change the last one."""

import math
from collections.abc import Sequence

from slotwise.scheduling.actions import KEEP, Action, Cause, Swap
from slotwise.scheduling.free_swaps import FreeSwaps
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.lifecycle import Lifecycle
from slotwise.scheduling.line import WaitingLine
from slotwise.scheduling.phases import DRAINING, RUNNING
from slotwise.scheduling.planner import Plan, Planner
from slotwise.scheduling.preloads import Preloads
from slotwise.scheduling.reasons import Reasons
from slotwise.scheduling.services import Service
from slotwise.scheduling.spreading import by_preference
from slotwise.scheduling.timers import Timers

_NO_PLAN = Plan(bar=math.inf)


class Placer:
    def __init__(
        self,
        line: WaitingLine,
        ledger: Ledger,
        timers: Timers,
        moves: Lifecycle,
        shortcut: FreeSwaps,
    ) -> None:
        self._line, self._ledger, self._timers = line, ledger, timers
        self._moves, self._shortcut = moves, shortcut
        self._planner = Planner(line, ledger, moves.orders, moves.unasked)
        self._reasons = Reasons()
        self._plan = _NO_PLAN
        self._preloads = Preloads(ledger, moves.orders)

    def configure(self, services: Sequence[Service]) -> None:
        sizes = {size for service in services for size in (service.size, service.spec.size)}
        self._planner.all_alike = len(sizes) == 1
        self._shortcut.configure(services)
        self._preloads.configure(() if self._moves.closing else services)

    def reconsider(self, now: float) -> None:
        """As `place`, when what may be started has changed."""
        self._preloads.look_again()
        self.place(now)

    def arrival_matters(self, service: Service) -> bool:
        """False for a waiter that still stands below the one at which the last plan gave up."""
        standing, gave_up_at = self._line.standings.get(service), self._plan.gave_up_at
        if standing is None or gave_up_at is None or self._shortcut.applies or self._line.urgent:
            return True
        return standing[:3] >= gave_up_at[:3]

    def delivery_matters(self, service: Service, now: float) -> bool:
        """Whether a plan could come out differently, now that a request in service has ended."""
        if service.phase is DRAINING:
            return False
        if service.phase is not RUNNING or self._shortcut.applies or self._line.urgent:
            return True
        if self._line.standings:
            return self._moves.policy.may_yield(service, self._plan.bar, now)
        if service.present:
            return False
        self._moves.policy.fell_idle(service, now)
        return now >= self._moves.policy.ahead_at

    def place(self, now: float) -> None:
        moves = self._moves
        self._plan = plan = self._follow_a_plan(now) if self._line.standings else _NO_PLAN
        if moves.draining:
            wanted = {swap.loser for swap in plan.evictions}
            for service in [s for s in moves.draining if s not in wanted and not s.outdated]:
                self._reasons.forget(service)
                moves.reopen(service, now)
        if self._ledger.sleepers:
            moves.thin_sleepers(now)
        if not (self._line.standings or self._shortcut.applies or moves.closing):
            self._look_ahead(now)
        if self._preloads.marked and not self._line.standings:
            self._preload(now)
        if self._shortcut.applies or self._shortcut.open:
            self._shortcut.settle(now)

    def _follow_a_plan(self, now: float) -> Plan:
        line, moves, reasons = self._line, self._moves, self._reasons
        for service in line.outdated(now):
            moves.line_up(service, now)
        plan = self._planner.plan(moves.policy, now)
        self._timers.wake_by(plan.review_at)
        for swap in plan.evictions:
            reasons.note(swap)
            moves.evict(swap.loser, swap, now)
        for keeper, kept in plan.kept:
            if reasons.is_news(keeper, kept):
                moves.actions.append(Action(KEEP, keeper, None, kept))
        awaited: set[str] = set()  # devices on which an earlier one is still waiting for its room
        for waiter, seat in plan.arrivals:
            if not moves.may_place(waiter, seat) or (awaited and awaited & dict(seat).keys()):
                awaited.update(dict(seat))
            elif waiter in line.standings:  # a sleeper may have been stopped for another
                reasons.forget(waiter)
                reason = reasons.for_start(waiter, self._planner.cause(waiter))
                moves.place(waiter, seat, reason, now)
        return plan

    def _preload(self, now: float) -> None:
        moves, preloads = self._moves, self._preloads
        for service, seat in preloads.due(now).items():
            if moves.may_place(service, seat):
                moves.place(service, seat, Cause.PRELOAD, now)
                if service not in preloads.untried:  # so that a request can call it off
                    moves.unasked.services.add(service)
                preloads.untried.discard(service)

    def _look_ahead(self, now: float) -> None:
        """With nobody waiting, the policy may want a service started before it is asked for."""
        moves, ledger, policy = self._moves, self._ledger, self._moves.policy
        while now >= policy.ahead_at:
            if (ahead := policy.ahead(ledger, moves.unasked, moves.orders, now)) is None:
                break
            winner = ahead.winner
            for loser in ahead.losers:
                self._reasons.note(swap := Swap(ahead.why, winner, 0.0, loser, 0.0))
                moves.evict(loser, swap, now)
            seats = by_preference(winner, ledger.seats(winner), ledger.free, ledger)
            seat = next((each for each in seats if moves.may_place(winner, each)), None)
            if seat is None or now < winner.retry_at:
                break  # it is asked again once they have gone
            self._reasons.forget(winner)
            moves.place(winner, seat, self._reasons.for_start(winner, ahead.why), now)
            moves.unasked.services.add(winner)
        if policy.ahead_at > now:
            self._timers.wake_by(policy.ahead_at)
