"""Who is placed next, and who makes room.

The plan is made anew at every event that could change it. Waiters are taken in order, the urgent
first. Each claims capacity that is free or about to be, or else asks the policy for victims. No
waiter is tied to its victim: the first in line gets the first slot that frees, and a draining
service that nobody needs any more is opened again. So a long drain never holds a waiter back.
"""

import math
from collections.abc import Iterator
from heapq import nsmallest

from slotwise.index.table import look_up
from slotwise.scheduling.actions import Cause, Swap
from slotwise.scheduling.lifecycle import Lifecycle, hold_time
from slotwise.scheduling.policy import Policy
from slotwise.scheduling.slots import DRAINING, PAUSING, RUNNING, STOPPING, Slot

_LOOK_AHEAD = 12
"""How many waiters are ranked afresh, or tried after one that did not fit."""
_NOWHERE = (-math.inf, 0.0, 0)


class Planner(Lifecycle):
    def __init__(self, policy: Policy) -> None:
        super().__init__(policy)
        self._equal_sizes = True
        self._free_swaps = False  # the paper's model: one size, instant pauses, no pins
        self._settled = False  # ...and the highest rows are running, so FreeSwaps may stand in
        self._review_at = math.inf
        self._ahead_at = -math.inf
        self._gave_up_at = _NOWHERE
        self._bar = math.inf  # the highest index among the waiters that the last plan tried
        self._made_room: dict[Slot, Swap] = {}  # by loser, until a start cites it

    def line(self) -> list[Slot]:
        """The services that want a slot, in the order in which they now stand."""
        ranked = [self.slots[entry[2]] for entry in reversed(self._waiters)]
        return sorted(self._urgent, key=_urgency) + [s for s in ranked if s not in self._urgent]

    def _plan(self, now: float) -> None:
        self._review_at, self._gave_up_at = math.inf, _NOWHERE
        wanted = self._fill(now) if self._waiters else ()
        if self._drained_for:
            for slot in [s for s in self._drained_for if s not in wanted and not s.outdated]:
                self._reopen(slot, now)
        if not (self._waiters or self._free_swaps or self.closing):
            self._look_ahead(now)
        self._settled = (
            self._free_swaps
            and self.free == 0
            and not self._urgent
            and all(s.phase is RUNNING and not self._held(s, now) for s in self.placed)
        )
        if self._settled:
            for slot in self.placed:
                slot.index = look_up(slot.row or (), slot.present)

    def _arrival_matters(self, slot: Slot) -> bool:
        """False for a waiter that still ranks below the one at which the last plan gave up."""
        return slot.entry is None or slot.entry >= self._gave_up_at or bool(self._urgent)

    def _delivery_matters(self, slot: Slot, now: float) -> bool:
        """Whether a plan could come out differently, now that a request in service has ended."""
        if slot.phase is DRAINING:
            return False
        if slot.phase is not RUNNING or self._free_swaps or self._urgent:
            return True
        if self._waiters:
            return self.policy.may_yield(slot, self._bar, now)
        return not slot.present and now >= self._ahead_at

    def _look_ahead(self, now: float) -> None:
        if now >= self._ahead_at:
            pair, self._ahead_at = self.policy.ahead(self.placed, now)
            if pair is not None:
                winner, loser = pair
                swap = self._made_room[loser] = Swap(
                    Cause.AHEAD, winner, winner.index, loser, loser.index
                )
                self._evict(loser, swap, now)
                winner.misses, winner.last_miss = 1, now
                self._arm(winner, now + winner.spec.max_wait)
                self._relist(winner, now)
                self._fill(now)
        if self._ahead_at > now:
            self._review_at = min(self._review_at, self._ahead_at)
            self.wake_at = min(self.wake_at, self._ahead_at)

    def _held(self, slot: Slot, now: float) -> bool:
        return slot.owed > 0 and slot.spec.pauses and now < slot.since + hold_time(slot)

    def _fill(self, now: float) -> list[Slot]:
        """Places whom it can, and returns the services that must go on draining."""
        keepers: list[Slot] = []
        spare = self.free  # free, or about to be, and not yet claimed
        for slot in self.placed:
            phase = slot.phase
            if phase is RUNNING or (phase is DRAINING and not slot.outdated):
                if not (slot.spec.pinned or (slot.owed and self._held(slot, now))):
                    keepers.append(slot)
            elif phase is STOPPING or phase is PAUSING or phase is DRAINING:
                spare += slot.size

        line: list[Slot] = []
        evicted: list[Slot] = []
        refusals, self._bar = 0, -math.inf
        for waiter in self._in_order(now):
            if waiter.size > spare:
                self._bar = max(self._bar, waiter.index)
                urgent = waiter in self._urgent
                need = waiter.size - spare
                victims = keepers and self.policy.victims(waiter, need, keepers, now, forced=urgent)
                if not victims:
                    if keepers and not refusals:
                        self._review_at = self.policy.review_at(waiter, now)
                        self.wake_at = min(self.wake_at, self._review_at)
                    refusals += 1
                    # Nobody overtakes an urgent waiter, or a large one would never get its room.
                    if urgent or self._equal_sizes or refusals > _LOOK_AHEAD:
                        self._gave_up_at = waiter.entry or _NOWHERE
                        break
                    continue
                for victim in victims:
                    swap = Swap(self._cause(waiter), waiter, waiter.index, victim, victim.index)
                    self._made_room[victim] = swap
                    keepers.remove(victim)
                    spare += victim.size
                    evicted.append(victim)
            spare -= waiter.size
            line.append(waiter)

        for victim in evicted:
            self._evict(victim, self._made_room[victim], now)
        for waiter in line:
            if waiter.size > self.free:
                break
            self._place(waiter, self._why(waiter), now)
        return evicted

    def _in_order(self, now: float) -> Iterator[Slot]:
        slots = self.slots
        for entry in self._waiters[-_LOOK_AHEAD:]:
            if slots[entry[2]].stale_at < now:
                self._relist(slots[entry[2]], now)
        if self._urgent:
            most = self.free + sum(slot.size for slot in self.placed) + 1
            yield from nsmallest(most, self._urgent, key=_urgency)
        for entry in reversed(self._waiters):
            if slots[entry[2]] not in self._urgent:
                yield slots[entry[2]]

    def _cause(self, waiter: Slot) -> Cause:
        if waiter not in self._urgent:
            return Cause.INDEX
        return Cause.PINNED if waiter.spec.pinned else Cause.OVERDUE

    def _why(self, waiter: Slot) -> Cause | Swap:
        """The reason for a placement. It names the service whose room is really being used."""
        gone = [swap for loser, swap in self._made_room.items() if not loser.placed]
        for swap in gone:
            if swap.winner is waiter or swap is gone[-1]:
                del self._made_room[swap.loser]
                if swap.winner is waiter:
                    return swap
                return Swap(self._cause(waiter), waiter, waiter.index, swap.loser, swap.loser_index)
        return Cause.PINNED if waiter.spec.pinned else Cause.ROOM

    def _place(self, slot: Slot, reason: Cause | Swap, now: float) -> None:
        self._made_room.pop(slot, None)
        self._ahead_at = now
        super()._place(slot, reason, now)

    def _reopen(self, slot: Slot, now: float) -> None:
        self._made_room.pop(slot, None)
        super()._reopen(slot, now)


def _urgency(slot: Slot) -> float:
    return -math.inf if slot.spec.pinned else -(slot.entry or (0.0, 0.0))[1]
