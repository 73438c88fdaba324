"""Where a request should wait: at this edge, or at one of its peers.

It goes where the quote is lowest. News is always a little old, and three rules allow for that.

- One edge, the service's home, says where a new copy goes. It remembers what it said until the
  news shows it, so a burst of misses makes one start.
- The edge that is asked knows its own state best. If that has changed, it refers the request on.
- A request is not tied to the edge where it waits. That edge refers it on when a slot or a turn
  comes sooner elsewhere, so a herd breaks up again. After MOST_REFERRALS it stays.
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from hashlib import blake2b

from slotwise.scheduling.line import LOOK_AHEAD
from slotwise.scheduling.phases import COMING, RUNNING, STOPPED
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Service
from slotwise.sharing.errands import MOST_REFERRALS, Errand, Guest, Way
from slotwise.sharing.herald import Herald
from slotwise.sharing.news import NEWS_GAP, UNUSED, News, View
from slotwise.sharing.quotes import NEVER, Pace, Slots, is_open, seats_of, wait_for_a_turn
from slotwise.sharing.unseen import Unseen

# One setting for all traffic. These are shares of the service's start time.
_NEAR = 0.1  # the longest hop to a home
_SPARE = 0.05  # what it costs to keep a second copy in use
_HORIZON = 10.0  # for how long a copy here is expected to spare its clients their hops
_GAIN = 0.1  # what a waiting request must gain by moving
_REVIEW_GAP = 0.04  # the least time between two looks at a queue
# Idle keepers can refuse a waiter, which its quote does not foresee.
_STUCK = 0.1  # the share of its wait so far that is added to that quote


class Router:
    def __init__(self, name: str, scheduler: Scheduler) -> None:
        self.name, self._scheduler = name, scheduler
        self.herald = Herald(name, scheduler)
        self._own = self.herald.view
        self.views = {name: self._own}
        self._unseen = Unseen()
        self._entries: dict[str, tuple[float, float, float]] = {}  # when, how many, and the decay
        self._rests_until: dict[str, float] = {}
        self.review_at = math.inf
        """Call `review` at this time, and after any event. If it is finite, after news too."""

    # What it knows.

    def hear(self, peer: str, hop: float, news: News, now: float) -> None:
        """This may change the scheduler's `wake_at`."""
        view = self.views.get(peer) or self.views.setdefault(peer, View(peer))
        waited = {name for name, state in view.held.items() if state.wanted}
        changed = [*news.states] if news.terms is None else [*news.terms, *view.terms]
        asked = {n: new.asks - view.states.get(n, UNUSED).asks for n, new in news.states.items()}
        view.hop = hop
        view.hear(news)
        for name in news.states:
            self._unseen.heard(view, name, now)
            if name in waited and name not in view.held:
                self._unseen.add(view, name, now)  # it may have moved, and that edge knows where
        self._tell_scheduler(changed)
        scheduler = self._scheduler
        for name, count in asked.items() if news.terms is None else ():
            service = scheduler.by_name.get(name) if count > 0 else None
            if service is not None and hop < _NEAR * scheduler.policy.start_time(service):
                scheduler.notice(service, count, now)

    def measure(self, peer: str, hop: float) -> None:
        if (view := self.views.get(peer)) is not None:
            view.hop = hop

    def lose(self, peer: str) -> None:
        if (view := self.views.pop(peer, None)) is not None:
            self._unseen.forget(view)
            self._tell_scheduler(view.terms)

    def _tell_scheduler(self, names: Iterable[str]) -> None:
        """So that of the edges nearby only one starts a service ahead, and only if none has it."""
        peers = [view for view in self.views.values() if view is not self._own]
        for name in names:
            if (service := self._scheduler.by_name.get(name)) is not None:
                policy, rank = self._scheduler.policy, _rank(name, self.name)
                reach = _NEAR * policy.start_time(service)
                near = [view for view in peers if view.hop < reach and name in view.terms]
                policy.heard_of_peers(
                    service,
                    has_copy=any(name in view.held for view in near),
                    leads=any(_rank(name, view.name) > rank for view in near),
                )

    def is_listed_by_a_peer(self, service: str) -> bool:
        return any(service in view.terms and view is not self._own for view in self.views.values())

    def holders(self, service: str) -> list[View]:
        """The peers where it is placed, or waits to be."""
        return [v for v in self.views.values() if service in v.held and v is not self._own]

    # What it decides.

    def enter(self, name: str, now: float) -> None:
        """A client has sent a request here. Call it once, before `route`."""
        if (service := self._scheduler.by_name.get(name)) is not None:
            horizon = _HORIZON * self._scheduler.policy.start_time(service)
            self._entries[name] = now, self._recent_entries(name, now) + 1, horizon

    def _recent_entries(self, name: str, now: float) -> float:
        at, count, horizon = self._entries.get(name, (now, 0.0, 0.0))
        return count * math.exp((at - now) / horizon) if horizon else 0.0

    def route(self, errand: Errand, now: float) -> Way | None:
        """For a request that has come, from a client or a peer. None if no edge can take it."""
        self.herald.follow_terms(now)
        name, own, views = errand.service, self._own, self._able(errand)
        if len(views) < 2:
            return Way(views[0].name, True) if views else None
        if own in views:
            service = self._scheduler.by_name[name]
            has_room = service.phase is RUNNING and service.present < service.limit
            if has_room and (service.spec.pinned or not self.holders(name)):
                return Way(self.name, True)
            self.herald.look_at(service, now)
        pace = self._pace(name, views)
        views = self._within_reach(name, views, pace, now)
        copies = self._copies(name, views, now)
        quotes = self._quotes(name, copies, copies, pace, 1, now)
        others = [view for view in views if view not in copies]
        least, spared = min(quotes.values(), default=math.inf), self._spared(name, views, now)
        if any(least + spared > _least_quote(view, name, pace) for view in others):
            quotes |= self._quotes(name, others, copies, pace, 1, now)
        best = min(quotes, key=quotes.__getitem__)
        if own in quotes and best is not own:
            if own in copies:
                spared = min(spared, _SPARE * pace.start * own.terms[name].weight)
            if quotes[own] - spared < quotes[best]:
                return Way(self.name, True)
        if best not in copies and errand.referrals < 2 and best.hop < _NEAR * pace.start:
            near = (view for view in views if view.hop < _NEAR * pace.start)
            if (home := max(near, key=lambda view: _rank(name, view.name))) is not own:
                return Way(home.name, False)
        if best is not own:
            self._unseen.add(best, name, now)
        last = errand.referrals >= MOST_REFERRALS - 1
        return Way(best.name, last or best is own or best not in copies)

    def running_peer(self, errand: Errand) -> Way | None:
        """For a request that starts nothing. Any peer will do if this edge does not list it."""
        name, peers = errand.service, [v for v in self._able(errand) if v is not self._own]
        running = [view for view in peers if view.states.get(name, UNUSED).phase is RUNNING]
        if not running and name not in self._own.terms:
            running = peers
        return Way(min(running, key=lambda view: view.hop).name, True) if running else None

    def review(self, now: float) -> Iterator[tuple[Guest, Way]]:
        """The requests queued here that would do better elsewhere. Take each out as it comes."""
        self.review_at, scheduler = math.inf, self._scheduler
        self.herald.follow_terms(now)
        waiters = [standing[3] for standing in scheduler.line.order[-LOOK_AHEAD:]]
        for service in (*scheduler.ledger.placed, *waiters):
            if service.queue and now < (due := self._rests_until.get(service.spec.name, now)):
                self.review_at = min(self.review_at, due)
                continue
            while service.queue and (moves := self._review(service, now)):
                # Taking one out can admit the others.
                yield from (move for move in moves if move[0] in service.queue)

    def _review(self, service: Service, now: float) -> list[tuple[Guest, Way]]:
        """A queue that has no slot moves as a whole. From one that has, the last request goes."""
        last = next(reversed(service.queue))
        if not isinstance(last, Guest) or last.errand.referrals >= MOST_REFERRALS:
            return []
        if len(views := self._able(last.errand)) < 2 or self._own not in views:
            return []
        name, own = service.spec.name, self._own
        pace, first = self._pace(name, views), next(iter(service.queue))
        self.review_at = min(self.review_at, now + max(pace.start / 4, NEWS_GAP))
        if isinstance(first, Guest) and now < (known := first.came + 2 * NEWS_GAP):
            self.review_at = min(self.review_at, known)  # by then the others have heard of it
            return []
        self._rests_until[name] = now + _REVIEW_GAP * pace.start
        self.herald.look(now)
        others = [view for view in self._within_reach(name, views, pace, now) if view is not own]
        copies, whole = self._copies(name, others, now), not is_open(own.states[name])
        count = len(service.queue) if whole else 1
        here = self._quotes(name, [own], [], pace, count, now, moving=count)[own]
        weight = count * service.spec.weight
        if whole and isinstance(first, Guest):
            here += _STUCK * (now - first.came) * weight
        bar = here - _GAIN * pace.start * weight
        hopeful = [v for v in others if v in copies or count * _least_quote(v, name, pace) < bar]
        quotes = self._quotes(name, hopeful, copies, pace, count, now)
        best = min(quotes, key=quotes.__getitem__, default=None)
        if best is None or quotes[best] >= bar:
            return []
        queued = service.queue if whole else [last]
        guests = [each for each in queued if isinstance(each, Guest) and each.may_go_to(best.name)]
        for _ in guests:
            self._unseen.add(best, name, now)
        return [(guest, Way(best.name, True)) for guest in guests]

    def wait_at(self, edge: str, service: str, now: float) -> float:
        """A guess at how long a request that is queued there has left."""
        if (view := self.views.get(edge)) not in (views := self._able(Errand(service))):
            return 0.0
        quote = self._quotes(service, [view], [view], self._pace(service, views), 1, now)[view]
        return quote / (view.terms[service].weight or 1.0)

    def _able(self, errand: Errand) -> list[View]:
        name, avoid = errand.service, errand.avoid
        return [v for v in self.views.values() if name in v.terms and v.name not in avoid]

    def _within_reach(self, name: str, views: list[View], pace: Pace, now: float) -> list[View]:
        """A peer that is further off than a start here can pay only by relieving a backlog."""
        if (own := self._own) not in views:
            return views
        state = own.states.get(name, UNUSED)
        backlog = wait_for_a_turn(
            own.terms[name], state, state.present, pace.delivery_at(state), now
        )
        reach = max(pace.way_back(state._replace(phase=STOPPED)), backlog / 2)
        return [view for view in views if view is own or view.hop < reach]

    def _spared(self, name: str, views: list[View], now: float) -> float:
        """The hops that a copy here would spare the requests to come, in weighted seconds."""
        if (own := self._own) not in views:
            return 0.0
        hop = min((view.hop for view in views if view is not own), default=0.0)
        return own.terms[name].weight * hop * max(self._recent_entries(name, now) - 1, 0.0)

    def _copies(self, name: str, views: list[View], now: float) -> list[View]:
        """Those where it runs, or soon will whatever this request does."""

        def has_copy(view: View) -> bool:
            state = view.held.get(name, UNUSED)
            coming = state.present or state.wanted or is_open(state)
            return bool(coming or self._unseen.count(view, name, now))

        return list(filter(has_copy, views))

    def _pace(self, name: str, views: list[View]) -> Pace:
        return Pace.of(name, views, self._scheduler.policy.usual_start_time())

    def _quotes(
        self,
        name: str,
        views: list[View],
        copies: list[View],
        pace: Pace,
        count: int,
        now: float,
        moving: int = 0,
    ) -> dict[View, float]:
        """For `count` more requests at each of `views`, of which `moving` are there already."""
        quotes = {}
        first = max(copies, key=lambda view: _rank(name, view.name), default=None)
        for view in views:
            terms, state = view.terms[name], view.states.get(name, UNUSED)
            ahead = state.present - moving + self._unseen.count(view, name, now)
            delivery, impatience, loss = pace.delivery_at(state), terms.weight * count, 0.0
            wait = view.hop + delivery - pace.delivery
            wait += wait_for_a_turn(terms, state, ahead + (count - 1) / 2, delivery, now)
            if state.phase in COMING:
                way_back = pace.way_back(state)
                wait += max(state.since + way_back - now, way_back / 10)
            elif state.phase is not RUNNING:
                delay, loss = self._room(view, name, pace, impatience, now)
                wait += delay + pace.way_back(state)
            if view in copies:
                loss = 0.0
                wait += _SPARE * pace.start * (view is not first and not terms.pinned)
            # Equal quotes are told apart in the same way at every edge.
            quotes[view] = min(impatience * wait + loss, NEVER) - 1e-9 * _rank(name, view.name)
        return quotes

    def _room(
        self, view: View, name: str, pace: Pace, impatience: float, now: float
    ) -> tuple[float, float]:
        if view is self._own:
            self.herald.look(now)
        waiters = [other for other, state in view.held.items() if state.wanted]
        if name in waiters:
            del waiters[waiters.index(name) :]
        else:
            sent = self._unseen.services(view, now)
            waiters += [s for s in sent if s != name and s in view.terms and s not in view.held]
        seats = seats_of(view.terms[name], view.states.get(name, UNUSED))
        return Slots(view, pace, now).quote(seats, impatience, waiters)


def _least_quote(view: View, name: str, pace: Pace) -> float:
    """As if a slot were free."""
    return view.terms[name].weight * (view.hop + pace.way_back(view.states.get(name, UNUSED)))


@lru_cache(1 << 16)
def _rank(service: str, edge: str) -> float:
    """Rendezvous hashing: all edges agree on the order, and one's loss moves only its own share."""
    digest = blake2b(f"{service}\0{edge}".encode(), digest_size=6).digest()
    return int.from_bytes(digest) / 2**48
