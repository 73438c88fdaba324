"""Of the copies that a request may go to, the one where it should: mostly, the lowest quote."""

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
"""The longest hop to a home."""
_SECOND_START = 0.1  # what a start must gain while another copy is on its way
_HORIZON = 10.0  # for how long a copy here is expected to spare its clients their hops
# While both copies are busy, a client that changes gains only what others lose.
_OWN_WAIT = 0.25  # the share of the wait at its own copy that it counts...
_LOYALTY = 0.35  # ...and the delivery times that it forgives besides


class _Start(NamedTuple):
    """A start that this edge has asked a peer for, and that no news has shown yet."""

    tag: str
    """Of the copy. It is empty if the choice was left to the service's home."""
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

    def choose(self, routing: Routing, copies: list[ReplicaView], now: float) -> Target | None:
        """This edge's own `copies` come first."""
        own, scorer = self._own, self._scorer
        if len(copies) < 2:
            return Target(copies[0].view.name, True, copies[0].number) if copies else None
        if (on_trial := _on_trial(copies)) is not None:
            return self.target_for(on_trial, routing, now, sure=False)
        if copies[0].spec.sticky and (roomy := list(filter(_is_free, copies))):
            # It will stay, so new clients are dealt round, however quiet it is now.
            dealt = self._dealt[routing.service] = self._dealt.get(routing.service, -1) + 1
            return self.target_for(roomy[dealt % len(roomy)], routing, now, sure=True)
        up = [copy for copy in copies if scorer.is_up(copy, now)]
        if copies[0].view is own and _is_free(copies[0]):
            is_only = not any(copy.state.held for copy in copies[1:])
            is_unbound = routing.may_be_many or routing.affinity in ("", copies[0].tag)
            if is_only or (copies[0].spec.pinned and is_unbound):
                return Target(self._own.name, True, copies[0].number)
        if (
            routing.intent is Intent.BACKGROUND
            and not up
            and (last := _last_to_run(copies)) is not None
        ):
            return Target(last.view.name, True, last.number)  # it knows if the tab was left behind
        times = scorer.times(copies)
        copies = self.within_reach(copies, times, now)
        up = [copy for copy in up if copy in copies]
        costs = scorer.costs(up, up, times, 1, now)
        for copy in up:
            costs[copy] = self.with_loyalty(costs[copy], copy, routing, times)
        cold = [copy for copy in copies if copy not in up]
        # A copy that has only just begun to start is quoted much as a cold one is. Late news, or
        # the hops of a burst, must not be enough to start a second.
        asked = self._asked_start(routing.service, up, now)
        is_coming = asked is not None or any(copy.state.phase is not RUNNING for copy in up)
        margin = _SECOND_START * times.start * is_coming
        spared = 0.0 if is_coming else self._spared(copies, now)
        least = min(costs.values(), default=math.inf)
        if any(least + spared > least_cost(copy, times) for copy in cold):
            for copy, cost in scorer.costs(cold, up, times, 1, now).items():
                is_second = asked is None or asked.tag != copy.tag
                costs[copy] = cost + margin * copy.spec.weight * is_second
        best = min(costs, key=costs.__getitem__)
        here = min((c for c in costs if c.view is own), key=costs.__getitem__, default=None)
        if here is not None and best.view is not own:
            if here in up:
                spared = min(spared, SPARE * times.step * here.spec.weight)
            if costs[here] - spared < costs[best]:
                return Target(self._own.name, True, here.number)
        if best not in up and routing.referrals < 2 and best.view.hop < NEAR * times.start:
            coordinator = max((c for c in copies if c.view.hop < NEAR * times.start), key=RANK)
            if coordinator.view is not own:
                self._starts.setdefault(routing.service, _Start("", now + times.start))
                return Target(coordinator.view.name, False)
        if best not in up and best.view is not own:
            self._starts[routing.service] = _Start(best.tag, now + times.start)
        return self.target_for(best, routing, now, sure=best not in up)

    def _asked_start(self, name: str, up: list[ReplicaView], now: float) -> _Start | None:
        """It is forgotten once news shows a copy on its way, or when a start would be over."""
        start = self._starts.get(name)
        if start and (now >= start.lapses_at or any(c.state.phase in COMING for c in up)):
            del self._starts[name]
            return None
        return start

    def target_for(self, copy: ReplicaView, routing: Routing, now: float, *, sure: bool) -> Target:
        if copy.view is self._own:
            return Target(self._own.name, True, copy.number)
        self._scorer.assumed.add(copy.view, copy.key, now)
        return Target(copy.view.name, sure or routing.referrals >= MOST_REFERRALS - 1, copy.number)

    def with_loyalty(
        self, cost: float, copy: ReplicaView, routing: Routing, times: ServiceTimes
    ) -> float:
        """A client's own copy has its prompt cache. One with several requests at once has none."""
        if copy.tag != routing.affinity or copy.state.phase is not RUNNING:
            return cost
        if copy.view is not self._own and routing.referrals:
            return cost  # that edge has had its say
        if copy.view is self._own and not _has_room(copy):
            serving = self._scheduler.by_name[routing.service].replicas[copy.number - 1].serving
            if any(routing_of(each).client == routing.client for each in serving):
                return cost
        loyalty = max(_LOYALTY * times.delivery, self._scorer.cold(routing.service))
        allowance = 2 * SPARE * times.step + loyalty
        return _OWN_WAIT * cost - copy.spec.weight * allowance

    def within_reach(
        self, copies: list[ReplicaView], times: ServiceTimes, now: float
    ) -> list[ReplicaView]:
        """A peer that is further off than a start here can pay only by relieving a backlog."""
        if (here := copies[0]).view is not self._own:
            return copies
        state = here.state
        backlog = queueing_time(here.spec, state, state.present, times.delivery_at(state), now)
        reach = max(times.way_back(state._replace(phase=STOPPED)), backlog / 2)
        return [copy for copy in copies if copy.view is self._own or copy.view.hop < reach]

    def _spared(self, copies: list[ReplicaView], now: float) -> float:
        """The hops that a copy here would spare the requests to come, in weighted seconds."""
        if (here := copies[0]).view is not self._own:
            return 0.0
        hop = min((copy.view.hop for copy in copies if copy.view is not self._own), default=0.0)
        return here.spec.weight * hop * max(self._recent_entries(here.service, now) - 1, 0.0)


def _has_room(copy: ReplicaView) -> bool:
    return not copy.spec.limit or copy.state.present < copy.spec.limit


def _is_free(copy: ReplicaView) -> bool:
    return copy.state.phase is RUNNING and _has_room(copy)


def _on_trial(copies: list[ReplicaView]) -> ReplicaView | None:
    """One that has failed, and is due a request to show whether it still does."""
    running = [copy for copy in copies if copy.state.phase is RUNNING]
    if all(copy.state.record.errors for copy in running):
        return None
    return next((c for c in running if c.state.record.errors and _has_room(c)), None)


def _last_to_run(copies: list[ReplicaView]) -> ReplicaView | None:
    ran = [copy for copy in copies if copy.state.start.samples]
    return max(ran, key=lambda copy: copy.state.since, default=None)
