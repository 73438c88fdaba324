"""Which service, if any, earns a slot before it is asked for?"""

import math
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

from slotwise.allocations import fits
from slotwise.foresight.forecast import Forecast
from slotwise.foresight.predictors import Expectation
from slotwise.scheduling.actions import Foreseen
from slotwise.scheduling.indexing.balances import Kind
from slotwise.scheduling.indexing.indices import Indices
from slotwise.scheduling.indexing.streaks import Streaks
from slotwise.scheduling.indexing.trials import Trials
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.overrides import Overrides
from slotwise.scheduling.phases import LEAVING, RUNNING
from slotwise.scheduling.policy import Prewarm
from slotwise.scheduling.room import Room
from slotwise.scheduling.services import Replica, Service

_MARGIN = 2.7  # a swap on a guess must gain this many times what it loses; a sure one, half that
_KNOWN_MARGIN = 1.25  # for a service whose gaps are known, which is less of a guess
_OVER = 2.0  # of the time scale; by then such a service's streak is over
_LEAST_SAVING = 0.1  # the share of a start that it must be expected to save a request
_REMEMBERED = 8
_LIKELY = 0.35  # a request that is less likely than this is a guess
_OFTEN = Foreseen()


class _Bid(NamedTuple):
    amount: float
    is_guess: bool
    why: Foreseen


class Prewarming:
    """Chooses among the services that are due, and the last few that were evicted."""

    def __init__(
        self, forecast: Forecast, indices: Indices, streaks: Streaks, trials: Trials
    ) -> None:
        self._forecast, self._trials = forecast, trials
        self._worth, self._well_known = indices.keep, streaks.foretells
        self._on_peers: set[Service] = set()  # a peer nearby has a replica
        self._led_by_peers: set[Service] = set()  # a peer nearby is to start it when it is due
        self._evicted: dict[Replica, None] = {}
        self._promised: Replica | None = None  # room is being made for it
        self.wants_idle = False

    def heard_of_peers(self, service: Service, *, has_copy: bool, leads: bool) -> None:
        (self._on_peers.add if has_copy else self._on_peers.discard)(service)
        (self._led_by_peers.add if leads else self._led_by_peers.discard)(service)

    def evicted(self, replica: Replica) -> None:
        if self._forecast.is_spent(replica.service.id):
            return
        self._evicted[replica] = None
        if len(self._evicted) > _REMEMBERED:
            del self._evicted[next(iter(self._evicted))]

    def placed(self, replica: Replica) -> None:
        self._evicted.pop(replica, None)
        self._promised = None

    def choose(
        self, services: Sequence[Service], ledger: Ledger, overrides: Overrides, now: float
    ) -> tuple[Prewarm | None, float]:
        """A prewarm, if any, and when to ask again. If `wants_idle`, ask when one falls idle."""
        forecast, prewarms = self._forecast, ledger.prewarms
        due = forecast.due(now)
        again = min([forecast.next_due, *(each.latest + 1e-6 for each in due.values())])
        bids: dict[Replica, _Bid] = {}
        for position, expected in due.items():
            replica = services[position].first
            saves = forecast.saving(position, expected, now) >= _LEAST_SAVING
            is_ours = replica.service not in self._led_by_peers
            if saves and is_ours and self._may_start(replica, overrides, now):
                why = Foreseen(services[expected.source], expected.middle - now, expected.lag)
                bids[replica] = self._bid(replica, expected.chance, why, now)
        any_due, idle = bool(bids), list(filter(_is_idle, ledger.placed))
        if overrides.warmed:
            idle = [s for s in idle if s not in overrides.awaiting_use(idle, now)]
        # The last one used is not evicted for a guess, since whoever used it may be about to go on.
        latest = max(idle, key=attrgetter("last_end"), default=None)
        unused = [s for s in idle if s is not latest or self._is_done(s, now)]
        if prewarms.silent:
            unused = [s for s in unused if not prewarms.silent.get(s)]
        for replica in self._evicted if unused else filter(None, [self._promised]):
            if replica not in bids and self._may_start(replica, overrides, now):
                bids[replica] = self._bid(replica, 0.0, _OFTEN, now)
        if bids:
            unused_prewarms = (s for s in ledger.placed if s in prewarms.unused)
            coming = [s for s in unused_prewarms if s.phase is not RUNNING] if any_due else []
            worth = {each: self._worth(each, now) for each in (*idle, *coming)}
            for prewarm in self._best_first(bids, worth, unused, ledger):
                winner, losers = prewarm.winner, prewarm.losers
                kind = _kind_of(winner, None if prewarm.why is _OFTEN else due[winner.service.id])
                if not losers or self._trials.on_start(winner, losers, kind, now):
                    self._promised = winner
                    return prewarm, now
        self.wants_idle = any_due or (bool(self._evicted) and not bids)
        awaited = self._evicted and latest and self._well_known(latest) and latest not in unused
        if (bids or awaited) and latest is not None:  # the idle ones' worth falls
            again = min(again, now + max(forecast.plain.time_scale, now - latest.last_end) / 2)
        return None, again

    def _is_done(self, replica: Replica, now: float) -> bool:
        over = now - replica.last_end > _OVER * self._forecast.plain.time_scale
        return self._forecast.is_spent(replica.service.id) or (over and self._well_known(replica))

    def _may_start(self, replica: Replica, overrides: Overrides, now: float) -> bool:
        spec = replica.spec
        if spec.pauses or spec.idle_timeout < math.inf or replica.service in self._on_peers:
            return False
        return overrides.may_prewarm(replica, now)

    def _bid(self, replica: Replica, chance: float, why: Foreseen, now: float) -> _Bid:
        margin = _KNOWN_MARGIN if why is _OFTEN and self._well_known(replica) else _MARGIN
        return _Bid(self._worth(replica, now) / margin / (1 - chance / 2), chance < _LIKELY, why)

    def _best_first(
        self,
        bids: dict[Replica, _Bid],
        worth: dict[Replica, float],
        unused: list[Replica],
        ledger: Ledger,
    ) -> Iterator[Prewarm]:
        available, least = _available(ledger), min(worth.values(), default=math.inf)
        has_room = any(available.values())
        # Room that was made for one goes to that one, or two could evict each other for ever.
        for winner in sorted(
            bids, key=lambda s: (s is not self._promised, -bids[s].amount / s.size)
        ):
            (amount, is_guess, why), allocs = bids[winner], ledger.allocs(winner)
            if has_room and any(fits(alloc, available) for alloc in allocs):
                if why is not _OFTEN or winner is self._promised:
                    yield Prewarm(winner, [], why)
            elif amount > least:
                # A guess clears out no crowd of smaller ones.
                able = [s for s in unused if s.size >= winner.size] if is_guess else list(worth)
                able.sort(key=lambda each: worth[each] / each.size)
                losers = Room(allocs, available, ledger.placed).made_by(able)
                if losers and sum(worth[each] for each in losers) < amount:
                    yield Prewarm(winner, losers, why)


def _kind_of(replica: Replica, expected: Expectation | None) -> Kind:
    if expected is None:
        return Kind.GUESS
    if expected.source != replica.service.id:
        return Kind.FOLLOWER
    return Kind.TIGHT_PERIOD if expected.is_tight else Kind.LOOSE_PERIOD


def _is_idle(replica: Replica) -> bool:
    return replica.phase is RUNNING and not (replica.present or replica.spec.pinned)


def _available(ledger: Ledger) -> dict[str, int]:
    available = ledger.free.copy()
    for replica, alloc in ledger.placed.items():
        for device, amount in alloc if replica.phase in LEAVING else ():
            available[device] += amount
    return available
