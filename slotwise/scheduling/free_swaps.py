"""A shortcut for the paper's model, where nearly every other event is a swap.

If the K highest rows are running and one service's state moves by one, at most one swap can follow.
Finding it is four times cheaper than planning. The door is narrow: after each plan, `settle` says
whether the shortcut is open, and while it is, `arrive` and `finish` take the events that they can.
The tests hold it to the same decisions as the planner.
"""

import math
from collections.abc import Sequence

from slotwise.index.table import look_up
from slotwise.scheduling.actions import ADMIT, PAUSE, RESUME, Action, Cause, Swap
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.lifecycle import Lifecycle
from slotwise.scheduling.line import WaitingLine
from slotwise.scheduling.phases import PAUSED, RUNNING
from slotwise.scheduling.services import Request, Service
from slotwise.scheduling.timers import Timers

_OUTRANKS = Cause.INDEX


class FreeSwaps:
    def __init__(self, line: WaitingLine, ledger: Ledger, timers: Timers, moves: Lifecycle) -> None:
        self._line, self._ledger, self._timers, self._moves = line, ledger, timers, moves
        self.applies = False
        """The edge is the paper's: one size, instant pauses, no pins."""
        self.open = False
        """If an event closes it, a plan is due."""
        self._indices: dict[Service, float] = {}  # of those placed, in the ledger's order

    def configure(self, services: Sequence[Service]) -> None:
        rows = self._moves.policy.rows
        plain = all(_swaps_freely(service) and service in rows for service in services)
        self.applies = plain and not self._moves.closing

    def settle(self, now: float) -> None:
        placed, rows = self._ledger.placed, self._moves.policy.rows
        self.open = (
            self.applies
            and self._ledger.free == 0
            and not self._line.urgent
            and all(each.phase is RUNNING and not each.is_held(now) for each in placed)
        )
        if self.open:
            self._indices = {each: look_up(rows[each], each.present) for each in placed}

    def arrive(self, request: Request, service: Service, now: float) -> list[Action] | None:
        """None if nothing was done, and the request must take the long way."""
        row, state = self._moves.policy.rows[service], service.present + 1
        index = row[state] if state < len(row) else look_up(row, state)
        if service.phase is RUNNING and len(service.serving) < service.limit:
            self._indices[service] = index
            service.advance(now, 1)
            request.admitted = now
            service.serving[request] = None
            return [Action(ADMIT, service, request)]
        line = self._line
        standing = line.standings.get(service)
        if (
            not standing
            or service.phase is not PAUSED
            or len(service.queue) >= service.spec.max_queue
        ):
            return None

        actions = self._moves.actions = []
        self._moves.enqueue(request, now)
        line.put_exactly(service, -standing[1], index)
        if (first := line.first()) and first[3] is service and index > min(self._indices.values()):
            indices = self._indices
            self._swap(service, index, min(indices, key=indices.__getitem__), now)
        return actions

    def finish(self, request: Request, service: Service, now: float) -> None:
        service.advance(now, -1)
        del service.serving[request]
        service.last_end = now
        self._moves.touched.add(service)
        row, state = self._moves.policy.rows[service], service.present
        self._indices[service] = index = row[state] if state < len(row) else look_up(row, state)
        if service.queue:
            self._moves.admit(service, now)
        if (first := self._line.first()) and first[0] > index:
            if first[3].phase is PAUSED:
                self._swap(first[3], first[0], service, now)
            else:
                self.open = False

    def _swap(self, winner: Service, index: float, loser: Service, now: float) -> None:
        moves, indices = self._moves, self._indices
        if loser.clock < now:
            loser.advance(now)
            moves.touched.add(loser)
        winner.advance(now)
        loser.enter(PAUSED, now)
        winner.enter(RUNNING, now)
        self._line.remove(winner)
        self._ledger.hand_over(loser, winner)
        reason = Swap(_OUTRANKS, winner, index, loser, indices.pop(loser))
        indices[winner] = index
        moves.actions += Action(PAUSE, loser, None, reason), Action(RESUME, winner, None, reason)
        if winner.queue:
            moves.admit(winner, now)
        if loser.queue:
            moves.line_up(loser, now)
            self.open = not self._line.urgent
        elif loser.present:
            self._line.put_exactly(loser, now, reason.loser_index)
            self._timers.arm(loser, now + loser.spec.max_wait)


def _swaps_freely(service: Service) -> bool:
    spec = service.spec
    special = spec.slow_pause or spec.pinned or spec.forwards_misses or service.outdated
    return spec.pauses and spec.size == 1 and spec.idle_timeout == math.inf and not special
