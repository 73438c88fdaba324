"""What it would cost to send requests to an edge: their own wait, and what they make others wait.

Both are in weighted seconds, so edges of any size, speed and distance can be compared. The edge's
scheduler still decides for itself; this only foresees it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Final, NamedTuple

from slotwise.model import UNKNOWN_WAKE_SHARE, Allocation
from slotwise.scheduling.phases import (
    ASLEEP,
    COMING,
    DRAINING,
    FALLING_ASLEEP,
    LEAVING,
    PAUSED,
    PAUSING,
    RESUMING,
    RUNNING,
    STOPPED,
    WAKING,
)
from slotwise.sharing.cluster import ReplicaView
from slotwise.sharing.updates import UNUSED, EdgeView, ReplicaSpec, ReplicaState, key_of, split_key

NEVER: Final = 1e12
_DELIVERY_PRIOR = 200  # an edge is believed to be faster than the rest after about this many
_UNTRIED = 0.95  # so that an edge that may start it faster gets its chance
_HUNG_START = 2.0
_WAITERS_FOLLOWED = 6
_KNOCK_ON = 3.0  # an evicted service's return evicts another, and so on


class ServiceTimes(NamedTuple):
    """A service's times over the whole group, which stand in where an edge has none of its own."""

    start: float
    delivery: float
    step: float
    """The scale of what is worth a move between replicas that are running."""
    has_started: bool = False
    has_delivered: bool = False

    @classmethod
    def of(cls, replicas: Iterable[ReplicaView], guess: float) -> "ServiceTimes":
        starts = deliveries = start_seconds = delivery_seconds = 0.0
        is_counted = False
        for replica in replicas:
            state = replica.state
            starts += state.start.samples
            start_seconds += state.start.samples * state.start.seconds
            deliveries += state.delivery.samples
            delivery_seconds += state.delivery.samples * state.delivery.seconds
            is_counted |= replica.spec.max_copies > 0
        start = start_seconds / starts if starts else guess
        delivery = delivery_seconds / deliveries if deliveries else guess / 4
        # With no max_copies, a second replica is only tolerated, and so is used unwillingly.
        step = min(start, delivery) if is_counted else start
        return cls(start, delivery, step, starts > 0, deliveries > 0)

    def way_back(self, state: ReplicaState) -> float:
        phase = state.phase
        if phase is PAUSED or phase is PAUSING or phase is RESUMING:
            return 0.0
        start = state.start.seconds if state.start.samples else _UNTRIED * self.start
        if phase is ASLEEP or phase is FALLING_ASLEEP or phase is WAKING:
            return state.wake.seconds if state.wake.samples else UNKNOWN_WAKE_SHARE * start
        return start * 2.0 ** min(state.failures, 20)

    def until_ready(self, state: ReplicaState, now: float) -> float:
        """For one that is on its way. One that is very late may be as late again."""
        way_back, taken = self.way_back(state), now - state.since
        overdue = taken - _HUNG_START * way_back if self.has_started and way_back else 0.0
        return max(way_back - taken, way_back / 10, overdue)

    def delivery_at(self, state: ReplicaState) -> float:
        samples, seconds = state.delivery
        return self.delivery + (seconds - self.delivery) * samples / (samples + _DELIVERY_PRIOR)


def queueing_time(
    spec: ReplicaSpec, state: ReplicaState, ahead: float, delivery: float, now: float
) -> float:
    """Behind so many requests. A replica that has ended none for long may take as long again."""
    if not spec.limit or ahead + 1 <= spec.limit:
        return 0.0
    stalled = now - state.since if state.phase is RUNNING and state.present else 0.0
    return (ahead + 1 - spec.limit) * max(delivery / spec.limit, stalled)


@dataclass(slots=True)
class _Keeper:
    alloc: Allocation
    free_in: float
    loss: float


class Slots:
    """One edge's capacity: when each part of it comes free, and at what loss."""

    def __init__(self, view: EdgeView, usual: ServiceTimes, now: float) -> None:
        self._view, self._usual, self._now = view, usual, now
        self._free = dict(view.room)
        self._keepers: list[_Keeper] = []
        for key, state in view.held.items():
            if not state.wanted:
                for device, amount in state.alloc:
                    self._free[device] = self._free.get(device, 0) - amount
                if not view.specs[key].pinned:
                    self._keepers.append(self._keeper(view.specs[key], state))

    def _keeper(self, spec: ReplicaSpec, state: ReplicaState) -> _Keeper:
        phase = state.phase
        if phase in LEAVING:
            return _Keeper(state.alloc, 0.0, 0.0)
        free_in = self._busy_for(spec, state, closed=phase is DRAINING)
        if phase in COMING:
            free_in += max(state.since + self._usual.way_back(state) - self._now, 0.0)
        return _Keeper(state.alloc, free_in, _KNOCK_ON * state.loss(self._now))

    def _busy_for(self, spec: ReplicaSpec, state: ReplicaState, *, closed: bool = False) -> float:
        if not (present := state.present + state.jobs):
            return 0.0
        delivery = state.delivery.seconds if state.delivery.samples else self._usual.delivery
        serving = min(present, spec.limit or present)
        drain = delivery * (math.log(serving + 0.5) + 0.58 + (present - serving) / serving)
        if closed:
            return drain
        return min(drain * math.exp(min(state.rate * delivery, 30)), drain + spec.max_wait)

    def cost(
        self, allocs: Sequence[Allocation], impatience: float, before: Sequence[str]
    ) -> tuple[float, float]:
        """The delay and the loss of making room, once the waiters `before` have had theirs."""
        view, delay = self._view, 0.0
        for waiter in before[:_WAITERS_FOLLOWED]:
            spec, state = view.specs[waiter], view.states.get(waiter, UNUSED)
            delay, _, alloc = self._take(
                allocs_of(view, waiter), spec.weight * (state.present or 1)
            )
            stay = self._usual.way_back(state) + self._busy_for(spec, state)
            self._keepers.append(_Keeper(alloc, delay + stay, _KNOCK_ON * state.loss(self._now)))
        delay, loss, _ = self._take(allocs, impatience)
        return delay * max((len(before) + 1) / (_WAITERS_FOLLOWED + 1), 1.0), loss

    def _take(
        self, allocs: Sequence[Allocation], impatience: float
    ) -> tuple[float, float, Allocation]:
        keepers, free = self._keepers, self._free
        keepers.sort(key=lambda each: each.loss + impatience * each.free_in)
        best: tuple[float, float, float, Allocation, list[_Keeper]] = (math.inf, NEVER, 0.0, (), [])
        for alloc in allocs:
            short = {device: amount - free.get(device, 0) for device, amount in alloc}
            going, delay, loss = [], 0.0, 0.0
            for keeper in keepers:
                if any(short.get(device, 0) > 0 for device, _ in keeper.alloc):
                    going.append(keeper)
                    delay, loss = max(delay, keeper.free_in), loss + keeper.loss
                    for device, amount in keeper.alloc:
                        short[device] = short.get(device, 0) - amount
            if max(short.values(), default=0) <= 0 and loss + impatience * delay < best[0]:
                best = loss + impatience * delay, delay, loss, alloc, going
        _, delay, loss, alloc, going = best
        for keeper in going:
            keepers.remove(keeper)
            for device, amount in keeper.alloc:
                free[device] = free.get(device, 0) + amount
        for device, amount in alloc:
            free[device] = free.get(device, 0) - amount
        return delay, loss, alloc


def allocs_of(view: EdgeView, key: str) -> Sequence[Allocation]:
    """What is paused or asleep must go back where it was, and no two replicas share a device."""
    spec, state = view.specs[key], view.states.get(key, UNUSED)
    if state.alloc and state.phase is not STOPPED:
        return (state.alloc,)
    if spec.max_copies < 2:
        return spec.allocs
    service = split_key(key)[0]
    others = (key_of(service, number) for number in range(1, len(view.room) + 1))
    taken = {
        device
        for each in others
        if each != key
        for device, _ in view.states.get(each, UNUSED).alloc
    }
    return [alloc for alloc in spec.allocs if taken.isdisjoint(dict(alloc))]


def is_open(state: ReplicaState) -> bool:
    """Whether it has its slot, and takes requests now or once it is ready."""
    return state.phase is RUNNING or state.phase in COMING
