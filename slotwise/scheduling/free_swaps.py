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
        """The edge is the paper's: one device, one size, instant pauses, no pins."""
        self.open = False
        """If an event closes it, a plan is due."""
        self._due = timers.due  # a look is cheaper than a call that changes nothing
        self._rows = moves.policy.rows
        self._indices: dict[Service, float] = {}  # of those that can be paused, as in the ledger

    def configure(self, services: Sequence[Service]) -> None:
        rows = self._moves.policy.rows
        plain = all(_swaps_freely(service) and service in rows for service in services)
        self.applies = plain and len(self._ledger.capacity) == 1 and not self._moves.closing

    def settle(self, now: float) -> None:
        self.open = False
        if not self.applies or self._line.urgent or any(self._ledger.free.values()):
            return
        rows = self._rows = self._moves.policy.rows
        indices = self._indices = {}
        for each in self._ledger.placed:
            if each.phase is not RUNNING or each.outdated:
                return
            if not (each.owed and each.is_held(now)):  # the end of a hold brings a plan
                row, state = rows[each], each.present
                indices[each] = row[state] if state < len(row) else look_up(row, state)
        self.open = True

    def arrive(self, request: Request, service: Service, now: float) -> list[Action] | None:
        """None if nothing was done, and the request must take the long way."""
        row, state = self._rows[service], service.present + 1
        index = row[state] if state < len(row) else look_up(row, state)
        if service in self._indices and len(service.serving) < service.limit:
            self._indices[service] = index
            service.advance(now, 1)
            request.admitted = now
            service.serving[request] = None
            return [Action(ADMIT, service, request)]
        if (
            service.phase is not PAUSED
            or service.owed
            or service.outdated
            or len(service.queue) >= service.spec.max_queue
        ):
            return None

        line = self._line
        if (standing := line.standings.get(service)) is None:
            line.put(service, now, (index, index, math.inf), False)
            self._timers.arm(service, now + service.spec.max_wait)
        actions = self._moves.actions = []
        if service.tallies is None:
            service.present = state  # its clock is stopped, so there is no time to book
        else:
            service.advance(now, 1)
        if (deadline := now + service.spec.queue_timeout) < self._due.get(service, math.inf):
            self._timers.arm(service, deadline)
        service.queue[request] = None
        if index >= line.order[-1][0]:
            weakest, least = service, index
            for other, theirs in self._indices.items():
                if theirs < least:
                    weakest, least = other, theirs
            if weakest is not service:
                self._swap(service, index, weakest, now)
                return actions
        if standing is not None:
            line.put(service, -standing[1], (index, index, math.inf), False)
        return actions

    def finish(self, request: Request, service: Service, now: float) -> bool:
        """False if nothing was done."""
        if service not in self._indices or request.owed or request.extra:
            return False
        service.advance(now, -1)
        del service.serving[request]
        service.last_end = now
        self._moves.touched.add(service)
        row, state = self._rows[service], service.present
        self._indices[service] = index = row[state] if state < len(row) else look_up(row, state)
        if service.queue:
            self._moves.admit(service, now)
        if (order := self._line.order) and (first := order[-1])[0] > index:
            if first[3].phase is PAUSED and not (first[3].owed or first[3].outdated):
                self._swap(first[3], first[0], service, now)
            else:
                self.open = False
        return True

    def _swap(self, winner: Service, index: float, loser: Service, now: float) -> None:
        moves, indices = self._moves, self._indices
        if loser.clock < now:
            loser.advance(now)
            moves.touched.add(loser)
        if winner.tallies is not None:
            winner.advance(now)
        loser.change_places(winner, now)
        self._ledger.hand_over(loser, winner)
        reason = Swap(_OUTRANKS, winner, index, loser, indices.pop(loser))
        indices[winner] = index
        actions = moves.actions
        actions.append(Action(PAUSE, loser, None, reason))
        actions.append(Action(RESUME, winner, None, reason))
        if winner.queue:
            moves.admit(winner, now)
        if loser.present and not loser.queue:
            self._line.exchange(winner, loser, reason.loser_index, now)
            if (deadline := now + loser.spec.max_wait) < self._due.get(loser, math.inf):
                self._timers.arm(loser, deadline)
        else:
            self._line.remove(winner)
            if loser.queue:
                moves.line_up(loser, now)
                self.open = not self._line.urgent


def _swaps_freely(service: Service) -> bool:
    spec = service.spec
    special = spec.slow_pause or spec.pinned or spec.forwards_misses or service.outdated
    return spec.pauses and spec.size == 1 and spec.idle_timeout == math.inf and not special
