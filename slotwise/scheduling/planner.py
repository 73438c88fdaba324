"""Who is placed next, and who makes room. It reads the line and the ledger, and changes neither.

A plan is made anew at every event that could change it. Waiters are taken in order, the urgent
first. Each takes capacity that is free or about to be, or else asks the policy for victims. No
waiter is tied to its victim: the first in line gets the first slot that frees, and a draining
replica that nobody needs any more is opened again. So a long drain never holds a waiter back.
"""

import math
from collections.abc import Sequence
from operator import attrgetter

from slotwise.allocations import fits, less
from slotwise.model import Allocation
from slotwise.scheduling.actions import Kept, Swap
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.line import LOOK_AHEAD, Standing, WaitingLine
from slotwise.scheduling.overrides import Overrides
from slotwise.scheduling.phases import DRAINING, LEAVING, RUNNING
from slotwise.scheduling.policy import Challenge, Policy
from slotwise.scheduling.room import Room
from slotwise.scheduling.services import Replica
from slotwise.scheduling.spreading import by_preference

_SPARE = Cause.SPARE  # a look-up on an Enum class is slow enough to show


class Plan:
    __slots__ = ("arrivals", "bar", "evictions", "gave_up_at", "kept", "review_at")

    def __init__(self, bar: float = -math.inf) -> None:
        self.evictions: list[Swap] = []
        """The evictions, including drains that are under way and must go on."""
        self.arrivals: list[tuple[Replica, Allocation]] = []
        """The waiters to place, in this order, as the room comes free."""
        self.kept: list[tuple[Replica, Kept]] = []
        """The keepers that stay for a client that is expected back."""
        self.review_at = math.inf
        """When the plan might come out differently, though no event has come."""
        self.bar = bar
        """The highest index among the waiters that asked for victims."""
        self.gave_up_at: Standing | None = None
        """No waiter that stands below this could have been placed."""


class Planner:
    def __init__(self, line: WaitingLine, ledger: Ledger, overrides: Overrides) -> None:
        self._line, self._ledger, self._overrides = line, ledger, overrides
        self._warming, self._prewarmed = overrides.warming, ledger.prewarms.unused
        self.may_have_spares = False
        self.all_alike = True
        """Whether every service is of one size."""

    def plan(self, policy: Policy, now: float) -> Plan:
        line, ledger, plan = self._line, self._ledger, Plan()
        keepers, available = self._survey(now)
        several, refusals = len(available) > 1, 0
        reserved: set[str] = set()  # devices that an urgent waiter is waiting for
        refused: set[tuple[Allocation, ...]] = set()
        for waiter in line.in_order():
            allocs, near, urgent = ledger.allocs(waiter), keepers, waiter in line.urgent
            if not allocs:
                continue
            if several:
                allocs = tuple(alloc for alloc in allocs if reserved.isdisjoint(dict(alloc)))
                if not allocs or (allocs in refused and not urgent):
                    continue
                near = self._on_devices_of(allocs, keepers)
            if (alloc := self._best_fit(waiter, allocs, available, plan)) is None:
                index, room = line.index(waiter), Room(allocs, available, ledger.placed)
                challenge = Challenge(waiter, index, room, now, urgent)
                plan.bar = max(plan.bar, index)
                victims = self._spare_ones(room, near) if self.may_have_spares else {}
                cause = _SPARE
                if not victims:
                    victims = self._victims(policy, challenge, near)
                    cause = self.cause(waiter)
                if self._prewarmed and _is_held_up(victims, self._prewarmed.intersection(near)):
                    idle = [each for each in near if not each.present]
                    if instead := policy.victims(Challenge(waiter, index, room, now, True), idle):
                        victims, cause = instead, Cause.AWAITED
                for victim, worth in victims.items():
                    keep = policy.keeps.get(victim) if cause is Cause.INDEX else None
                    why = cause if keep is None else keep.cause
                    plan.evictions.append(Swap(why, waiter, index, victim, worth))
                    keepers.remove(victim)
                    _add(available, ledger.placed[victim], +1)
                alloc = self._best_fit(waiter, allocs, available, plan) if victims else None
            if alloc is not None:
                _add(available, alloc, -1)
                plan.arrivals.append((waiter, alloc))
                continue
            if near and (several or not refusals):
                plan.review_at = min(plan.review_at, policy.review_at(waiter, now))
            for keeper, keep in policy.keeps.items() if near else ():
                if keep.until > now:
                    plan.kept.append((keeper, Kept(keep.cause, waiter)))
                    plan.review_at = min(plan.review_at, keep.until)
            refusals += 1
            # Nobody overtakes an urgent waiter, or a large one would never get its room.
            if several:
                refused.add(allocs)
                reserved.update(device for alloc in allocs for device, _ in alloc if urgent)
            elif urgent or self.all_alike or refusals > LOOK_AHEAD:
                plan.gave_up_at = line.standings[waiter]
                break
        return plan

    def _best_fit(
        self, waiter: Replica, allocs: Sequence[Allocation], available: dict[str, int], plan: Plan
    ) -> Allocation | None:
        """The best allocation that fits, preferring one that is free already."""
        if len(allocs) == 1:
            return allocs[0] if fits(allocs[0], available) else None
        ledger, coming = self._ledger, dict(plan.arrivals)
        fitting = by_preference(waiter, allocs, available, ledger, coming)
        free = less(ledger.free, *coming.values())
        return min(fitting, key=lambda alloc: not fits(alloc, free), default=None)

    def _spare_ones(self, room: Room, near: list[Replica]) -> dict[Replica, float]:
        """Spare replicas that make the room by themselves, whatever the policy."""
        idle = [each for each in near if each.is_spare and not each.present]
        return dict.fromkeys(room.made_by(sorted(idle, key=attrgetter("last_end"))), 0.0)

    def _victims(
        self, policy: Policy, challenge: Challenge, near: list[Replica]
    ) -> dict[Replica, float]:
        """Asks the policy for victims. Those warmed and not yet used go last, the oldest first."""
        waiter, now = challenge.waiter, challenge.now
        warmed = self._overrides.awaiting_use(near, now) if self._overrides.warmed else ()
        for first in range(len(warmed)):
            others = [each for each in near if each not in warmed[first:]]
            victims = policy.victims(challenge, others) if others else {}
            if victims and (waiter in self._warming or not any(each.present for each in victims)):
                return victims
        return policy.victims(challenge, near) if near else {}

    def _on_devices_of(self, allocs: Sequence[Allocation], keepers: list[Replica]) -> list[Replica]:
        devices, placed = {device for alloc in allocs for device, _ in alloc}, self._ledger.placed
        return [each for each in keepers if not devices.isdisjoint(dict(placed[each]))]

    def cause(self, waiter: Replica) -> Cause:
        if waiter not in self._line.urgent:
            return Cause.BACKLOG if waiter.is_needed else Cause.INDEX
        if waiter in self._warming:
            return Cause.WARMED
        return Cause.PINNED if waiter.spec.pinned else Cause.OVERDUE

    def _survey(self, now: float) -> tuple[list[Replica], dict[str, int]]:
        """The replicas that could be evicted, and the capacity that is or will be free."""
        keepers, prewarms, available = [], self._prewarmed, self._ledger.free.copy()
        for replica, alloc in self._ledger.placed.items():
            phase = replica.phase
            if replica in prewarms:
                keepers.append(replica)
            elif phase is RUNNING or (phase is DRAINING and not replica.stop_reason):
                if not (replica.spec.pinned or (replica.owed and replica.is_held(now))):
                    keepers.append(replica)
            elif phase is DRAINING or phase in LEAVING:
                _add(available, alloc, +1)
        if held := self._overrides.held:
            keepers = [each for each in keepers if each not in held]
        return keepers, available


def _is_held_up(victims: dict[Replica, float], prewarms: set[Replica]) -> bool:
    """Whether a waiter has no room at once, while a prewarm is still starting."""
    at_once = victims and not any(each.present for each in victims)
    return not at_once and any(each.phase is not RUNNING for each in prewarms)


def _add(free: dict[str, int], alloc: Allocation, sign: int) -> None:
    for device, amount in alloc:
        free[device] += sign * amount
