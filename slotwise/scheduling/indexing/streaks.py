"""Is a keeper's client about to come back, and is that worth a waiter's while?

Between two requests of a streak a replica only looks idle. Evicting it costs each of its clients a
round trip: the waiter's swap time, and its own. So a client that is expected counts as present, for
as long as the chance of its return is worth what the waiters lose. A waiter breaks in only if its
stay is much shorter than what is left of the streak, which is Smith's rule.
"""

import math

from slotwise.foresight.closed_loop import ClosedLoop
from slotwise.foresight.demand import Demand
from slotwise.foresight.gaps import Gaps
from slotwise.foresight.returns import AgentState, Returns
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.indexing.tables import Tables
from slotwise.scheduling.policy import KeepUntil
from slotwise.scheduling.services import Replica, Request

_FIRST_CHANCE = 0.15  # that a gap ends within each bin, before any is seen
_CROWD = 8  # once so many requests have overlapped on this edge, one quick return may be luck
_IN_A_STREAK = 2.0  # swap times of idleness, after which the keep index speaks for it again
_TRIP = 0.75  # the share of two swap times that an eviction costs a client
_STAY = 2.0  # what a second of the waiter's stay costs each client...
_LEFT = 0.25  # ...and a second of what is left of the streak, each waiter
_KEEPERS = 3  # a power of their number: among several, some other is likely to be free first
_FADE = 2.0  # a client that comes late would have slept through part of the trip


class Streaks:
    def __init__(self, tables: Tables, demand: Demand) -> None:
        self._tables, self._demand = tables, demand
        self._usual = Gaps(_FIRST_CHANCE, 1.0)
        self._loops: dict[Replica, ClosedLoop] = {}
        self._known: dict[Replica, Returns] = {}
        self._overlaps = 0
        self._partly_seen: set[Replica] = set()
        self.closed: dict[Replica, Returns] = {}
        """The replicas whose clients now seem to wait for their answers."""

    def _swap_time(self, replica: Replica) -> float:
        return self._tables.swap_time(replica, self._demand.time_scale)

    # Learning.

    def arrived(self, replica: Replica, now: float) -> None:
        loop = self._loops.get(replica) or self._loops.setdefault(replica, ClosedLoop())
        gap, swap_time = now - loop.idle_at, self._swap_time(replica)
        loop.arrived(now, replica.present, swap_time)
        self._overlaps += replica.present > 0
        if loop.sureness and (loop.came_back_twice or self._overlaps < _CROWD):
            if (returns := self._known.get(replica)) is None:
                returns = self._known[replica] = Returns(self._usual, {})
            self.closed[replica] = returns
            if gap >= 0:
                returns.came_back(gap, swap_time)
        elif replica in self.closed:
            del self.closed[replica]

    def answered(self, request: Request, now: float) -> None:
        replica = request.replica
        if (loop := self._loops.get(replica)) is not None:
            loop.answered(now, replica.present, self._swap_time(replica))
        if replica in self.closed:
            self.closed[replica].answered(request.admitted, now, last=replica.present == 1)

    def went_elsewhere(self, replica: Replica, count: int) -> None:
        """Counts requests that another replica got.

        Requests go elsewhere while this one is busy, and here when it has just answered. Unless
        they count, independent clients would seem to wait for their answers.
        """
        self._partly_seen.add(replica)
        if (replica.placed or replica.present) and (loop := self._loops.get(replica)) is not None:
            loop.passed_by(count)
            if not loop.sureness:
                self.closed.pop(replica, None)

    # Across a restart.

    def state(self, replica: Replica) -> AgentState:
        if replica not in self._known:
            return {}
        return {"loop": self._loops[replica].evidence(), **self._known[replica].state()}

    def restore(self, replica: Replica, state: AgentState) -> None:
        """Loads a replica's saved gaps, unless as many have been seen since this boot."""
        known = self._known.get(replica)
        if sum(gaps := state.get("gaps", ())) <= (known.gaps.seen.total if known else 0.0):
            return
        self._usual.pool(gaps)
        self._loops[replica] = loop = ClosedLoop(state.get("loop", (0.0,) * 4))
        self._known[replica] = Returns(self._usual, state)
        self.closed.pop(replica, None)
        if loop.sureness:
            self.closed[replica] = self._known[replica]

    # Telling.

    def foretells(self, replica: Replica) -> bool:
        """Whether a replica's gaps say more of its demand than a decayed count does.

        Not if peers get some of its requests; nor if it sleeps, since then its clients are watched
        only for as long as a wake takes.
        """
        return replica in self.closed and not (replica.spec.sleeps or replica in self._partly_seen)

    def rate(self, replica: Replica, plain: float, now: float) -> float:
        """The rate that the gaps give. A count would take one ended streak for many clients."""
        loop = self._loops[replica]
        if now < loop.idle_at:  # it has requests, or has had none since the boot
            return plain
        own = self.closed[replica].rate(now - loop.idle_at, self._demand.time_scale)
        return float(own**loop.sureness * plain ** (1 - loop.sureness))

    def is_in_one(self, keeper: Replica, now: float) -> bool:
        if keeper not in self.closed:
            return False
        idle = now - self._loops[keeper].idle_at
        return keeper.present > 0 or 0 <= idle < _IN_A_STREAK * self._swap_time(keeper)

    def brevity(self, waiter: Replica) -> float:
        """The factor on a waiter's priority, which is lower if it will stay for a long streak."""
        costs = self._tables.way_back(waiter)
        way_back = costs.start_time + waiter.service.stop_cost.cold
        return (costs.start_time + costs.delivery_time) / (way_back + self._stay(waiter))

    def _stay(self, waiter: Replica, rival_age: float = 0.0) -> float:
        """How long a waiter would want the slot. With no streak seen, as long as its rival's."""
        stay = 0.0 if waiter.spec.pauses else self._tables.costs[waiter].drain_time(waiter.present)
        if (returns := self.closed.get(waiter)) is None:
            return stay
        return max(stay, returns.left(), rival_age / (1 + returns.streaks.total) ** 2)

    def keep_until(self, keeper: Replica, waiter: Replica, rivals: int, now: float) -> KeepUntil:
        """How long to keep one that `is_in_one`, if `rivals` keepers could make the room."""
        returns, loop, tables = self.closed[keeper], self._loops[keeper], self._tables
        swap_time = self._swap_time(keeper)
        their_start, waiting = tables.wait_of(waiter)
        count = max(keeper.present + loop.expected(now, swap_time), 1)
        clients = count * tables.holding_cost(keeper)
        stay = self._stay(waiter, returns.age)
        relief = (_LEFT * waiting * returns.left() - _STAY * clients * stay) / rivals**_KEEPERS
        trip = _TRIP * clients * (swap_time + their_start)
        if (gain := trip - max(relief, 0.0)) <= 0:
            return KeepUntil(now, Cause.BREAK_IN)
        if keeper.present:
            return KeepUntil(math.inf, Cause.IN_A_STREAK)

        def until(gain: float) -> float:
            given = returns.covariates.risk, _FADE * clients, their_start + stay
            idle = now - loop.idle_at
            return loop.idle_at + returns.gaps.worth_waiting(idle, gain, waiting, *given)

        if (end := until(gain)) > now:
            return KeepUntil(end, Cause.IN_A_STREAK)
        breaks_in = gain < trip and until(trip) > now
        return KeepUntil(now, Cause.BREAK_IN if breaks_in else Cause.NOT_BACK)
