"""Does a service need one more replica, or could it do with one fewer?

Both are judged by the time that its requests have lately spent in queues. A further replica starts
once that time is more than the replica would cost: its start, and what it evicts. No request waits
for it, and the queues even out when it is ready. An idle replica is spare, and so is evicted first,
when all have been idle a while, or it saves less queueing than it causes those that want its room.
"""

import math
from typing import NamedTuple

from slotwise.scheduling.phases import COMING, RUNNING
from slotwise.scheduling.services import UNLIMITED
from slotwise.sharing.cluster import ReplicaView
from slotwise.sharing.costs import ServiceTimes
from slotwise.sharing.scorer import Scorer
from slotwise.sharing.updates import EJECTED, HEALTHY, UPDATE_GAP

# These are in start times.
_MEMORY = 3.0  # over which waiting adds up
_LITTLE = 0.5  # with less waiting than this, a further replica leaves the line
_LOOK_GAP = 0.125
_TENANCY = 8.0  # a cost has one eviction, but the room is kept, and others swap for want of it
_OVER = 2.0  # delivery times with no request at any replica


class Advice(NamedTuple):
    further: ReplicaView | None
    spares: list[ReplicaView]
    until: float


class _Waiting:
    """Seconds that requests have spent in a queue, decayed."""

    def __init__(self) -> None:
        self.queued, self.seconds = 0, 0.0

    def add(self, elapsed: float, memory: float, queued: int) -> None:
        kept = math.exp(-elapsed / memory)
        self.seconds = self.seconds * kept + self.queued * memory * (1 - kept)
        self.queued = max(queued, 0)


class Scaling:
    """For one service."""

    def __init__(self, scorer: Scorer, now: float) -> None:
        self._scorer, self._at = scorer, now
        self._as_is, self._with_one_fewer = _Waiting(), _Waiting()
        self._further = ""  # the tag of the replica that it last called for

    def advise(self, replicas: list[ReplicaView], rivals_wait: float, now: float) -> Advice:
        """`replicas` are those that max_copies allows."""
        times = self._scorer.times(replicas)
        serving = [
            c for c in replicas if c.state.phase is RUNNING and c.state.record.health is HEALTHY
        ]
        serving.sort(key=lambda replica: (not replica.spec.pinned, -replica.rank))
        self._measure(serving, times, now)
        further = self._one_more(replicas, times, now)
        spares = self._spares(replicas, serving, times, rivals_wait, now)
        self._further = further.tag if further else ""
        may_be_spare = len(serving) > 1 + len(spares) and any(map(_is_idle, serving))
        may_change = further or self._as_is.queued or may_be_spare
        return Advice(
            further,
            spares,
            now + max(_LOOK_GAP * times.start, UPDATE_GAP) if may_change else math.inf,
        )

    def _measure(self, serving: list[ReplicaView], times: ServiceTimes, now: float) -> None:
        elapsed, self._at = now - self._at, now
        memory, over = max(_MEMORY * times.start, UPDATE_GAP), -sum(map(_free_leases, serving))
        self._as_is.add(elapsed, memory, over)
        over += _limit(serving[-1]) if len(serving) > 1 else 0
        self._with_one_fewer.add(elapsed, memory, over)

    def _one_more(
        self, replicas: list[ReplicaView], times: ServiceTimes, now: float
    ) -> ReplicaView | None:
        scorer, waiting = self._scorer, self._as_is
        up = [replica for replica in replicas if scorer.is_up(replica, now)]
        if coming := [replica for replica in up if replica.state.phase is not RUNNING]:
            if any(replica.state.phase in COMING for replica in coming):
                waiting.seconds = 0.0
            is_needed = waiting.seconds > _LITTLE * times.start
            return next(
                (replica for replica in coming if is_needed and replica.tag == self._further), None
            )
        cold = [c for c in replicas if c not in up and c.state.record.health is not EJECTED]
        if not waiting.queued or all(waiting.seconds < times.way_back(c.state) for c in cold):
            return None
        costs = scorer.costs(cold, [], times, 1, now)
        best = min(
            cold, key=lambda replica: costs[replica] - replica.spec.weight * replica.view.hop
        )
        start = best.spec.weight * times.way_back(best.state)
        cost = start + _TENANCY * (costs[best] - start)
        return best if cost < best.spec.weight * waiting.seconds else None

    def _spares(
        self,
        replicas: list[ReplicaView],
        serving: list[ReplicaView],
        times: ServiceTimes,
        rivals_wait: float,
        now: float,
    ) -> list[ReplicaView]:
        """A sticky service's replica has clients even while it is idle."""
        is_over = all(_is_idle(c) and now > c.state.since + _OVER * times.delivery for c in serving)
        room = sum(map(_free_leases, serving))
        spares = [
            c for c in replicas if serving and c.state.record.health is EJECTED and _is_idle(c)
        ]
        if is_over or self._with_one_fewer.seconds < rivals_wait:
            for replica in reversed(serving):
                if (
                    _is_idle(replica)
                    and room > _limit(replica)
                    and (is_over or replica is serving[-1])
                ):
                    spares.append(replica)
                    room -= _limit(replica)
        return [replica for replica in spares if not (replica.spec.sticky or replica.spec.pinned)]


def _limit(replica: ReplicaView) -> int:
    return replica.spec.limit or UNLIMITED


def _free_leases(replica: ReplicaView) -> int:
    return _limit(replica) - replica.state.present


def _is_idle(replica: ReplicaView) -> bool:
    state = replica.state
    return state.phase is RUNNING and not (state.present or state.jobs)
