"""Which of the requests that are queued here would do better at another copy?"""

import math
from collections.abc import Iterator
from itertools import islice

from slotwise.scheduling.causes import Cause
from slotwise.scheduling.line import LOOK_AHEAD
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Replica
from slotwise.sharing.census import Census, Copy, most_copies
from slotwise.sharing.choice import Choice
from slotwise.sharing.eligible import Eligible, is_held
from slotwise.sharing.errands import MOST_REFERRALS, Errand, Guest, Way
from slotwise.sharing.herald import Herald
from slotwise.sharing.news import NEWS_GAP
from slotwise.sharing.quoter import Quoter, least_quote
from slotwise.sharing.quotes import Pace, is_open

# These are shares of a start; or between copies that are open, of the pace's step.
_GAIN = 0.1  # what a waiting request must gain by moving
_REVIEW_GAP = 0.04  # the least time between two looks at a queue
# Idle keepers can refuse a waiter, which its quote does not foresee.
_STUCK = 0.1  # the share of its wait so far that is added to that quote


class Review:
    def __init__(
        self,
        scheduler: Scheduler,
        herald: Herald,
        census: Census,
        quoter: Quoter,
        eligible: Eligible,
        choice: Choice,
    ) -> None:
        self._scheduler, self._herald = scheduler, herald
        self._census, self._own = census, census.own
        self._quoter, self._eligible, self._choice = quoter, eligible, choice
        self._rests_until: dict[Replica, float] = {}
        self.due_at = math.inf

    def moves(self, now: float) -> Iterator[tuple[Guest, Way]]:
        """Take each out as it comes."""
        self.due_at, scheduler = math.inf, self._scheduler
        waiters = [standing[3] for standing in scheduler.line.order[-LOOK_AHEAD:]]
        for replica in (*scheduler.ledger.placed, *waiters, *scheduler.line.without_permit):
            if not replica.queue:
                continue
            yield from self._turned_out(replica, now)
            if replica.queue and now < (due := self._rests_until.get(replica, now)):
                self.due_at = min(self.due_at, due)
                continue
            while replica.queue and (moves := self._review(replica, now)):
                # Taking one out can admit the others.
                yield from (move for move in moves if move[0] in replica.queue)

    def _copy_of(self, replica: Replica, copies: list[Copy]) -> Copy | None:
        mine = (c for c in copies if c.view is self._own and c.number == replica.number)
        return next(mine, None)

    def _turned_out(self, replica: Replica, now: float) -> Iterator[tuple[Guest, Way]]:
        """Those whose copy is no longer eligible: it is in doubt, cordoned, or one too many."""
        lacks_permit = replica in self._scheduler.line.without_permit
        is_unwanted = lacks_permit or replica.stop_reason is Cause.TOO_MANY or replica.spec.retired
        if not (
            is_unwanted
            or self._scheduler.overrides.cordoned
            or replica in self._herald.outliers.troubled
        ):
            return
        for guest in list(replica.queue):
            if type(guest) is Guest and guest in replica.queue:
                errand = guest.errand
                copies = self._eligible.as_of_now(errand, now)
                if not copies and replica in self._scheduler.line.without_permit:
                    # The copy that keeps ours from starting is one that it has passed over.
                    copies = self._eligible.as_of_now(errand._replace(avoid=frozenset()), now)
                if self._copy_of(replica, copies) is None and (
                    way := self._choice.choose(errand, copies, now)
                ):
                    yield guest, way

    def _review(self, replica: Replica, now: float) -> list[tuple[Guest, Way]]:
        """A queue that has no slot moves as a whole. From one that has, the last request goes."""
        name, quoter = replica.spec.name, self._quoter
        if (mine := self._copy_of(replica, self._census.of(name))) is None:
            return []
        self._eligible.look_at(replica.service, now)
        latest = islice(reversed(replica.queue), LOOK_AHEAD)
        last = next((g for g in latest if type(g) is Guest and not is_held(g.errand, mine)), None)
        if last is None:
            return []
        whole = not is_open(mine.state)
        copies = self._eligible.copies(last.errand, now, mine if whole else None)
        if last.errand.referrals >= MOST_REFERRALS:
            copies = [copy for copy in copies if copy.view is self._own]
        if len(copies) < 2 or mine not in copies:
            return []
        pace, first = quoter.pace(copies), next(iter(replica.queue))
        self.due_at = min(self.due_at, now + max(pace.start / 4, NEWS_GAP))
        has_peers = copies[-1].view is not self._own
        if has_peers and isinstance(first, Guest) and now < (known := first.came + 2 * NEWS_GAP):
            self.due_at = min(self.due_at, known)  # by then the others have heard of it
            return []
        return self._better_off(replica, mine, last, copies, pace, now)

    def _better_off(
        self, replica: Replica, mine: Copy, last: Guest, copies: list[Copy], pace: Pace, now: float
    ) -> list[tuple[Guest, Way]]:
        quoter, first, whole = self._quoter, next(iter(replica.queue)), not is_open(mine.state)
        step = pace.start if whole else pace.step
        self._rests_until[replica] = now + _REVIEW_GAP * step
        self._herald.look(now)
        others = [copy for copy in self._choice.within_reach(copies, pace, now) if copy is not mine]
        up = [copy for copy in others if quoter.is_up(copy, now)]
        count = len(replica.queue) if whole else 1
        here = quoter.quotes([mine], [], pace, count, now, moving=count)[mine]
        weight = count * replica.spec.weight
        if whole and isinstance(first, Guest):
            here += _STUCK * (now - first.came) * weight
        bar = self._choice.with_loyalty(here, mine, last.errand, pace) - _GAIN * step * weight
        hopeful = [c for c in others if c in up or count * least_quote(c, pace) < bar]
        if whole and most_copies(copies):  # this edge's next free slot is the same for all of them
            hopeful = [c for c in hopeful if c in up or c.view is not self._own]
        quotes = quoter.quotes(hopeful, up, pace, count, now)
        best = min(quotes, key=quotes.__getitem__, default=None)
        if best is None or quotes[best] >= bar:
            return []
        queued = replica.queue if whole else [last]
        guests = [g for g in queued if type(g) is Guest and self._may_move(g.errand, mine, best)]
        return [
            (guest, self._choice.way_to(best, guest.errand, now, sure=True)) for guest in guests
        ]

    def _may_move(self, errand: Errand, mine: Copy, to: Copy) -> bool:
        is_able = to.view is self._own or errand.may_be_referred(to.view.name)
        return is_able and not is_held(errand, mine) and to.tag not in errand.avoid
