"""Of several services that would each do for a request, the one that will answer soonest.

A service costs what its cheapest replica does, here or at a peer: the request's own wait, and the
waiting that making room for it would cause others.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from slotwise.sharing.affinity import Affinity
from slotwise.sharing.eligible import Eligible
from slotwise.sharing.routing import Routing
from slotwise.sharing.scorer import Scorer

_EQUAL = 0.1  # costs that differ by less than this share of an answer's whole time
_LOYALTY = 1.0  # delivery times: the least that it costs to read a conversation anew
_SESSION_SECONDS = 600.0


class _Cost(NamedTuple):
    seconds: float
    delivery: float
    """The service's usual delivery time."""
    is_up: bool
    loyalty: float
    """How much more its last client will pay to stay. One that was evicted has no cache to keep."""


class Choices:
    def __init__(self, eligible: Eligible, scorer: Scorer) -> None:
        self._eligible, self._scorer = eligible, scorer
        self._last_used = Affinity()

    def pick(self, services: Sequence[str], client: str, now: float) -> str:
        """A `client` that is known keeps the one that it last used, while that costs little."""
        costs = {name: self._cost(name, now) for name in services}
        least = min(each.seconds for each in costs.values())
        last = self._last_used.clients.get(client)
        chosen = last.tag if last and now < last.at + _SESSION_SECONDS else ""
        if chosen not in costs or costs[chosen].seconds > least + costs[chosen].loyalty:
            equals = (
                name
                for name, each in costs.items()
                if each.seconds <= least + _EQUAL * (abs(least) + each.delivery)
            )
            chosen = max(equals, key=lambda name: costs[name].is_up)
        if client:
            self._last_used.set(client, chosen, now)
        return chosen

    def _cost(self, name: str, now: float) -> _Cost:
        scorer, listed = self._scorer, self._eligible.as_of_now(Routing(name), now)
        if not (replicas := [replica for replica in listed if now >= replica.state.refuses_until]):
            return _Cost(math.inf, 0.0, False, 0.0)
        times, up = (
            scorer.times(replicas),
            [replica for replica in replicas if scorer.is_up(replica, now)],
        )
        costs = scorer.costs(replicas, up, times, 1, now).items()
        seconds = min(cost / (replica.spec.weight or 1.0) for replica, cost in costs)
        loyalty = max(_LOYALTY * times.delivery, scorer.cold(name)) if up else 0.0
        return _Cost(seconds, times.delivery, bool(up), loyalty)
