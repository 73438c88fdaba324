"""A shortcut for the paper's model, where nearly every other event is a swap.

If the K highest rows are running and one service's state moves by one, at most one swap can follow.
Finding it is four times cheaper than planning. After each plan, `settle` says whether the shortcut
is open. While it is, `arrive` and `finish` take the events that they can. The tests check that it
makes the same decisions as the planner.
"""

import math
from collections.abc import Sequence

from slotwise.index.table import look_up
from slotwise.scheduling.actions import ADMIT, PAUSE, RESUME, Action, Swap
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.lifecycle import Lifecycle
from slotwise.scheduling.phases import PAUSED, RUNNING
from slotwise.scheduling.services import Replica, Request

_OUTRANKS = Cause.INDEX


class FreeSwaps:
    def __init__(self, lifecycle: Lifecycle) -> None:
        self._line, self._ledger, self._timers = lifecycle.line, lifecycle.ledger, lifecycle.timers
        self._lifecycle = lifecycle
        self.applies = False
        """Whether the edge is the paper's: one device, one size, instant pauses, no pins."""
        self.open = False
        """Whether the shortcut can be taken now. If an event closes it, a plan is due."""
        self._due = self._timers.due  # a look is cheaper than a call that changes nothing
        self._rows = lifecycle.policy.rows
        self._indices: dict[Replica, float] = {}  # of those that can be paused, as in the ledger

    def configure(self, replicas: Sequence[Replica]) -> None:
        rows = self._lifecycle.policy.rows
        plain = all(_swaps_freely(replica) and replica in rows for replica in replicas)
        self.applies = plain and len(self._ledger.capacity) == 1 and not self._lifecycle.closing

    def settle(self, now: float) -> None:
        self.open = False
        if not self.applies or self._line.urgent or any(self._ledger.free.values()):
            return
        rows = self._rows = self._lifecycle.policy.rows
        indices = self._indices = {}
        for each in self._ledger.placed:
            if each.phase is not RUNNING or each.stop_reason:
                return
            if not (each.owed and each.is_held(now)):  # the end of its hold_time brings a plan
                row, state = rows[each], each.present
                indices[each] = row[state] if state < len(row) else look_up(row, state)
        self.open = True

    def arrive(self, request: Request, replica: Replica, now: float) -> list[Action] | None:
        """Handles an arrival, or returns None if it must go to the planner."""
        row, state = self._rows[replica], replica.present + 1
        index = row[state] if state < len(row) else look_up(row, state)
        if replica in self._indices and len(replica.serving) < replica.limit:
            self._indices[replica] = index
            replica.advance(now, 1)
            request.admitted = now
            replica.serving[request] = None
            return [Action(ADMIT, replica, request)]
        if (
            replica.phase is not PAUSED
            or replica.owed
            or replica.stop_reason
            or len(replica.queue) >= replica.spec.max_queue
        ):
            return None

        line = self._line
        if (standing := line.standings.get(replica)) is None:
            line.put(replica, now, (index, index, math.inf), False)
            self._timers.arm(replica, now + replica.spec.max_wait)
        if replica.tallies is None:
            replica.present = state  # its clock is stopped, so there is no time to book
        else:
            replica.advance(now, 1)
        if (deadline := now + replica.spec.queue_timeout) < self._due.get(replica, math.inf):
            self._timers.arm(replica, deadline)
        replica.queue[request] = None
        if index >= line.order[-1][0]:
            weakest, least = replica, index
            for other, theirs in self._indices.items():
                if theirs < least:
                    weakest, least = other, theirs
            if weakest is not replica:
                self._swap(replica, index, weakest, now)
                actions, self._lifecycle.actions = self._lifecycle.actions, []
                return actions
        if standing is not None:
            line.put(replica, -standing[1], (index, index, math.inf), False)
        return []

    def finish(self, request: Request, replica: Replica, now: float) -> bool:
        """Handles a request's end, or returns False if it must go to the planner."""
        if replica not in self._indices or request.owed or request.extra:
            return False
        replica.advance(now, -1)
        del replica.serving[request]
        replica.last_end = now
        self._lifecycle.touched.add(replica.service)
        row, state = self._rows[replica], replica.present
        self._indices[replica] = index = row[state] if state < len(row) else look_up(row, state)
        if replica.queue:
            self._lifecycle.admit(replica, now)
        if (order := self._line.order) and (first := order[-1])[0] > index:
            if first[3].phase is PAUSED and not (first[3].owed or first[3].stop_reason):
                self._swap(first[3], first[0], replica, now)
            else:
                self.open = False
        return True

    def _swap(self, winner: Replica, index: float, loser: Replica, now: float) -> None:
        lifecycle, indices = self._lifecycle, self._indices
        if loser.clock < now:
            loser.advance(now)
            lifecycle.touched.add(loser.service)
        if winner.tallies is not None:
            winner.advance(now)
        loser.change_places(winner, now)
        self._ledger.hand_over(loser, winner)
        reason = Swap(_OUTRANKS, winner, index, loser, indices.pop(loser))
        indices[winner] = index
        actions = lifecycle.actions
        actions.append(Action(PAUSE, loser, None, reason))
        actions.append(Action(RESUME, winner, None, reason))
        if winner.queue:
            lifecycle.admit(winner, now)
        if loser.present and not loser.queue:
            self._line.exchange(winner, loser, reason.loser_index, now)
            if (deadline := now + loser.spec.max_wait) < self._due.get(loser, math.inf):
                self._timers.arm(loser, deadline)
        else:
            self._line.remove(winner)
            if loser.queue:
                lifecycle.line_up(loser, now)
                self.open = not self._line.urgent


def _swaps_freely(replica: Replica) -> bool:
    spec = replica.spec
    special = spec.slow_pause or spec.pinned or spec.forwards_misses or replica.stop_reason
    return spec.pauses and spec.size == 1 and spec.idle_timeout == math.inf and not special
