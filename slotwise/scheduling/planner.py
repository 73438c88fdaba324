"""Who is placed next, and who makes room. It reads the line and the ledger, and changes neither.

A plan is made anew at every event that could change it. Waiters are taken in order, the urgent
first. Each claims capacity that is free or about to be, or else asks the policy for victims. No
waiter is tied to its victim: the first in line gets the first slot that frees, and a draining
service that nobody needs any more is opened again. So a long drain never holds a waiter back.
"""

import math
from collections.abc import Sequence
from operator import attrgetter

from slotwise.model import Seat
from slotwise.scheduling.actions import Kept, Swap
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.line import LOOK_AHEAD, Standing, WaitingLine
from slotwise.scheduling.overrides import Overrides
from slotwise.scheduling.phases import DRAINING, LEAVING, RUNNING
from slotwise.scheduling.policy import Policy
from slotwise.scheduling.room import Room
from slotwise.scheduling.services import Replica
from slotwise.scheduling.spreading import by_preference
from slotwise.scheduling.unasked import Unasked
from slotwise.seating import fits, less

_SPARE = Cause.SPARE  # a look-up on an Enum class is slow enough to show


class Plan:
    __slots__ = ("arrivals", "bar", "evictions", "gave_up_at", "kept", "review_at")

    def __init__(self, bar: float = -math.inf) -> None:
        self.evictions: list[Swap] = []
        """Also of those that are draining already, and must go on."""
        self.arrivals: list[tuple[Replica, Seat]] = []
        """To be placed in this order, as the room comes free."""
        self.kept: list[tuple[Replica, Kept]] = []
        """Those that were spared for a client that is expected back."""
        self.review_at = math.inf
        """When it might come out differently, though no event has come."""
        self.bar = bar
        """The highest index among the waiters that asked for victims."""
        self.gave_up_at: Standing | None = None
        """No waiter that stands below this could have been placed."""


class Planner:
    def __init__(
        self, line: WaitingLine, ledger: Ledger, overrides: Overrides, unasked: Unasked
    ) -> None:
        self._line, self._ledger, self._overrides = line, ledger, overrides
        self._warming, self._unasked = overrides.warming, unasked.services
        self.may_have_spares = False
        self.all_alike = True
        """Every service is of one size."""

    def plan(self, policy: Policy, now: float) -> Plan:
        line, ledger, plan = self._line, self._ledger, Plan()
        keepers, spare = self._survey(now)
        several, refusals = len(spare) > 1, 0
        reserved: set[str] = set()  # devices that an urgent waiter is waiting for
        refused: set[tuple[Seat, ...]] = set()
        for waiter in line.in_order():
            seats, near, urgent = ledger.seats(waiter), keepers, waiter in line.urgent
            if several:
                seats = tuple(seat for seat in seats if reserved.isdisjoint(dict(seat)))
                if not seats or (seats in refused and not urgent):
                    continue
                near = self._on_devices_of(seats, keepers)
            if (seat := self._best_fit(waiter, seats, spare, plan)) is None:
                index, room = line.index(waiter), Room(seats, spare, ledger.placed)
                plan.bar = max(plan.bar, index)
                victims, cause = (
                    self._spare_ones(room, near) if self.may_have_spares else {},
                    _SPARE,
                )
                if not victims:
                    victims = self._victims(policy, waiter, room, near, now)
                    cause = self.cause(waiter)
                if self._unasked and _is_held_up(victims, self._unasked.intersection(near)):
                    idle = [each for each in near if not each.present]
                    if instead := policy.victims(waiter, index, room, idle, now, True):
                        victims, cause = instead, Cause.AWAITED
                for victim, worth in victims.items():
                    claim = policy.claims.get(victim) if cause is Cause.INDEX else None
                    why = cause if claim is None else claim.cause
                    plan.evictions.append(Swap(why, waiter, index, victim, worth))
                    keepers.remove(victim)
                    _add(spare, ledger.placed[victim], +1)
                seat = self._best_fit(waiter, seats, spare, plan) if victims else None
            if seat is not None:
                _add(spare, seat, -1)
                plan.arrivals.append((waiter, seat))
                continue
            if near and (several or not refusals):
                plan.review_at = min(plan.review_at, policy.review_at(waiter, now))
            for keeper, claim in policy.claims.items() if near else ():
                if claim.until > now:
                    plan.kept.append((keeper, Kept(claim.cause, waiter)))
                    plan.review_at = min(plan.review_at, claim.until)
            refusals += 1
            # Nobody overtakes an urgent waiter, or a large one would never get its room.
            if several:
                refused.add(seats)
                reserved.update(device for seat in seats for device, _ in seat if urgent)
            elif urgent or self.all_alike or refusals > LOOK_AHEAD:
                plan.gave_up_at = line.standings[waiter]
                break
        return plan

    def _best_fit(
        self, waiter: Replica, seats: Sequence[Seat], spare: dict[str, int], plan: Plan
    ) -> Seat | None:
        """One that is free already, if there is one."""
        if len(seats) == 1:
            return seats[0] if fits(seats[0], spare) else None
        ledger, coming = self._ledger, dict(plan.arrivals)
        fitting = by_preference(waiter, seats, spare, ledger, coming)
        free = less(ledger.free, *coming.values())
        return min(fitting, key=lambda seat: not fits(seat, free), default=None)

    def _spare_ones(self, room: Room, near: list[Replica]) -> dict[Replica, float]:
        """Spare copies that make the room by themselves, whatever the policy."""
        idle = [each for each in near if each.is_spare and not each.present]
        return dict.fromkeys(room.made_by(sorted(idle, key=attrgetter("last_end"))), 0.0)

    def _victims(
        self, policy: Policy, waiter: Replica, room: Room, near: list[Replica], now: float
    ) -> dict[Replica, float]:
        """What was warmed and is not yet used goes last, and of several the earliest first."""
        index, urgent = self._line.index(waiter), waiter in self._line.urgent
        spared = self._overrides.awaiting_use(near, now) if self._overrides.warmed else ()
        for first in range(len(spared)):
            others = [each for each in near if each not in spared[first:]]
            victims = policy.victims(waiter, index, room, others, now, urgent) if others else {}
            if victims and (waiter in self._warming or not any(each.present for each in victims)):
                return victims
        return policy.victims(waiter, index, room, near, now, urgent) if near else {}

    def _on_devices_of(self, seats: Sequence[Seat], keepers: list[Replica]) -> list[Replica]:
        devices, placed = {device for seat in seats for device, _ in seat}, self._ledger.placed
        return [each for each in keepers if not devices.isdisjoint(dict(placed[each]))]

    def cause(self, waiter: Replica) -> Cause:
        if waiter not in self._line.urgent:
            return Cause.BACKLOG if waiter.is_needed else Cause.INDEX
        if waiter in self._warming:
            return Cause.WARMED
        return Cause.PINNED if waiter.spec.pinned else Cause.OVERDUE

    def _survey(self, now: float) -> tuple[list[Replica], dict[str, int]]:
        """Those that could be evicted, and what is or will be free."""
        keepers, unasked, spare = [], self._unasked, self._ledger.free.copy()
        for replica, seat in self._ledger.placed.items():
            phase = replica.phase
            if replica in unasked:
                keepers.append(replica)
            elif phase is RUNNING or (phase is DRAINING and not replica.stop_reason):
                if not (replica.spec.pinned or (replica.owed and replica.is_held(now))):
                    keepers.append(replica)
            elif phase is DRAINING or phase in LEAVING:
                _add(spare, seat, +1)
        return keepers, spare


def _is_held_up(victims: dict[Replica, float], unasked: set[Replica]) -> bool:
    """Whether a waiter has no room at once, while a start that nobody asked for goes on."""
    at_once = victims and not any(each.present for each in victims)
    return not at_once and any(each.phase is not RUNNING for each in unasked)


def _add(free: dict[str, int], seat: Seat, sign: int) -> None:
    for device, amount in seat:
        free[device] += sign * amount
