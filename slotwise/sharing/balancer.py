"""Chooses among the replicas that a request may go to: mostly, the one that costs least."""

import math
from typing import Final, NamedTuple

from slotwise.scheduling.phases import COMING, RUNNING, STOPPED
from slotwise.scheduling.scheduler import Scheduler
from slotwise.sharing.cluster import ReplicaView
from slotwise.sharing.costs import ServiceTimes, queueing_time
from slotwise.sharing.routing import MOST_REFERRALS, Intent, Routing, Target, routing_of
from slotwise.sharing.scorer import RANK, SPARE, Scorer, least_cost
from slotwise.sharing.updates import EdgeView

# One setting for all traffic. The first three are in the service's start times.
NEAR: Final = 0.1
"""The longest hop at which a peer counts as near, and so can coordinate a start."""
_SECOND_START = 0.1  # what a start must gain while another replica is on its way
_HORIZON = 10.0  # for how long a replica here is expected to spare its clients their hops
# While both replicas are busy, a client that changes gains only what others lose.
_OWN_WAIT = 0.25  # the share of the wait at its own replica that it counts...
_LOYALTY = 0.35  # ...and the delivery times that it forgives besides


class _Start(NamedTuple):
    """A start that this edge has asked a peer for, and that no update has shown yet."""

    tag: str
    """Of the replica. It is empty if the choice was left to the service's coordinator."""
    lapses_at: float


class Balancer:
    def __init__(self, scheduler: Scheduler, own: EdgeView, scorer: Scorer) -> None:
        self._scheduler, self._own, self._scorer = scheduler, own, scorer
        self._entries: dict[str, tuple[float, float, float]] = {}  # when, how many, and the decay
        self._dealt: dict[str, int] = {}
        self._starts: dict[str, _Start] = {}

    def enter(self, name: str, now: float) -> None:
        """A client has sent a request here."""
        if (service := self._scheduler.by_name.get(name)) is not None:
            horizon = _HORIZON * self._scheduler.policy.start_time(service.first)
            self._entries[name] = now, self._recent_entries(name, now) + 1, horizon

    def _recent_entries(self, name: str, now: float) -> float:
        at, count, horizon = self._entries.get(name, (now, 0.0, 0.0))
        return count * math.exp((at - now) / horizon) if horizon else 0.0

    def choose(self, routing: Routing, replicas: list[ReplicaView], now: float) -> Target | None:
        """This edge's own `replicas` come first."""
        own, scorer = self._own, self._scorer
        if len(replicas) < 2:
            return Target(replicas[0].view.name, True, replicas[0].number) if replicas else None
        if (probed := _due_a_probe(replicas)) is not None:
            return self.target_for(probed, routing, now, sure=False)
        if replicas[0].spec.sticky and (roomy := list(filter(_is_free, replicas))):
            # It will stay, so new clients are dealt round, however quiet it is now.
            dealt = self._dealt[routing.service] = self._dealt.get(routing.service, -1) + 1
            return self.target_for(roomy[dealt % len(roomy)], routing, now, sure=True)
        up = [replica for replica in replicas if scorer.is_up(replica, now)]
        if replicas[0].view is own and _is_free(replicas[0]):
            is_only = not any(replica.state.held for replica in replicas[1:])
            is_unbound = routing.may_be_many or routing.affinity in ("", replicas[0].tag)
            if is_only or (replicas[0].spec.pinned and is_unbound):
                return Target(self._own.name, True, replicas[0].number)
        if (
            routing.intent is Intent.BACKGROUND
            and not up
            and (last := _last_to_run(replicas)) is not None
        ):
            return Target(last.view.name, True, last.number)  # it knows if the tab was left behind
        times = scorer.times(replicas)
        replicas = self.within_reach(replicas, times, now)
        up = [replica for replica in up if replica in replicas]
        costs = scorer.costs(up, up, times, 1, now)
        for replica in up:
            costs[replica] = self.with_loyalty(costs[replica], replica, routing, times)
        cold = [replica for replica in replicas if replica not in up]
        # A replica that has only just begun to start costs much as a cold one does. A late update,
        # or the hops of a burst, must not be enough to start a second.
        asked = self._asked_start(routing.service, up, now)
        is_coming = asked is not None or any(replica.state.phase is not RUNNING for replica in up)
        margin = _SECOND_START * times.start * is_coming
        spared = 0.0 if is_coming else self._spared(replicas, now)
        least = min(costs.values(), default=math.inf)
        if any(least + spared > least_cost(replica, times) for replica in cold):
            for replica, cost in scorer.costs(cold, up, times, 1, now).items():
                is_second = asked is None or asked.tag != replica.tag
                costs[replica] = cost + margin * replica.spec.weight * is_second
        best = min(costs, key=costs.__getitem__)
        here = min((c for c in costs if c.view is own), key=costs.__getitem__, default=None)
        if here is not None and best.view is not own:
            if here in up:
                spared = min(spared, SPARE * times.step * here.spec.weight)
            if costs[here] - spared < costs[best]:
                return Target(self._own.name, True, here.number)
        if best not in up and routing.referrals < 2 and best.view.hop < NEAR * times.start:
            coordinator = max((c for c in replicas if c.view.hop < NEAR * times.start), key=RANK)
            if coordinator.view is not own:
                self._starts.setdefault(routing.service, _Start("", now + times.start))
                return Target(coordinator.view.name, False)
        if best not in up and best.view is not own:
            self._starts[routing.service] = _Start(best.tag, now + times.start)
        return self.target_for(best, routing, now, sure=best not in up)

    def _asked_start(self, name: str, up: list[ReplicaView], now: float) -> _Start | None:
        """It is forgotten once an update shows a replica starting, or a start would be over."""
        start = self._starts.get(name)
        if start and (now >= start.lapses_at or any(c.state.phase in COMING for c in up)):
            del self._starts[name]
            return None
        return start

    def target_for(
        self, replica: ReplicaView, routing: Routing, now: float, *, sure: bool
    ) -> Target:
        if replica.view is self._own:
            return Target(self._own.name, True, replica.number)
        self._scorer.assumed.add(replica.view, replica.key, now)
        return Target(
            replica.view.name, sure or routing.referrals >= MOST_REFERRALS - 1, replica.number
        )

    def with_loyalty(
        self, cost: float, replica: ReplicaView, routing: Routing, times: ServiceTimes
    ) -> float:
        """Favours the replica with the client's prompt cache, unless it sends several at once."""
        if replica.tag != routing.affinity or replica.state.phase is not RUNNING:
            return cost
        if replica.view is not self._own and routing.referrals:
            return cost  # that edge has had its say
        if replica.view is self._own and not _has_room(replica):
            serving = self._scheduler.by_name[routing.service].replicas[replica.number - 1].serving
            if any(routing_of(each).client == routing.client for each in serving):
                return cost
        loyalty = max(_LOYALTY * times.delivery, self._scorer.cold(routing.service))
        allowance = 2 * SPARE * times.step + loyalty
        return _OWN_WAIT * cost - replica.spec.weight * allowance

    def within_reach(
        self, replicas: list[ReplicaView], times: ServiceTimes, now: float
    ) -> list[ReplicaView]:
        """A peer that is further off than a start here can pay only by relieving a backlog."""
        if (here := replicas[0]).view is not self._own:
            return replicas
        state = here.state
        backlog = queueing_time(here.spec, state, state.present, times.delivery_at(state), now)
        reach = max(times.way_back(state._replace(phase=STOPPED)), backlog / 2)
        return [
            replica for replica in replicas if replica.view is self._own or replica.view.hop < reach
        ]

    def _spared(self, replicas: list[ReplicaView], now: float) -> float:
        """The hops that a replica here would spare the requests to come, in weighted seconds."""
        if (here := replicas[0]).view is not self._own:
            return 0.0
        hop = min(
            (replica.view.hop for replica in replicas if replica.view is not self._own), default=0.0
        )
        return here.spec.weight * hop * max(self._recent_entries(here.service, now) - 1, 0.0)


def _has_room(replica: ReplicaView) -> bool:
    return not replica.spec.limit or replica.state.present < replica.spec.limit


def _is_free(replica: ReplicaView) -> bool:
    return replica.state.phase is RUNNING and _has_room(replica)


def _due_a_probe(replicas: list[ReplicaView]) -> ReplicaView | None:
    """One that has failed, and is due a request to show whether it still does."""
    running = [replica for replica in replicas if replica.state.phase is RUNNING]
    if all(replica.state.record.errors for replica in running):
        return None
    return next((c for c in running if c.state.record.errors and _has_room(c)), None)


def _last_to_run(replicas: list[ReplicaView]) -> ReplicaView | None:
    ran = [replica for replica in replicas if replica.state.start.samples]
    return max(ran, key=lambda replica: replica.state.since, default=None)
