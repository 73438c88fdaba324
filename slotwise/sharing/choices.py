"""Of several services that would each do for a request, the one that will answer soonest.

Each is quoted as its best copy is, here or at a peer. So a quote has the request's own wait, and
what making room would cost others.
"""

import math
from collections.abc import Mapping, Sequence

from slotwise.sharing.affinity import Affinity
from slotwise.sharing.cluster import ReplicaView
from slotwise.sharing.eligible import Eligible
from slotwise.sharing.routing import Routing
from slotwise.sharing.scorer import Scorer

_EQUAL = 0.1  # quotes that differ by less than this share of an answer's whole time
_LOYALTY = 1.0  # delivery times: the least that it costs to read a conversation anew
_SESSION_SECONDS = 600.0


def is_known_down(copy: ReplicaView) -> bool:
    """Whether it is only an address, here or at a peer, and has not answered since it failed."""
    return copy.state.failures > 0 and copy.spec.allocs == ((),)


class Choices:
    def __init__(self, eligible: Eligible, scorer: Scorer) -> None:
        self._eligible, self._scorer = eligible, scorer
        self._last_used = Affinity()

    def pick(self, services: Sequence[str], client: str, now: float) -> str:
        """A `client` that is known keeps the one that it last used, while that costs little."""
        costs = {name: self._cost(name, now) for name in services}
        least = min(wait for wait, _ in costs.values())
        last = self._last_used.clients.get(client)
        chosen = last.tag if last and now < last.at + _SESSION_SECONDS else ""
        if chosen not in costs or costs[chosen][0] > least + self._loyalty(chosen, costs):
            chosen = next(
                name
                for name, (wait, delivery) in costs.items()
                if wait <= least + _EQUAL * (abs(least) + delivery)
            )
        if client:
            self._last_used.set(client, chosen, now)
        return chosen

    def _loyalty(self, name: str, costs: Mapping[str, tuple[float, float]]) -> float:
        return max(_LOYALTY * costs[name][1], self._scorer.cold(name))

    def _cost(self, name: str, now: float) -> tuple[float, float]:
        """In seconds, and its usual delivery time."""
        scorer, listed = self._scorer, self._eligible.as_of_now(Routing(name), now)
        if not (copies := [copy for copy in listed if now >= copy.state.refuses_until]):
            return math.inf, 0.0
        times, up = scorer.times(copies), [copy for copy in copies if scorer.is_up(copy, now)]
        costs = scorer.costs(copies, up, times, 1, now).items()
        return min(cost / (copy.spec.weight or 1.0) for copy, cost in costs), times.delivery
