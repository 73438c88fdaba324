"""Of the copies that a request may go to, the one where it should: mostly, the lowest quote."""

import math
from typing import Final, NamedTuple

from slotwise.scheduling.phases import COMING, RUNNING, STOPPED
from slotwise.scheduling.scheduler import Scheduler
from slotwise.sharing.census import Copy
from slotwise.sharing.errands import MOST_REFERRALS, Errand, Guest, Way
from slotwise.sharing.news import View
from slotwise.sharing.quoter import RANK, SPARE, Quoter, least_quote
from slotwise.sharing.quotes import Pace, wait_for_a_turn

# One setting for all traffic. The first three are in the service's start times.
NEAR: Final = 0.1
"""The longest hop to a home."""
_SECOND_START = 0.1  # what a start must gain while another copy is on its way
_HORIZON = 10.0  # for how long a copy here is expected to spare its clients their hops
# While both copies are busy, a client that changes gains only what others lose.
_OWN_WAIT = 0.25  # the share of the wait at its own copy that it counts...
_LOYALTY = 0.35  # ...and the delivery times that it forgives besides


class _Start(NamedTuple):
    """A start that this edge has asked a peer for, and that no news has shown yet."""

    tag: str
    """Of the copy. It is empty if the choice was left to the service's home."""
    lapses_at: float


class Choice:
    def __init__(self, scheduler: Scheduler, own: View, quoter: Quoter) -> None:
        self._scheduler, self._own, self._quoter = scheduler, own, quoter
        self._entries: dict[str, tuple[float, float, float]] = {}  # when, how many, and the decay
        self._dealt: dict[str, int] = {}
        self._starts: dict[str, _Start] = {}

    def enter(self, name: str, now: float) -> None:
        """A client has sent a request here."""
        if (service := self._scheduler.by_name.get(name)) is not None:
            horizon = _HORIZON * self._scheduler.policy.start_time(service.first)
            self._entries[name] = now, self._recent_entries(name, now) + 1, horizon

    def _recent_entries(self, name: str, now: float) -> float:
        at, count, horizon = self._entries.get(name, (now, 0.0, 0.0))
        return count * math.exp((at - now) / horizon) if horizon else 0.0

    def choose(self, errand: Errand, copies: list[Copy], now: float) -> Way | None:
        """This edge's own `copies` come first."""
        own, quoter = self._own, self._quoter
        if len(copies) < 2:
            return Way(copies[0].view.name, True, copies[0].number) if copies else None
        if (on_trial := _on_trial(copies)) is not None:
            return self.way_to(on_trial, errand, now, sure=False)
        if copies[0].terms.sticky and (roomy := list(filter(_is_free, copies))):
            # It will stay, so new clients are dealt round, however quiet it is now.
            dealt = self._dealt[errand.service] = self._dealt.get(errand.service, -1) + 1
            return self.way_to(roomy[dealt % len(roomy)], errand, now, sure=True)
        up = [copy for copy in copies if quoter.is_up(copy, now)]
        if copies[0].view is own and _is_free(copies[0]):
            is_only = not any(copy.state.held for copy in copies[1:])
            is_unbound = errand.may_be_many or errand.usual in ("", copies[0].tag)
            if is_only or (copies[0].terms.pinned and is_unbound):
                return Way(self._own.name, True, copies[0].number)
        if errand.unattended and not up and (last := _last_to_run(copies)) is not None:
            return Way(last.view.name, True, last.number)  # it knows if the tab was left behind
        pace = quoter.pace(copies)
        copies = self.within_reach(copies, pace, now)
        up = [copy for copy in up if copy in copies]
        quotes = quoter.quotes(up, up, pace, 1, now)
        for copy in up:
            quotes[copy] = self.with_loyalty(quotes[copy], copy, errand, pace)
        cold = [copy for copy in copies if copy not in up]
        # A copy that has only just begun to start is quoted much as a cold one is. Late news, or
        # the hops of a burst, must not be enough to start a second.
        asked = self._asked_start(errand.service, up, now)
        is_coming = asked is not None or any(copy.state.phase is not RUNNING for copy in up)
        margin = _SECOND_START * pace.start * is_coming
        spared = 0.0 if is_coming else self._spared(copies, now)
        least = min(quotes.values(), default=math.inf)
        if any(least + spared > least_quote(copy, pace) for copy in cold):
            for copy, quote in quoter.quotes(cold, up, pace, 1, now).items():
                is_second = asked is None or asked.tag != copy.tag
                quotes[copy] = quote + margin * copy.terms.weight * is_second
        best = min(quotes, key=quotes.__getitem__)
        here = min((c for c in quotes if c.view is own), key=quotes.__getitem__, default=None)
        if here is not None and best.view is not own:
            if here in up:
                spared = min(spared, SPARE * pace.step * here.terms.weight)
            if quotes[here] - spared < quotes[best]:
                return Way(self._own.name, True, here.number)
        if best not in up and errand.referrals < 2 and best.view.hop < NEAR * pace.start:
            home = max((c for c in copies if c.view.hop < NEAR * pace.start), key=RANK)
            if home.view is not own:
                self._starts.setdefault(errand.service, _Start("", now + pace.start))
                return Way(home.view.name, False)
        if best not in up and best.view is not own:
            self._starts[errand.service] = _Start(best.tag, now + pace.start)
        return self.way_to(best, errand, now, sure=best not in up)

    def _asked_start(self, name: str, up: list[Copy], now: float) -> _Start | None:
        """It is forgotten once news shows a copy on its way, or when a start would be over."""
        start = self._starts.get(name)
        if start and (now >= start.lapses_at or any(c.state.phase in COMING for c in up)):
            del self._starts[name]
            return None
        return start

    def way_to(self, copy: Copy, errand: Errand, now: float, *, sure: bool) -> Way:
        if copy.view is self._own:
            return Way(self._own.name, True, copy.number)
        self._quoter.unseen.add(copy.view, copy.key, now)
        return Way(copy.view.name, sure or errand.referrals >= MOST_REFERRALS - 1, copy.number)

    def with_loyalty(self, quote: float, copy: Copy, errand: Errand, pace: Pace) -> float:
        """A client's own copy has its prompt cache. One with several requests at once has none."""
        if copy.tag != errand.usual or copy.state.phase is not RUNNING:
            return quote
        if copy.view is not self._own and errand.referrals:
            return quote  # that edge has had its say
        if copy.view is self._own and not _has_room(copy):
            serving = self._scheduler.by_name[errand.service].replicas[copy.number - 1].serving
            if any(type(each) is Guest and each.errand.client == errand.client for each in serving):
                return quote
        loyalty = max(_LOYALTY * pace.delivery, self._quoter.cold(errand.service))
        allowance = 2 * SPARE * pace.step + loyalty
        return _OWN_WAIT * quote - copy.terms.weight * allowance

    def within_reach(self, copies: list[Copy], pace: Pace, now: float) -> list[Copy]:
        """A peer that is further off than a start here can pay only by relieving a backlog."""
        if (here := copies[0]).view is not self._own:
            return copies
        state = here.state
        backlog = wait_for_a_turn(here.terms, state, state.present, pace.delivery_at(state), now)
        reach = max(pace.way_back(state._replace(phase=STOPPED)), backlog / 2)
        return [copy for copy in copies if copy.view is self._own or copy.view.hop < reach]

    def _spared(self, copies: list[Copy], now: float) -> float:
        """The hops that a copy here would spare the requests to come, in weighted seconds."""
        if (here := copies[0]).view is not self._own:
            return 0.0
        hop = min((copy.view.hop for copy in copies if copy.view is not self._own), default=0.0)
        return here.terms.weight * hop * max(self._recent_entries(here.service, now) - 1, 0.0)


def _has_room(copy: Copy) -> bool:
    return not copy.terms.limit or copy.state.present < copy.terms.limit


def _is_free(copy: Copy) -> bool:
    return copy.state.phase is RUNNING and _has_room(copy)


def _on_trial(copies: list[Copy]) -> Copy | None:
    """One that has failed, and is due a request to show whether it still does."""
    running = [copy for copy in copies if copy.state.phase is RUNNING]
    if all(copy.state.record.strikes for copy in running):
        return None
    return next((c for c in running if c.state.record.strikes and _has_room(c)), None)


def _last_to_run(copies: list[Copy]) -> Copy | None:
    ran = [copy for copy in copies if copy.state.start.samples]
    return max(ran, key=lambda copy: copy.state.since, default=None)
