"""The Whittle index rule, from the table that the agent holds.

For services that pause, this is the paper's rule: place the highest W(s). A service that must drain
and start has two indices, looked up by its forecast demand, and a waiter gets a slot when its start
index is above a keeper's keep index. The parts are in `indexing`; this tells them of each event,
and puts their answers together. docs/explanation/algorithms.md gives the reasons.
"""

import math
from collections.abc import Iterable, Sequence

from slotwise.foresight.forecast import Forecast
from slotwise.foresight.returns import AgentState
from slotwise.index.table import IndexTable, look_up
from slotwise.model import EdgeSpec
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.indexing.balances import Balances, Kind
from slotwise.scheduling.indexing.delays import Delays
from slotwise.scheduling.indexing.indices import Indices
from slotwise.scheduling.indexing.lru_check import LruCheck
from slotwise.scheduling.indexing.prewarming import Prewarming
from slotwise.scheduling.indexing.retries import Retries
from slotwise.scheduling.indexing.streaks import Streaks
from slotwise.scheduling.indexing.tables import Tables
from slotwise.scheduling.indexing.trials import Trials
from slotwise.scheduling.indexing.victims import Victims
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.overrides import Overrides
from slotwise.scheduling.phases import ASLEEP, WAKING
from slotwise.scheduling.policy import Challenge, KeepUntil, Policy, Prewarm, Rank, first_that_free
from slotwise.scheduling.services import Replica, Request, Service

_FRESH = 0.65  # a start index is scaled by this times (1 + lateness)
_UNAWAITED_MARGIN = 1.5  # for a start that no request is waiting for


class IndexPolicy(Policy):
    def __init__(self) -> None:
        super().__init__()
        self._tables = tables = Tables()
        self.rows = tables.rows
        self.forecast = forecast = Forecast(0.0)
        self._retries = Retries(tables)
        self._streaks = Streaks(tables, forecast.plain)
        self._indices = Indices(tables, forecast, self._streaks)
        self._victims = Victims(tables, self._indices, forecast.plain)
        self._balances = Balances()
        self._client = self._balances.client
        self._trials = trials = Trials(tables, forecast, self._balances)
        self._delays = Delays(tables, self._balances)
        self._check = LruCheck(trials, self._delays)
        self._prewarming = Prewarming(forecast, self._indices, self._streaks, trials)

    # Specs and tables.

    def configure(self, edge: EdgeSpec, services: Sequence[Service], now: float) -> None:
        if not self._tables.services:
            self.forecast.plain.begin(now)
        self._tables.configure(edge, services)
        for replica in self.rows:  # one that pauses has no start to throw away
            self._retries.trying.pop(replica, None)
        self._rescale(now)

    def install(self, table: IndexTable, now: float) -> Iterable[Replica]:
        tables = self._tables
        changed = tables.install(table)
        if table.swaps is not None:
            self._rescale(now)
        for position, row in table.periods.items():
            if (replica := tables.services[position].first) in tables.costs:
                lead = tables.way_back_if_evicted(replica).start_time
                self.forecast.restore(position, row, now, lead)
                self.prewarm_at = now
        for position, state in table.agent_states.items():
            service = tables.services[position]
            self._streaks.restore(service.first, state)
            self._retries.restore(service.first, state)
            if "stop_cost" in state and not service.spec.pauses:
                service.stop_cost.restore(state["stop_cost"])
            if "trust" in state:
                self._balances.restore(state["trust"])
        return changed

    def _rescale(self, now: float) -> None:
        if (time_scale := self._tables.time_scale()) is not None:
            self.forecast.plain.rescale(time_scale, now)

    def periods(self, now: float, *, everything: bool) -> dict[int, list[float]]:
        return self.forecast.periods(now, everything=everything)

    def agent_states(self, services: Iterable[Service]) -> dict[int, AgentState]:
        """The balances are the whole edge's. They go with each service, and the latest wins."""
        balances, states = self._balances.row(), dict[int, AgentState]()
        for each in services:
            state = {**self._streaks.state(each.first), **self._retries.state(each.first)}
            if stop_cost := each.stop_cost.row():
                state["stop_cost"] = stop_cost
            if state:
                states[each.id] = state | ({"trust": balances} if balances else {})
        return states

    # Events.

    def arrived(self, replica: Replica, now: float, alone: bool) -> None:
        if self._tables.costs:
            self._client.arrived(alone)
            if replica in self._trials.watched:
                self._trials.asked(replica, now)
            if replica in self._delays.watched:
                self._delays.asked(replica, now)
            self._forecast_with(replica, 1, now)
            self._streaks.arrived(replica, now)
            if len(replica.service.replicas) > 1:
                self._passed_by(replica.service, 1, but=replica)
            if replica in self._retries.trying:
                self._retries.arrived(replica, now)

    def reweighed(self, replica: Replica) -> None:
        self._tables.weigh(replica)

    def answered(self, request: Request, now: float) -> None:
        if self._tables.costs:
            replica = request.replica
            self._streaks.answered(request, now)
            if request.owed:
                self._trials.answered(request)
            self._retries.trying.pop(replica, None)
            if replica.present == 1 and replica in self._streaks.closed:
                self._indices.invalidate(replica)

    def gave_up(self, request: Request, now: float) -> None:
        if request.replica in self._tables.costs:
            self._retries.gave_up(request, now)

    def noticed(self, service: Service, count: int, now: float) -> None:
        if service.first in self._trials.watched:
            self._trials.asked(service.first, now)
        self._passed_by(service, count)
        self._forecast_with(service.first, count, now)

    def _passed_by(self, service: Service, count: int, but: Replica | None = None) -> None:
        for replica in service.replicas:
            if replica is not but:
                self._streaks.went_elsewhere(replica, count)

    def _forecast_with(self, replica: Replica, count: int, now: float) -> None:
        self._indices.noticed(replica, count, now)
        self.prewarm_at = min(self.prewarm_at, self.forecast.next_due)

    def heard_of_peers(self, service: Service, *, has_copy: bool, leads: bool) -> None:
        self._prewarming.heard_of_peers(service, has_copy=has_copy, leads=leads)

    def placed(self, replica: Replica, now: float) -> None:
        self._prewarming.placed(replica)
        self._delays.placed(replica, now)
        self._indices.invalidate(replica)
        self.prewarm_at = now

    def evicted(self, replica: Replica) -> None:
        self.prewarm_at = -math.inf
        self._tables.evicted(replica)
        self._indices.invalidate(replica)
        if replica in self._trials.watched:
            self._trials.evicted(replica)
        if replica not in self.rows:
            self._prewarming.evicted(replica)

    def fell_idle(self, replica: Replica, now: float) -> None:
        if self._prewarming.wants_idle or self.forecast.is_spent(replica.service.id):
            self.prewarm_at = now

    # Decisions.

    def rank(self, replica: Replica, now: float) -> Rank:
        if (row := self.rows.get(replica)) is not None:
            index = look_up(row, replica.present or replica.misses)
            return index / replica.size, index, math.inf
        costs = self._indices.of_waiter(replica, now)
        if replica.present:
            waited = now - self._retries.waiting_since(replica)
            late = self._indices.lateness(replica, waited)
            index = costs.start(replica.present) * _FRESH * (1 + late)
        else:
            index = costs.idle_index / _UNAWAITED_MARGIN
        brevity = self._streaks.brevity(replica) if replica in self._streaks.closed else 1.0
        return index / replica.size * brevity, index, costs.stale_at

    def victims(self, challenge: Challenge, keepers: list[Replica]) -> dict[Replica, float]:
        waiter, now = challenge.waiter, challenge.now
        lone = waiter.present and not waiter.spec.pauses and self._client.is_alone
        bar = math.inf if challenge.forced or lone else challenge.index
        expecting = bar < math.inf and (self._streaks.closed or self._retries.trying)
        self.keeps = keeps = self._keeps(waiter, keepers, now) if expecting else {}
        indices = self._indices.keep_all(
            [s for s in keepers if s not in keeps] if keeps else keepers, now
        )
        for keeper, keep in keeps.items():
            if keep.until <= now:
                self._indices.keep(keeper, now)  # for its forecast
                indices[keeper] = 0.0
        chosen = self._victims.choose(challenge, bar, indices)
        if waiter.spec.pauses or not waiter.present:
            return chosen
        if self._retries.trying:  # a client that would fail matters more than any wait
            keepers = [s for s in keepers if s in indices or keeps[s].cause is not Cause.RETRY]
        overruling = self._check.overrule(challenge, chosen, keepers, indices, keeps)
        if overruling is None:
            return chosen
        victims, cause = overruling
        self.keeps = dict.fromkeys(victims, KeepUntil(now, cause))
        return {each: self._indices.keep(each, now) for each in victims}

    def _keeps(
        self, waiter: Replica, keepers: list[Replica], now: float
    ) -> dict[Replica, KeepUntil]:
        keeps, pauses = {}, waiter.spec.pauses
        for each in keepers:
            if each in self._retries.trying and (
                keep := self._retries.keep_until(each, waiter, now)
            ):
                keeps[each] = keep
            elif self._streaks.is_in_one(each, now) and not (pauses and each.spec.pauses):
                if waiter in self._retries.trying:  # it would fail, and not merely wait
                    keeps[each] = KeepUntil(now, Cause.TIMING_OUT)
                else:
                    keeps[each] = self._streaks.keep_until(each, waiter, len(keepers), now)
        return keeps

    def waiting_since(self, waiter: Replica) -> float:
        return self._retries.waiting_since(waiter)

    def may_yield(self, keeper: Replica, bar: float, now: float) -> bool:
        if self._client.is_alone or keeper in self._streaks.closed:
            return True
        return self._indices.keep(keeper, now) < bar

    def review_at(self, waiter: Replica, now: float) -> float:
        if not self._tables.costs:
            return math.inf
        waited = now - (waiter.waiting_since() if waiter.present else waiter.last_miss)
        return now + max(self.usual_start_time() / 4, waited / 8)

    def sleepers_to_stop(self, sleepers: list[Replica], excess: int, now: float) -> list[Replica]:
        worth = {each: self._indices.sleep_worth(each, now) for each in sleepers}
        is_trusted = self._balances.allows(
            Kind.CLEAR_VICTIM
        )  # the same forecasts rank the sleepers
        order = worth if is_trusted else {each: each.last_end for each in sleepers}
        chosen = first_that_free(sorted(worth, key=lambda s: (s.present > 0, order[s])), excess)
        self._tables.sleep.crowded_out(max(worth[each] for each in chosen))
        return chosen

    def prewarm(self, ledger: Ledger, overrides: Overrides, now: float) -> Prewarm | None:
        services = self._tables.services
        prewarm, self.prewarm_at = self._prewarming.choose(services, ledger, overrides, now)
        return prewarm

    # What peers and pages are told.

    def start_time(self, replica: Replica) -> float:
        if replica.phase is ASLEEP or replica.phase is WAKING:
            return self._tables.sleep.warm[replica].start_time
        costs = self._tables.costs.get(replica)
        return replica.mean_start_time if replica.starts or costs is None else costs.start_time

    def usual_start_time(self) -> float:
        return self.forecast.plain.time_scale

    def rate(self, replica: Replica, now: float) -> float:
        return self._indices.rate(replica, now)

    def loss(self, replica: Replica, when: float) -> float:
        is_alone = self._client.has_long_been_alone
        if is_alone and not (replica.spec.pauses or self._balances.allows(Kind.CLEAR_VICTIM)):
            return super().loss(replica, when)  # by recency, as under LRU
        return self._victims.loss(replica, when)
