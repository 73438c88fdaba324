"""A shortcut for the paper's model, where nearly every other event is a swap.

If the K highest rows are running and one service's state moves by one, at most one swap can follow.
Finding it is several times cheaper than planning, and is written for speed. Anything unusual goes
to the planner, and the tests hold the two to the same decisions.
"""

from bisect import bisect_left, insort

from slotwise.index.table import look_up
from slotwise.scheduling.actions import ADMIT, PAUSE, RESUME, Action, Cause, Swap
from slotwise.scheduling.planner import Planner
from slotwise.scheduling.slots import PAUSED, RUNNING, Request, Slot

_OUTRANKS = Cause.INDEX


class FreeSwaps(Planner):
    def _arrive_settled(self, request: Request, slot: Slot, now: float) -> list[Action] | None:
        """None if nothing was done, and the request must take the long way."""
        row, state, entry = slot.row or (), slot.present + 1, slot.entry
        slot.index = index = row[state] if state < len(row) else look_up(row, state)
        if slot.phase is RUNNING and len(slot.serving) < slot.limit:
            slot.advance(now, 1)
            request.admitted = now
            slot.serving[request] = None
            return [Action(ADMIT, slot, request)]
        if entry is None or slot.phase is not PAUSED or len(slot.queue) >= slot.spec.max_queue:
            slot.index = look_up(row, slot.present)
            return None

        actions = self._actions = []
        if slot.tallies is None:
            slot.present = state  # its clock is stopped, so there is no time to book
        else:
            slot.advance(now, 1)
        slot.queue[request] = None
        if now + slot.spec.queue_timeout < slot.due:
            self._arm(slot, now + slot.spec.queue_timeout)
        waiters = self._waiters
        del waiters[-1 if waiters[-1] is entry else bisect_left(waiters, entry)]
        weakest = slot
        if not waiters or index > waiters[-1][0]:
            for other in self.placed:
                if other.index < weakest.index:
                    weakest = other
        if weakest is slot:
            slot.entry = (index, entry[1], entry[2])
            insort(waiters, slot.entry)
        else:
            self._swap(slot, weakest, now)
        return actions

    def _finish_settled(self, request: Request, slot: Slot, now: float) -> None:
        slot.advance(now, -1)
        del slot.serving[request]
        slot.last_end = now
        self.touched.add(slot)
        row, state, waiters = slot.row or (), slot.present, self._waiters
        slot.index = index = row[state] if state < len(row) else look_up(row, state)
        if slot.queue:
            self._admit(slot, now)
        if waiters and waiters[-1][0] > index:
            if (best := self.slots[waiters[-1][2]]).phase is PAUSED:
                del waiters[-1]
                self._swap(best, slot, now)
            else:
                self._plan(now)

    def _swap(self, winner: Slot, loser: Slot, now: float) -> None:
        """The winner has been taken out of the waiters."""
        if loser.clock < now:
            loser.advance(now)
            self.touched.add(loser)
        if winner.tallies is not None:
            winner.advance(now)
        loser.phase, winner.phase, winner.entry = PAUSED, RUNNING, None
        loser.since = winner.since = winner.clock = now
        del self.placed[loser]
        self.placed[winner] = None
        reason, actions = Swap(_OUTRANKS, winner, winner.index, loser, loser.index), self._actions
        actions.append(Action(PAUSE, loser, None, reason))
        actions.append(Action(RESUME, winner, None, reason))
        if winner.queue:
            self._admit(winner, now)
        if loser.queue:
            self._relist(loser, now)
            if self._urgent:
                self._plan(now)
        elif loser.present:
            loser.entry = (loser.index, -now, loser.id)
            insort(self._waiters, loser.entry)
            if now + loser.spec.max_wait < loser.due:
                self._arm(loser, now + loser.spec.max_wait)
