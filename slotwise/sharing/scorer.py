"""What each replica would cost a request. One on another device is a peer's with no hop."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Final

from slotwise.scheduling.phases import COMING, RUNNING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.sharing.assumed import AssumedRequests
from slotwise.sharing.cluster import ReplicaView
from slotwise.sharing.costs import NEVER, ServiceTimes, Slots, allocs_of, is_open, queueing_time
from slotwise.sharing.publisher import Publisher
from slotwise.sharing.updates import UNUSED

SPARE: Final = 0.05
"""What it costs to keep a second replica in use, as a share of `ServiceTimes.step`."""
RANK: Final = attrgetter("rank")


class Scorer:
    def __init__(self, scheduler: Scheduler, publisher: Publisher) -> None:
        self._scheduler, self._publisher = scheduler, publisher
        self.assumed = AssumedRequests()

    def times(self, replicas: Sequence[ReplicaView]) -> ServiceTimes:
        return ServiceTimes.of(replicas, self._scheduler.policy.usual_start_time())

    def cold(self, service: str) -> float:
        """What a client would lose by going on elsewhere, as far as this edge has learned it."""
        own = self._scheduler.by_name.get(service)
        return own.stop_cost.cold if own is not None and own.foremost.placed else 0.0

    def is_up(self, replica: ReplicaView, now: float) -> bool:
        """Whether it runs, or soon will whatever one more request does."""
        state = replica.view.held.get(replica.key, UNUSED)
        coming = state.present or state.jobs or state.wanted or is_open(state)
        return bool(coming or self.assumed.count(replica.view, replica.key, now))

    def costs(
        self,
        replicas: Sequence[ReplicaView],
        up: Sequence[ReplicaView],
        times: ServiceTimes,
        count: int,
        now: float,
        moving: int = 0,
    ) -> dict[ReplicaView, float]:
        """For `count` more requests at each of `replicas`, of which `moving` are there already."""
        costs, first = {}, max(up, key=RANK, default=None)
        for replica in replicas:
            view, spec, state = replica.view, replica.spec, replica.state
            ahead = state.present - moving + self.assumed.count(view, replica.key, now)
            delivery, impatience, loss = times.delivery_at(state), spec.weight * count, 0.0
            wait = view.hop + delivery - times.delivery
            wait += queueing_time(spec, state, ahead + (count - 1) / 2, delivery, now)
            if state.phase in COMING:
                wait += times.until_ready(state, now)
            elif state.phase is not RUNNING:
                delay, loss = self._room(replica, times, impatience, now)
                wait += delay + times.way_back(state)
            if replica in up:
                loss = 0.0
                wait += SPARE * times.step * (replica is not first and not spec.pinned)
            # Equal costs are told apart in the same way at every edge.
            costs[replica] = min(impatience * wait + loss, NEVER) - 1e-9 * replica.rank
        return costs

    def _room(
        self, replica: ReplicaView, times: ServiceTimes, impatience: float, now: float
    ) -> tuple[float, float]:
        view, key = replica.view, replica.key
        if view is self._publisher.view:
            self._publisher.look(now)
        waiters = [other for other, state in view.held.items() if state.wanted]
        if key in waiters:
            del waiters[waiters.index(key) :]
        else:
            sent = self.assumed.keys(view, now)
            waiters += [s for s in sent if s != key and s in view.specs and s not in view.held]
        return Slots(view, times, now).cost(allocs_of(view, key), impatience, waiters)


def least_cost(replica: ReplicaView, times: ServiceTimes) -> float:
    """As if a slot were free."""
    return replica.spec.weight * (replica.view.hop + times.way_back(replica.state))
