"""Who is placed next, and who makes room. It reads the line and the ledger, and changes neither.

A plan is made anew at every event that could change it. Waiters are taken in order, the urgent
first. Each claims capacity that is free or about to be, or else asks the policy for victims. No
waiter is tied to its victim: the first in line gets the first slot that frees, and a draining
service that nobody needs any more is opened again. So a long drain never holds a waiter back.
"""

import math
from dataclasses import dataclass, field

from slotwise.scheduling.actions import Cause, Swap
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.line import LOOK_AHEAD, Standing, WaitingLine
from slotwise.scheduling.phases import DRAINING, LEAVING, RUNNING
from slotwise.scheduling.policy import Policy
from slotwise.scheduling.services import Service


@dataclass(slots=True)
class Plan:
    evictions: list[Swap] = field(default_factory=list)
    """Also of those that are draining already, and must go on."""
    arrivals: list[Service] = field(default_factory=list)
    """To be placed in this order, as the room comes free."""
    review_at: float = math.inf
    """When it might come out differently, though no event has come."""
    bar: float = -math.inf
    """The highest index among the waiters that asked for victims."""
    gave_up_at: Standing | None = None
    """No waiter that stands below this could have been placed."""


class Planner:
    def __init__(self, line: WaitingLine, ledger: Ledger) -> None:
        self._line, self._ledger = line, ledger
        self.all_alike = True
        """Then if one waiter gets no room, none behind it would."""

    def plan(self, policy: Policy, now: float) -> Plan:
        line, plan = self._line, Plan()
        keepers, spare = self._survey(now)
        refusals = 0
        for waiter in line.in_order(self._ledger.free + self._taken() + 1 if line.urgent else 0):
            if waiter.size > spare:
                index, urgent = line.index(waiter), waiter in line.urgent
                plan.bar = max(plan.bar, index)
                need = waiter.size - spare
                victims = (
                    policy.victims(waiter, index, need, keepers, now, urgent) if keepers else {}
                )
                if not victims:
                    if keepers and not refusals:
                        plan.review_at = policy.review_at(waiter, now)
                    refusals += 1
                    # Nobody overtakes an urgent waiter, or a large one would never get its room.
                    if urgent or self.all_alike or refusals > LOOK_AHEAD:
                        plan.gave_up_at = line.standings[waiter]
                        break
                    continue
                for victim, worth in victims.items():
                    plan.evictions.append(Swap(self.cause(waiter), waiter, index, victim, worth))
                    keepers.remove(victim)
                    spare += victim.size
            spare -= waiter.size
            plan.arrivals.append(waiter)
        return plan

    def cause(self, waiter: Service) -> Cause:
        if waiter not in self._line.urgent:
            return Cause.INDEX
        return Cause.PINNED if waiter.spec.pinned else Cause.OVERDUE

    def _taken(self) -> int:
        return sum(service.size for service in self._ledger.placed)

    def _survey(self, now: float) -> tuple[list[Service], int]:
        """Those that could be evicted, and the capacity that is free or about to be."""
        keepers, spare = [], self._ledger.free
        for service in self._ledger.placed:
            phase = service.phase
            if phase is RUNNING or (phase is DRAINING and not service.outdated):
                if not (service.spec.pinned or (service.owed and service.is_held(now))):
                    keepers.append(service)
            elif phase is DRAINING or phase in LEAVING:
                spare += service.size
        return keepers, spare
