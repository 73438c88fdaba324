"""Where a request should wait: at one of this edge's replicas of its service, or at a peer's.

It goes where the cost is lowest. Peers' updates are always a little old, and three rules allow
for that.

- One edge, the service's coordinator, says where a new replica goes. It remembers what it said
  until an update shows it, so a burst of misses makes one start.
- The edge that is asked knows its own state best. If that has changed, it refers the request on.
- A queued request moves when it would get a lease sooner elsewhere, so a herd breaks up again.
  After MOST_REFERRALS it stays at its edge.

A request that is bound to one edge chooses only among that edge's replicas.
"""

import math
from collections.abc import Callable, Iterable
from itertools import islice

from slotwise.scheduling.actions import Action
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.phases import RUNNING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Request, Service
from slotwise.sharing.balancer import NEAR, Balancer
from slotwise.sharing.choices import Choices
from slotwise.sharing.cluster import ClusterView, ReplicaView, rank_of
from slotwise.sharing.eligible import Eligible
from slotwise.sharing.publisher import Publisher
from slotwise.sharing.quota import Quota
from slotwise.sharing.rebalancer import MOST_MOVES, Rebalancer
from slotwise.sharing.routing import Routing, Target
from slotwise.sharing.scorer import Scorer
from slotwise.sharing.updates import UNUSED, EdgeView, Update, split_key

_MOST_NOTED = 500  # services at a time. The rest of a long listing follows at the next review


class Router:
    def __init__(self, name: str, scheduler: Scheduler, absence: float) -> None:
        self.name, self._scheduler = name, scheduler
        self.publisher = publisher = Publisher(name, scheduler)
        self.cluster = cluster = ClusterView(publisher.view, absence)
        self._own, self.views = publisher.view, cluster.views
        self.outliers, self.affinity = publisher.outliers, publisher.affinity
        self._scorer = Scorer(scheduler, publisher)
        self._quota = Quota(scheduler, publisher, cluster, self._scorer)
        self._eligible = Eligible(scheduler, publisher, cluster, self._scorer, self._quota)
        self._balancer = Balancer(scheduler, self._own, self._scorer)
        self._rebalancer = Rebalancer(
            scheduler, publisher, cluster, self._scorer, self._eligible, self._balancer
        )
        self.choices = Choices(self._eligible, self._scorer)
        self._unnoted: set[str] = set()
        self.review_at = math.inf
        """Call `review` at this time and after any event; if it is finite, after updates too."""

    # What it knows.

    def apply(self, peer: str, hop: float, update: Update, now: float) -> EdgeView:
        """This may change the scheduler's `wake_at`."""
        assumed, scheduler, old = self._scorer.assumed, self._scheduler, self.views.get(peer)
        waited = {key for key, state in old.held.items() if state.wanted} if old else set()
        changed = [*update.states]
        if update.specs is not None:
            specs, ran = (old.specs, old.held) if old else ({}, {})
            changed += (*ran, *(key for key, _ in update.specs.items() ^ specs.items()))
        if old is not None and old.closed != update.closed:
            changed += old.specs
        known = old.states if old else {}
        asked = {key: new.asks - known.get(key, UNUSED).asks for key, new in update.states.items()}
        view = self.cluster.apply(peer, update, now)
        view.hop = hop
        self.affinity.apply(update.clients)
        for key in update.states:
            assumed.heard(view, key, now)
            if key in waited and key not in view.held:
                assumed.add(view, key, now)  # it may have moved, and that edge knows where
        self._take_note(changed, now)
        if self.outliers.suspects:
            self.review_at = min(self.review_at, now)
        for key, count in asked.items() if update.specs is None and self._own.serves(view) else ():
            could_come_here = count > 0 and not update.states[key].bound
            service = scheduler.by_name.get(split_key(key)[0]) if could_come_here else None
            is_shared = service is not None and service.spec.shared and key in view.specs
            if service and is_shared and hop < NEAR * scheduler.policy.start_time(service.first):
                scheduler.notice(service, count, now)
        return view

    def lose(self, peer: str, now: float) -> None:
        if (view := self.cluster.lose(peer, now)) is not None:
            self._scorer.assumed.forget(view)
            self._take_note(view.specs, now)

    def bury(self, peer: str, now: float) -> None:
        """A peer that was lost is known to run nothing."""
        self._take_note(self.cluster.bury(peer), now)

    def cordon(self, cordoned: bool, now: float) -> None:
        self._scheduler.overrides.cordoned = cordoned
        self.publisher.follow_specs(now)

    def guard(self, guarded: bool, now: float) -> None:
        """Says whether this edge has API keys, on which it depends who serves whom."""
        if guarded != self._own.guarded:
            self.cluster.guard(guarded)
            self.publisher.republish()
            self._take_note(self._scheduler.by_name, now)

    def _take_note(self, keys: Iterable[str], now: float) -> None:
        """So that of the edges nearby only one starts a service ahead, and only if none has it."""
        policy = self._scheduler.policy
        self._unnoted.update(split_key(key)[0] for key in keys)
        for name in list(islice(self._unnoted, _MOST_NOTED)):
            self._unnoted.remove(name)
            if (service := self._scheduler.by_name.get(name)) is not None:
                reach, rank = NEAR * policy.start_time(service.first), rank_of(name, self.name)
                others = [] if name in self.publisher.bound else self.at_peers(name)
                near = [replica for replica in others if replica.view.hop < reach]
                policy.heard_of_peers(
                    service,
                    has_copy=any(replica.state.held for replica in near),
                    leads=any(replica.rank > rank for replica in near),
                )
                if service.spec.max_copies:
                    self.publisher.changed.add(name)
                    self.review_at = min(self.review_at, now)
        if self._unnoted:
            self.review_at = min(self.review_at, now)

    def at_peers(self, service: str) -> list[ReplicaView]:
        """Its replicas at the peers that take this edge's requests for it."""
        replicas = self.cluster.of(service)
        return [
            replica
            for replica in replicas
            if replica.view is not self._own and not replica.is_closed
        ]

    def held_at_peers(self, service: str) -> list[ReplicaView]:
        """The peers' replicas that are placed, or wait to be."""
        return [replica for replica in self.at_peers(service) if replica.state.held]

    def expected_back(self, routing: Routing, now: float) -> list[str]:
        """The edges that could serve it, have left and may yet return. Those that held it lead."""
        cluster, service = self.cluster, routing.service
        closed = [replica for replica in cluster.of(service) if replica.is_closed]
        away = sorted((*closed, *cluster.absent(service, now)), key=lambda c: not c.state.held)
        edges = [replica.view.name for replica in away if now < cluster.due_back(replica.view)]
        return list(filter(routing.may_go_to, edges))

    def listed(self, service: str, now: float) -> list[ReplicaView]:
        """Also at the peers that are expected back."""
        self.publisher.follow_specs(now)
        return [*self.cluster.of(service), *self.cluster.absent(service, now)]

    # Where a request goes.

    def enter(self, name: str, now: float, *, is_bound: bool = False) -> None:
        """A client has sent a request here. Call it once, before `route`."""
        if is_bound != (name in self.publisher.bound):
            self.publisher.bound ^= {name}
            self._take_note([name], now)
        if not is_bound:
            self._balancer.enter(name, now)

    def eligible(self, routing: Routing, now: float) -> list[ReplicaView]:
        return self._eligible.as_of_now(routing, now)

    def route(self, routing: Routing, now: float, *, settled: bool = False) -> Target | None:
        """For a request that has come, from a client or a peer. None if no replica can take it.

        One that is `settled` stays at this edge, unless no replica here is eligible.
        """
        if self._is_plainly_ours(routing, now, settled=settled):
            return Target(self.name, True)
        replicas = self.eligible(routing, now)
        own = [replica for replica in replicas if replica.view is self._own]
        return self._balancer.choose(routing, own if settled and own else replicas, now)

    def _is_plainly_ours(self, routing: Routing, now: float, *, settled: bool) -> bool:
        """Most requests need no costs: our one replica is healthy, and has room or was chosen."""
        self.publisher.follow_specs(now)
        spec = self._own.specs.get(name := routing.service)
        if spec is None or spec.max_copies or routing.avoid:
            return False
        if routing.bound_to:
            return routing.bound_to == self.name
        if spec.sticky or not spec.shared or self._own.closed:
            return False
        replica = self._scheduler.by_name[name].first
        if not self.outliers.is_clean(replica) or self.cluster.absent(name, now):
            return False
        has_room = replica.phase is RUNNING and replica.present < replica.limit
        return settled or (has_room and not self.held_at_peers(name))

    def running(self, routing: Routing, now: float) -> Target | None:
        """For a request that starts nothing."""
        running = [
            replica for replica in self.eligible(routing, now) if replica.state.phase is RUNNING
        ]
        best = min(running, key=lambda c: (c.tag != routing.affinity, c.view.hop), default=None)
        return None if best is None else Target(best.view.name, True, best.number)

    def wait_at(self, edge: str, service: str, now: float) -> float:
        """A guess at how long a request that is queued there has left."""
        replicas = self.cluster.of(service)
        there = [replica for replica in replicas if replica.view.name == edge]
        costs = self._scorer.costs(there, there, self._scorer.times(replicas), 1, now)
        return min((cost / (c.spec.weight or 1.0) for c, cost in costs.items()), default=0.0)

    # What follows from events and updates.

    def review(
        self,
        now: float,
        carry_out: Callable[[list[Action]], None],
        move: Callable[[Request, Target], None],
    ) -> None:
        """Call it before an update. `move` takes a queued request to where it will do better."""
        outliers, moved = self.outliers, 0
        self._take_note((), now)
        if actions := self._tend(now):
            carry_out(actions)
        for request, target in islice(self._rebalancer.moves(now), MOST_MOVES):
            move(request, target)
            moved += 1
        if moved and (actions := self._tend(now)):  # a permit must not outlast its bid
            carry_out(actions)
        ends = [end for end in map(outliers.ejected_until, outliers.suspects) if end > now]
        due_at = min([self._rebalancer.due_at, self._quota.due_at, *ends])
        self.review_at = (
            now if outliers.verdicts or self._unnoted or moved == MOST_MOVES else due_at
        )

    def _tend(self, now: float) -> list[Action]:
        """Starts and stops replicas as their quota says, and reports those that are ejected."""
        publisher, outliers = self.publisher, self.outliers
        publisher.look(now)
        for service in dict.fromkeys(each.service for each in sorted(outliers.suspects)):
            self._eligible.look_at(service, now)
        changed, publisher.changed = publisher.changed, set()
        verdicts, outliers.verdicts = outliers.verdicts, []
        return verdicts + self._quota.tend(changed, now)

    def reset(self, services: Iterable[Service], why: Cause) -> None:
        for replica in (replica for service in services for replica in service.replicas):
            self.outliers.reset(replica, why)
