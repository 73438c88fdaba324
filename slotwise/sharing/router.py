"""Where a request should wait: at one of this edge's copies of its service, or at a peer's.

It goes where the quote is lowest. News is always a little old, and three rules allow for that.

- One edge, the service's home, says where a new copy goes. It remembers what it said until the
  news shows it, so a burst of misses makes one start.
- The edge that is asked knows its own state best. If that has changed, it refers the request on.
- A request is not tied to the copy where it waits. It is moved when a slot or a turn comes sooner
  elsewhere, so a herd breaks up again. After MOST_REFERRALS it stays at its edge.

A request that is bound to one edge chooses only among that edge's copies.
"""

import math
from collections.abc import Callable, Iterable

from slotwise.scheduling.actions import Action
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.phases import RUNNING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Service
from slotwise.sharing.alternatives import Alternatives
from slotwise.sharing.census import Census, Copy, rank_of
from slotwise.sharing.choice import NEAR, Choice
from slotwise.sharing.eligible import Eligible
from slotwise.sharing.errands import Errand, Guest, Way
from slotwise.sharing.herald import Herald
from slotwise.sharing.news import CLOSED, OPEN, UNUSED, News, split_key
from slotwise.sharing.quota import Quota
from slotwise.sharing.quoter import Quoter
from slotwise.sharing.review import Review


class Router:
    def __init__(self, name: str, scheduler: Scheduler) -> None:
        self.name, self._scheduler = name, scheduler
        self.herald = herald = Herald(name, scheduler)
        self.census = census = Census(herald.view)
        self._own, self.views = herald.view, census.views
        self.outliers, self.affinity = herald.outliers, herald.affinity
        self._quoter = Quoter(scheduler, herald)
        self._quota = Quota(scheduler, herald, census, self._quoter)
        self._eligible = Eligible(scheduler, herald, census, self._quoter, self._quota)
        self._choice = Choice(scheduler, self._own, self._quoter)
        self._review = Review(scheduler, herald, census, self._quoter, self._eligible, self._choice)
        self.alternatives = Alternatives(name, scheduler, self._eligible, self._quoter)
        self._tended_terms: object = None
        self.review_at = math.inf
        """Call `review` at this time, and after any event. If it is finite, after news too."""

    # What it knows.

    def hear(self, peer: str, hop: float, news: News, now: float) -> None:
        """This may change the scheduler's `wake_at`."""
        unseen, scheduler, old = self._quoter.unseen, self._scheduler, self.views.get(peer)
        waited = {key for key, state in old.held.items() if state.wanted} if old else set()
        changed = (
            [*news.states] if news.terms is None else [*news.terms, *(old.terms if old else ())]
        )
        known = old.states if old else {}
        asked = {key: new.asks - known.get(key, UNUSED).asks for key, new in news.states.items()}
        view = self.census.hear(peer, news, now)
        view.hop = hop
        self.affinity.hear(news.clients)
        for key in news.states:
            unseen.heard(view, key, now)
            if key in waited and key not in view.held:
                unseen.add(view, key, now)  # it may have moved, and that edge knows where
        self._take_note(changed, now)
        if self.outliers.troubled:
            self.review_at = min(self.review_at, now)
        for key, count in asked.items() if news.terms is None and self._own.serves(view) else ():
            could_come_here = count > 0 and not news.states[key].bound
            service = scheduler.by_name.get(split_key(key)[0]) if could_come_here else None
            is_shared = service is not None and service.spec.shared and key in view.terms
            if service and is_shared and hop < NEAR * scheduler.policy.start_time(service.first):
                scheduler.notice(service, count, now)

    def measure(self, peer: str, hop: float) -> None:
        if (view := self.views.get(peer)) is not None:
            view.hop = hop

    def lose(self, peer: str, now: float) -> None:
        if (view := self.census.lose(peer, now)) is not None:
            self._quoter.unseen.forget(view)
            self._take_note(view.terms, now)

    def bury(self, peer: str, now: float) -> None:
        """A peer that was lost is known to run nothing."""
        self._take_note(self.census.bury(peer), now)

    def cordon(self, cordoned: bool, now: float) -> None:
        self._scheduler.overrides.cordoned = cordoned
        self.herald.follow_terms(now)

    def guard(self, guarded: bool, now: float) -> None:
        """Says whether this edge has API keys, on which it depends who serves whom."""
        if guarded != self._own.guarded:
            self.census.guard(guarded)
            self.herald.retell()
            self._take_note(self._scheduler.by_name, now)

    def _take_note(self, keys: Iterable[str], now: float) -> None:
        """So that of the edges nearby only one starts a service ahead, and only if none has it."""
        policy = self._scheduler.policy
        for name in {split_key(key)[0] for key in keys}:
            if (service := self._scheduler.by_name.get(name)) is not None:
                reach, rank = NEAR * policy.start_time(service.first), rank_of(name, self.name)
                others = [] if name in self.herald.bound else self._at_peers(name)
                near = [copy for copy in others if copy.view.hop < reach]
                policy.heard_of_peers(
                    service,
                    has_copy=any(copy.state.held for copy in near),
                    leads=any(copy.rank > rank for copy in near),
                )
                if service.spec.max_copies:
                    self.herald.changed.add(name)
                    self.review_at = min(self.review_at, now)

    def _at_peers(self, service: str) -> list[Copy]:
        copies = self.census.of(service)
        return [copy for copy in copies if copy.view is not self._own and copy.terms.offer is OPEN]

    def is_listed_by_a_peer(self, service: str) -> bool:
        return bool(self._at_peers(service))

    def holders(self, service: str) -> list[Copy]:
        """The peers' copies that are placed, or wait to be."""
        return [copy for copy in self._at_peers(service) if copy.state.held]

    def expected_back(self, errand: Errand, now: float) -> list[str]:
        """The edges that could serve it, have left and may yet return. Those that held it lead."""
        census, service = self.census, errand.service
        closed = [copy for copy in census.of(service) if copy.terms.offer is CLOSED]
        away = sorted((*closed, *census.absent(service, now)), key=lambda c: not c.state.held)
        edges = [copy.view.name for copy in away if now < census.due_back(copy.view)]
        return list(filter(errand.may_go_to, edges))

    def listed(self, service: str, now: float) -> list[Copy]:
        """Also at the peers that are expected back."""
        self.herald.follow_terms(now)
        return [*self.census.of(service), *self.census.absent(service, now)]

    # Where a request goes.

    def enter(self, name: str, now: float, *, is_bound: bool = False) -> None:
        """A client has sent a request here. Call it once, before `route`."""
        if is_bound != (name in self.herald.bound):
            self.herald.bound ^= {name}
            self._take_note([name], now)
        if not is_bound:
            self._choice.enter(name, now)

    def eligible(self, errand: Errand, now: float) -> list[Copy]:
        return self._eligible.as_of_now(errand, now)

    def route(self, errand: Errand, now: float, *, settled: bool = False) -> Way | None:
        """For a request that has come, from a client or a peer. None if no copy can take it.

        One that is `settled` stays at this edge, unless no copy here is eligible.
        """
        if self._is_plainly_ours(errand, now, settled=settled):
            return Way(self.name, True)
        copies = self.eligible(errand, now)
        own = [copy for copy in copies if copy.view is self._own]
        return self._choice.choose(errand, own if settled and own else copies, now)

    def _is_plainly_ours(self, errand: Errand, now: float, *, settled: bool) -> bool:
        """Most requests need no quote: our one copy is sound, and has room or is settled on."""
        self.herald.follow_terms(now)
        terms = self._own.terms.get(name := errand.service)
        if (
            terms is None
            or terms.max_copies
            or terms.sticky
            or terms.offer is not OPEN
            or errand.avoid
            or not errand.may_go_to(self.name)
        ):
            return False
        replica = self._scheduler.by_name[name].first
        if not self.outliers.is_beyond_doubt(replica) or self.census.absent(name, now):
            return False
        has_room = replica.phase is RUNNING and replica.present < replica.limit
        return settled or (has_room and not self.holders(name))

    def running(self, errand: Errand, now: float) -> Way | None:
        """For a request that starts nothing."""
        running = [copy for copy in self.eligible(errand, now) if copy.state.phase is RUNNING]
        best = min(running, key=lambda c: (c.tag != errand.usual, c.view.hop), default=None)
        return None if best is None else Way(best.view.name, True, best.number)

    def wait_at(self, edge: str, service: str, now: float) -> float:
        """A guess at how long a request that is queued there has left."""
        copies = self.census.of(service)
        there = [copy for copy in copies if copy.view.name == edge]
        quotes = self._quoter.quotes(there, there, self._quoter.pace(copies), 1, now)
        return min((quote / (c.terms.weight or 1.0) for c, quote in quotes.items()), default=0.0)

    # What follows from events and news.

    def review(
        self,
        now: float,
        carry_out: Callable[[list[Action]], None],
        move: Callable[[Guest, Way], None],
    ) -> None:
        """Call it before news is told. `move` takes a queued request to where it will do better."""
        outliers, has_moved = self.outliers, False
        if actions := self._tend(now):
            carry_out(actions)
        for guest, way in self._review.moves(now):
            move(guest, way)
            has_moved = True
        if has_moved and (actions := self._tend(now)):  # a permit must not outlast its claim
            carry_out(actions)
        ends = [end for end in map(outliers.shunned_until, outliers.troubled) if end > now]
        due_at = min([self._review.due_at, self._quota.due_at, *ends])
        self.review_at = now if outliers.verdicts else due_at

    def _tend(self, now: float) -> list[Action]:
        """Starts and stops copies as their quota says, and tells of those that are shunned."""
        herald, outliers = self.herald, self.outliers
        herald.look(now)
        if self._tended_terms is not self._own.terms:
            self._tended_terms = self._own.terms
            herald.changed.update(self._scheduler.by_name)
        for service in dict.fromkeys(each.service for each in sorted(outliers.troubled)):
            self._eligible.look_at(service, now)
        changed, herald.changed = herald.changed, set()
        verdicts, outliers.verdicts = outliers.verdicts, []
        return verdicts + self._quota.tend(changed, now)

    def pardon(self, services: Iterable[Service], why: Cause) -> None:
        for copy in (copy for service in services for copy in service.replicas):
            self.outliers.pardon(copy, why)
