"""Of several services that would each do for a request, the one that will answer soonest.

Each is quoted as its best copy is, here or at a peer. So a quote has the request's own wait, and
what making room would cost others.
"""

import math
from collections.abc import Mapping, Sequence

from slotwise.model import Shortage
from slotwise.scheduling.phases import RUNNING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.sharing.affinity import Affinity
from slotwise.sharing.census import Copy
from slotwise.sharing.eligible import Eligible
from slotwise.sharing.errands import Errand
from slotwise.sharing.quoter import Quoter

_EQUAL = 0.1  # quotes that differ by less than this share of an answer's whole time
_LOYALTY = 1.0  # delivery times: the least that it costs to read a conversation anew
_SESSION_SECONDS = 600.0
_FAILED_SECONDS = 60.0  # for which one that has failed is passed over


def is_known_down(copy: Copy) -> bool:
    """Whether it is only an address, here or at a peer, and has not answered since it failed."""
    return copy.state.failures > 0 and copy.terms.seats == ((),)


class Alternatives:
    def __init__(self, edge: str, scheduler: Scheduler, eligible: Eligible, quoter: Quoter) -> None:
        self._edge, self._scheduler, self._eligible = edge, scheduler, eligible
        self._quoter = quoter
        self._last_used = Affinity()

    def pick(self, services: Sequence[str], client: str, now: float) -> str:
        """A `client` that is known keeps the one that it last used, while that costs little."""
        quotes = {name: self._quote(name, now) for name in services}
        least = min(wait for wait, _ in quotes.values())
        last = self._last_used.bindings.get(client)
        chosen = last.tag if last and now < last.at + _SESSION_SECONDS else ""
        if chosen not in quotes or quotes[chosen][0] > least + self._loyalty(chosen, quotes):
            chosen = next(
                name
                for name, (wait, delivery) in quotes.items()
                if wait <= least + _EQUAL * (abs(least) + delivery)
            )
        if client:
            self._last_used.bind(client, chosen, now)
        return chosen

    def _loyalty(self, name: str, quotes: Mapping[str, tuple[float, float]]) -> float:
        return max(_LOYALTY * quotes[name][1], self._quoter.cold(name))

    def _quote(self, name: str, now: float) -> tuple[float, float]:
        """In seconds, and its usual delivery time."""
        quoter, listed = self._quoter, self._eligible.as_of_now(Errand(name), now)
        if not (copies := [copy for copy in listed if not self._would_refuse(copy, now)]):
            return math.inf, 0.0
        pace, up = quoter.pace(copies), [copy for copy in copies if quoter.is_up(copy, now)]
        quotes = quoter.quotes(copies, up, pace, 1, now).items()
        return min(quote / (copy.terms.weight or 1.0) for copy, quote in quotes), pace.delivery

    def _would_refuse(self, copy: Copy, now: float) -> bool:
        """As far as is known: a peer tells only of an address that is down."""
        if copy.view.name != self._edge:
            return is_known_down(copy)
        service = self._scheduler.by_name[copy.service].replicas[copy.number - 1]
        has_failed = service.failures and service.phase is not RUNNING
        return bool(
            (service.failures and service.spec.seats == ((),))
            or (has_failed and now < service.since + _FAILED_SECONDS)
            or now < service.service.barred_until
            or service.spec.shortage is not Shortage.NONE
            or len(service.queue) >= service.spec.max_queue
        )
