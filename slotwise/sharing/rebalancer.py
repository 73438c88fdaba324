"""Which of the requests that are queued here would do better at another replica?"""

import math
from collections.abc import Iterator
from itertools import islice

from slotwise.scheduling.causes import Cause
from slotwise.scheduling.line import LOOK_AHEAD
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Replica, Request
from slotwise.sharing.balancer import Balancer
from slotwise.sharing.cluster import ClusterView, ReplicaView, most_copies
from slotwise.sharing.costs import ServiceTimes, is_open
from slotwise.sharing.eligible import Eligible, is_held
from slotwise.sharing.publisher import Publisher
from slotwise.sharing.routing import MOST_REFERRALS, UNROUTED, Routing, Target, routing_of
from slotwise.sharing.scorer import Scorer, least_cost
from slotwise.sharing.updates import UPDATE_GAP

# These are shares of a start time, or of `ServiceTimes.step` between replicas that are running.
_GAIN = 0.1  # what a waiting request must gain by moving
_REVIEW_GAP = 0.04  # the least time between two looks at a queue
# Idle keepers can refuse a waiter, which its cost does not foresee.
_STUCK = 0.1  # the share of its wait so far that is added to that cost
MOST_MOVES = 50
"""In one review. The rest of a long queue follows at the next."""


class Rebalancer:
    def __init__(
        self,
        scheduler: Scheduler,
        publisher: Publisher,
        cluster: ClusterView,
        scorer: Scorer,
        eligible: Eligible,
        balancer: Balancer,
    ) -> None:
        self._scheduler, self._publisher = scheduler, publisher
        self._cluster, self._own = cluster, cluster.own
        self._scorer, self._eligible, self._balancer = scorer, eligible, balancer
        self._rests_until: dict[Replica, float] = {}
        self.due_at = math.inf

    def moves(self, now: float) -> Iterator[tuple[Request, Target]]:
        """Take each out as it comes."""
        self.due_at, scheduler = math.inf, self._scheduler
        waiters = [standing[3] for standing in scheduler.line.order[-LOOK_AHEAD:]]
        for replica in (*scheduler.ledger.placed, *waiters, *scheduler.line.without_permit):
            if not replica.queue:
                continue
            yield from self._turned_out(replica, now)
            if replica.queue and now < (due := self._rests_until.get(replica, now)):
                self.due_at = min(self.due_at, due)
                continue
            while replica.queue and (moves := self._review(replica, now)):
                # Taking one out can admit the others.
                yield from (move for move in moves if move[0] in replica.queue)

    def _view_of(self, replica: Replica, replicas: list[ReplicaView]) -> ReplicaView | None:
        mine = (c for c in replicas if c.view is self._own and c.number == replica.number)
        return next(mine, None)

    def _turned_out(self, replica: Replica, now: float) -> Iterator[tuple[Request, Target]]:
        """Those whose replica is no longer eligible: it is degraded, cordoned, or one too many."""
        lacks_permit = replica in self._scheduler.line.without_permit
        is_unwanted = lacks_permit or replica.stop_reason is Cause.TOO_MANY or replica.spec.retired
        if not (
            is_unwanted
            or self._scheduler.overrides.cordoned
            or replica in self._publisher.outliers.suspects
        ):
            return
        staying: set[Routing] = set()  # a long queue has few kinds, and each is looked at once
        for request in list(replica.queue):
            kind = (routing := routing_of(request))._replace(client="")
            if kind in staying or request not in replica.queue:
                continue
            replicas = self._eligible.as_of_now(routing, now)
            if not replicas and replica in self._scheduler.line.without_permit:
                # The replica that keeps ours from starting is one that it has passed over.
                replicas = self._eligible.as_of_now(routing._replace(avoid=frozenset()), now)
            is_eligible = self._view_of(replica, replicas) is not None
            if not is_eligible and (target := self._balancer.choose(routing, replicas, now)):
                yield request, target
            else:
                staying.add(kind)

    def _review(self, replica: Replica, now: float) -> list[tuple[Request, Target]]:
        """A queue that has no slot moves as a whole. From one that has, the last request goes."""
        name, scorer = replica.spec.name, self._scorer
        if (mine := self._view_of(replica, self._cluster.of(name))) is None:
            return []
        self._eligible.look_at(replica.service, now)
        latest = islice(reversed(replica.queue), LOOK_AHEAD)
        last = next((g for g in latest if _is_free_to_move(g, mine)), None)
        if last is None:
            return []
        whole = not is_open(mine.state)
        replicas = self._eligible.replicas(routing_of(last), now, mine if whole else None)
        if routing_of(last).referrals >= MOST_REFERRALS:
            replicas = [candidate for candidate in replicas if candidate.view is self._own]
        if len(replicas) < 2 or mine not in replicas:
            return []
        times, first = scorer.times(replicas), next(iter(replica.queue))
        self.due_at = min(self.due_at, now + max(times.start / 4, UPDATE_GAP))
        has_peers = replicas[-1].view is not self._own
        if has_peers and now < (known := first.payload.queued_at + 2 * UPDATE_GAP):
            self.due_at = min(self.due_at, known)  # by then the others have heard of it
            return []
        return self._better_off(replica, mine, last, replicas, times, now)

    def _better_off(
        self,
        replica: Replica,
        mine: ReplicaView,
        last: Request,
        replicas: list[ReplicaView],
        times: ServiceTimes,
        now: float,
    ) -> list[tuple[Request, Target]]:
        scorer, first, whole = self._scorer, next(iter(replica.queue)), not is_open(mine.state)
        step = times.start if whole else times.step
        self._rests_until[replica] = now + _REVIEW_GAP * step
        self._publisher.look(now)
        others = [
            candidate
            for candidate in self._balancer.within_reach(replicas, times, now)
            if candidate is not mine
        ]
        up = [candidate for candidate in others if scorer.is_up(candidate, now)]
        count = len(replica.queue) if whole else 1
        here = scorer.costs([mine], [], times, count, now, moving=count)[mine]
        weight = count * replica.spec.weight
        if whole and routing_of(first) is not UNROUTED:
            here += _STUCK * (now - first.payload.queued_at) * weight
        bar = (
            self._balancer.with_loyalty(here, mine, routing_of(last), times) - _GAIN * step * weight
        )
        hopeful = [c for c in others if c in up or count * least_cost(c, times) < bar]
        if whole and most_copies(
            replicas
        ):  # this edge's next free slot is the same for all of them
            hopeful = [c for c in hopeful if c in up or c.view is not self._own]
        costs = scorer.costs(hopeful, up, times, count, now)
        best = min(costs, key=costs.__getitem__, default=None)
        if best is None or costs[best] >= bar:
            return []
        queued = replica.queue if whole else [last]
        able = (each for each in queued if self._may_move(each, mine, best))
        return [
            (each, self._balancer.target_for(best, routing_of(each), now, sure=True))
            for each in islice(able, MOST_MOVES)
        ]

    def _may_move(self, request: Request, mine: ReplicaView, to: ReplicaView) -> bool:
        routing = routing_of(request)
        is_able = to.view is self._own or routing.may_be_referred(to.view.name)
        return is_able and _is_free_to_move(request, mine) and to.tag not in routing.avoid


def _is_free_to_move(request: Request, mine: ReplicaView) -> bool:
    return (routing := routing_of(request)) is not UNROUTED and not is_held(routing, mine)
