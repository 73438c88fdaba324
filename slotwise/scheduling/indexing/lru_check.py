"""Would LRU make a waiter's room in another way? Then that stands, unless forecasts are trusted.

Each decision is compared with LRU's, and each difference is scored by what then happens: other
victims in `bets`, and waits in `holds`. docs/lru-check.md gives the reasons.
"""

import math
from collections.abc import Mapping
from operator import attrgetter

from slotwise.scheduling.causes import Cause
from slotwise.scheduling.indexing.bets import Bets
from slotwise.scheduling.indexing.holds import Holds
from slotwise.scheduling.policy import KeepUntil
from slotwise.scheduling.room import Room
from slotwise.scheduling.services import Replica

_LAST_END, _PRESENT = attrgetter("last_end"), attrgetter("present")


class LruCheck:
    def __init__(self, bets: Bets, holds: Holds) -> None:
        self._bets, self._holds = bets, holds

    def overrule(
        self,
        waiter: Replica,
        chosen: Mapping[Replica, float],
        room: Room,
        keepers: list[Replica],
        indices: Mapping[Replica, float],
        keeps: Mapping[Replica, KeepUntil],
        now: float,
    ) -> tuple[list[Replica], Cause] | None:
        """`chosen` are the forecast's victims. A keeper with no index has a client on its way.

        Services that pause follow the paper's rule, which needs no forecast.
        """
        idle = [each for each in keepers if not (each.present or each.spec.pauses)]
        if not idle or (len(idle) == 1 and idle[0] in chosen):
            return None
        must_wait = not chosen or any(map(_PRESENT, chosen))
        if must_wait and self._holds.is_holding(waiter):
            return None
        idle.sort(key=_LAST_END)
        plain = room.made_by(idle)
        if not (spared := [each for each in plain if each not in chosen]):
            return None
        if must_wait:
            until = min(keeps[s].until if s not in indices else math.inf for s in spared)
            holds = self._holds.begin(waiter, spared, until, now)
            return None if holds else (plain, Cause.NOT_WORTH_HOLDING)
        evicted = [each for each in chosen if each not in plain]
        if not evicted or any(each.spec.pauses for each in evicted):
            return None
        kept = sum([indices.get(each, math.inf) for each in spared])
        lost = sum(map(chosen.__getitem__, evicted))
        acts = self._bets.on_victim(spared, evicted, (kept, lost), now)
        return None if acts else (plain, Cause.LEAST_RECENT)
