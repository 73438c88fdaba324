"""What the parts of a node share: the time, the work that is lined up, and the effects so far."""

import math
from collections import deque
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import Any, NamedTuple

from slotwise.scheduling.actions import Action
from slotwise.sharing.leases import LeaseState
from slotwise.sharing.messages import Call, Reply, Unserved, Verdict


class Timeouts(NamedTuple):
    """In seconds. docs/reference/sharing.md says what follows from each."""

    tick: float = 0.5
    """The step in which silence is counted. If it is infinite, no peer is ever found silent."""
    absence: float = 30.0
    """For how long a peer that is lost, or has closed, is expected back."""
    first_call: float = 2.0
    """The longest for which a boot waits to hear what its peers hold."""
    boot: float = 10.0
    """Peers are started together, so for so long one that has never answered may be on its way."""


class Send(NamedTuple):
    connection: Any
    message: Call | Reply


class Close(NamedTuple):
    connection: Any
    why: str


Effect = Action | LeaseState | Send | Close | Unserved
"""An action for a replica; a lease that has been granted, refused or cut off; a message or a
hang-up, on a connection that the node was given; or a peer's request to count."""


class Decision(NamedTuple):
    lease: LeaseState
    verdict: Verdict


class Alarm:
    def __init__(self, work: Callable[[], None] | None = None) -> None:
        self._work = work

    def cancel(self) -> None:
        self._work = None

    def __call__(self) -> None:
        if self._work is not None:
            self._work()


class Agenda:
    def __init__(self, now: float, timeouts: Timeouts) -> None:
        self.now, self.timeouts = now, timeouts
        self.effects: deque[Effect] = deque()
        self.steps: deque[Action | Decision | Alarm] = deque()
        """The parts hand each other work through this, so none is called from within itself."""
        self.next_alarm = math.inf
        self._alarms: list[tuple[float, int, Alarm]] = [(math.inf, 0, Alarm())]
        self._numbers = count(1)

    def carry_out(self, actions: list[Action]) -> None:
        """Takes the scheduler's actions. Those for requests are the node's own to follow."""
        for action in actions:
            if action.request is None:
                self.effects.append(action)
            self.steps.append(action)

    def decide(self, lease: LeaseState, verdict: Verdict) -> None:
        self.steps.append(Decision(lease, verdict))

    def at(self, when: float, work: Callable[[], None]) -> Alarm:
        alarm = Alarm(work)
        if when < math.inf:
            heappush(self._alarms, (when, next(self._numbers), alarm))
            self.next_alarm = self._alarms[0][0]
        return alarm

    def after(self, seconds: float, work: Callable[[], None]) -> Alarm:
        return self.at(self.now + seconds, work)

    def take_due_alarms(self) -> None:
        while self._alarms[0][0] <= self.now:
            self.steps.append(heappop(self._alarms)[2])
        self.next_alarm = self._alarms[0][0]
