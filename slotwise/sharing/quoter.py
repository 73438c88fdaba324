"""Quotes for copies. One on another of this edge's devices is quoted as a peer's, with no hop."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Final

from slotwise.scheduling.phases import COMING, RUNNING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.sharing.census import Copy
from slotwise.sharing.herald import Herald
from slotwise.sharing.news import UNUSED
from slotwise.sharing.quotes import NEVER, Pace, Slots, is_open, seats_of, wait_for_a_turn
from slotwise.sharing.unseen import Unseen

SPARE: Final = 0.05
"""What it costs to keep a second copy in use, as a share of the pace's step."""
RANK: Final = attrgetter("rank")


class Quoter:
    def __init__(self, scheduler: Scheduler, herald: Herald) -> None:
        self._scheduler, self._herald = scheduler, herald
        self.unseen = Unseen()

    def pace(self, copies: Sequence[Copy]) -> Pace:
        return Pace.of(copies, self._scheduler.policy.usual_start_time())

    def cold(self, service: str) -> float:
        """What a client would lose by going on elsewhere, as far as this edge has learned it."""
        own = self._scheduler.by_name.get(service)
        return own.stop_cost.cold if own is not None and own.foremost.placed else 0.0

    def is_up(self, copy: Copy, now: float) -> bool:
        """Whether it runs, or soon will whatever one more request does."""
        state = copy.view.held.get(copy.key, UNUSED)
        coming = state.present or state.jobs or state.wanted or is_open(state)
        return bool(coming or self.unseen.count(copy.view, copy.key, now))

    def quotes(
        self,
        copies: Sequence[Copy],
        up: Sequence[Copy],
        pace: Pace,
        count: int,
        now: float,
        moving: int = 0,
    ) -> dict[Copy, float]:
        """For `count` more requests at each of `copies`, of which `moving` are there already."""
        quotes, first = {}, max(up, key=RANK, default=None)
        for copy in copies:
            view, terms, state = copy.view, copy.terms, copy.state
            ahead = state.present - moving + self.unseen.count(view, copy.key, now)
            delivery, impatience, loss = pace.delivery_at(state), terms.weight * count, 0.0
            wait = view.hop + delivery - pace.delivery
            wait += wait_for_a_turn(terms, state, ahead + (count - 1) / 2, delivery, now)
            if state.phase in COMING:
                wait += pace.until_ready(state, now)
            elif state.phase is not RUNNING:
                delay, loss = self._room(copy, pace, impatience, now)
                wait += delay + pace.way_back(state)
            if copy in up:
                loss = 0.0
                wait += SPARE * pace.step * (copy is not first and not terms.pinned)
            # Equal quotes are told apart in the same way at every edge.
            quotes[copy] = min(impatience * wait + loss, NEVER) - 1e-9 * copy.rank
        return quotes

    def _room(self, copy: Copy, pace: Pace, impatience: float, now: float) -> tuple[float, float]:
        view, key = copy.view, copy.key
        if view is self._herald.view:
            self._herald.look(now)
        waiters = [other for other, state in view.held.items() if state.wanted]
        if key in waiters:
            del waiters[waiters.index(key) :]
        else:
            sent = self.unseen.keys(view, now)
            waiters += [s for s in sent if s != key and s in view.terms and s not in view.held]
        return Slots(view, pace, now).quote(seats_of(view, key), impatience, waiters)


def least_quote(copy: Copy, pace: Pace) -> float:
    """As if a slot were free."""
    return copy.terms.weight * (copy.view.hop + pace.way_back(copy.state))
