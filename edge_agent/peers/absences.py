"""Requests that are in no edge's queue, since the peers that could serve them are away."""

import asyncio
import math
from collections.abc import Callable
from operator import countOf
from time import monotonic

from edge_agent.peers.link import PeerLink
from edge_agent.peers.trust import keys_needed
from edge_agent.turns.outcomes import Failure
from slotwise.sharing.cluster import ABSENCE
from slotwise.sharing.router import Router
from slotwise.sharing.routing import Routing
from slotwise.sharing.updates import CLOSED

_HOPE_SECONDS = ABSENCE + 10  # for another edge to notice an absence too, and to give it up
_LOOK_SECONDS = 0.1  # between two looks for a peer that is expected back
_ASK_SECONDS = 1.0  # the most between two looks that trouble other edges
_VERDICT_SECONDS = 0.5  # an ask that is not refused by then is in some queue


class Absences:
    def __init__(
        self, router: Router, peers: Callable[[], list[PeerLink]], on_change: Callable[[], None]
    ) -> None:
        self.router, self._peers, self._on_change = router, peers, on_change
        self._waits: dict[Wait, PeerLink] = {}
        self.unserved = 0
        """Requests that ended with no edge in reach to count them."""

    def add(self, wait: "Wait", routing: Routing, now: float) -> None:
        """It counts for one peer: the one that it most hopes for."""
        edges = self.router.expected_back(routing, now)
        expected = [link for edge in edges for link in self._peers() if link.edge == edge]
        if links := expected or self._lost_with(routing.service):
            self._waits[wait] = links[0]
            self._on_change()

    def discard(self, wait: "Wait") -> None:
        if self._waits.pop(wait, None) is not None:
            self._on_change()

    def queued_for(self, link: PeerLink) -> int:
        return countOf(self._waits.values(), link)

    def _lost_with(self, service: str) -> list[PeerLink]:
        return [link for link in self._peers() if link.stream is None and link.may_have(service)]

    def why_too_many(self, service: str) -> str:
        names = ", ".join(link.name for link in self._lost_with(service))
        return names and f"{self.router.name} cannot reach {names}, which may hold it"

    def no_peer(self, service: str) -> Failure:
        message = f"{service}: no edge that has this service can be reached"
        listed = self.router.listed(service, monotonic())
        if closed := sorted({copy.view.name for copy in listed if copy.spec.offer is CLOSED}):
            message += f"; cordoned or leaving: {', '.join(closed)}"
        for copy in self.router.cluster.withheld(service, monotonic())[:1]:
            message += f"; {keys_needed(copy.view.name, self.router.name)}"
        return Failure("rejected", "no_peer", message)


class Wait:
    """One request's. It calls `look` now and then, which seeks a turn anew."""

    def __init__(self, absences: Absences, routing: Routing, look: Callable[[], None]) -> None:
        self._absences, self._routing, self._look = absences, routing, look
        self._hopes_until = math.inf
        self._timer: asyncio.TimerHandle | None = None

    def has_hope(self, now: float) -> bool:
        """An edge is expected back; or one that it had to pass over may yet take it."""
        router = self._absences.router
        if router.expected_back(self._routing, now):
            self._hopes_until = math.inf
            return True
        self._hopes_until = min(self._hopes_until, now + _HOPE_SECONDS)
        return now < self._hopes_until and bool(router.eligible(self._routing, now))

    def go_on(self, now: float, waited: float, *, was_refused: bool) -> None:
        """Until the next look."""
        self._absences.add(self, self._routing, now)
        gap = min(waited / 10, _ASK_SECONDS) if was_refused else 0.0
        self._after(max(gap, _LOOK_SECONDS), self._look_again)

    def end(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._absences.discard(self)

    def _look_again(self) -> None:
        self._after(_VERDICT_SECONDS, self.end)
        self._look()

    def _after(self, seconds: float, work: Callable[[], None]) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(seconds, work)
