"""Holds back the requests of a key that has its max_concurrency under way.

A node has two of these: one for the requests that enter at it, and one for those that it queues.
So the limit holds for a client that enters at one edge, and for a box that is entered by several.
"""

import math
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

from slotwise.model import ServiceSpec
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.turns import Turns, surplus_beside
from slotwise.sharing.agenda import Agenda, Alarm
from slotwise.sharing.leases import LeaseState

AT_ITS_LIMIT = "its key has as many requests under way as its max_concurrency allows"
_LOOK_SECONDS = 1.0


class _Held(NamedTuple):
    since: float
    until: float
    go_on: Callable[[], None]


class _Line:
    def __init__(self) -> None:
        self.under_way: dict[LeaseState, Alarm] = {}  # with the step that takes it on
        self.queue: OrderedDict[LeaseState, None] = OrderedDict()
        self.turns, self.limit = Turns(self.queue), math.inf
        self.by_service = Counter[str]()  # of the queue


class KeyLimits:
    def __init__(self, agenda: Agenda, refuse: Callable[[LeaseState, Cause], None]) -> None:
        self._agenda, self._refuse = agenda, refuse
        self._lines: defaultdict[str, _Line] = defaultdict(_Line)
        self._held: dict[LeaseState, _Held] = {}
        self._is_looking = False

    def holds(self, lease: LeaseState) -> bool:
        return lease in self._held

    def in_turn_order(self, name: str) -> list[LeaseState]:
        return self._lines[name].turns.in_order()

    def enter(self, lease: LeaseState, spec: ServiceSpec, go_on: Callable[[], None]) -> None:
        """It goes on, now or in its turn, or is refused as its service's queue would refuse it."""
        line, now = self._lines[lease.key.name], self._agenda.now
        line.limit = lease.key.max_concurrency
        if not line.queue and len(line.under_way) < line.limit:
            line.under_way[lease] = Alarm()
            go_on()
            return
        if line.by_service[lease.service] >= spec.max_queue:
            surplus = surplus_beside(lease, line.queue)
            if surplus is None or surplus.service != lease.service:
                self._refuse(lease, Cause.QUEUE_FULL)
                return
            self.leave(surplus)
            self._refuse(surplus, Cause.QUEUE_FULL)
        line.queue[lease], self._held[lease] = None, _Held(now, now + spec.queue_timeout, go_on)
        line.by_service[lease.service] += 1
        self._look_soon()
        self._let_in(line)

    def set_limit(self, name: str, limit: int) -> None:
        """For the requests that it already holds, after a reload. With 0 there is none."""
        if (line := self._lines.get(name)) is not None:
            line.limit = limit or math.inf
            for lease in chain(line.queue, line.under_way):
                lease.key = lease.key._replace(max_concurrency=limit)
            self._let_in(line)

    def leave(self, lease: LeaseState) -> None:
        """For one that is held or under way. For any other it does nothing."""
        line = self._lines[lease.key.name]
        if lease in self._held:
            self._unhold(line, lease)
            line.turns = Turns(line.queue)  # it may come back, as a new request
        elif (step := line.under_way.pop(lease, None)) is not None:
            step.cancel()
            self._let_in(line)

    def refuse_all(self, cause: Cause) -> None:
        for lease in list(self._held):
            self.leave(lease)
            self._refuse(lease, cause)

    def _let_in(self, line: _Line) -> None:
        while line.queue and len(line.under_way) < line.limit:
            lease = line.turns.take()
            line.under_way[lease] = step = Alarm(self._unhold(line, lease).go_on)
            self._agenda.steps.append(step)

    def _unhold(self, line: _Line, lease: LeaseState) -> _Held:
        del line.queue[lease]
        line.by_service[lease.service] -= 1
        lease.held_for += self._agenda.now - (held := self._held.pop(lease)).since
        lease.turn_wait = max(lease.turn_wait, lease.held_for)
        return held

    def _look_soon(self) -> None:
        if self._held and not self._is_looking:
            self._is_looking = True
            self._agenda.after(_LOOK_SECONDS, self._look)

    def _look(self) -> None:
        self._is_looking, now = False, self._agenda.now
        for lease in [lease for lease, held in self._held.items() if held.until <= now]:
            self.leave(lease)
            self._refuse(lease, Cause.QUEUE_TIMEOUT)
        self._look_soon()
