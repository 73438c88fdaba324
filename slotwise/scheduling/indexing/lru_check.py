"""Would LRU make a waiter's room in another way? Then that stands, unless forecasts are trusted.

Each decision is compared with LRU's, and each difference is scored by what then happens: other
victims in `bets`, and waits in `holds`. docs/lru-check.md gives the reasons.
"""

import math
from collections.abc import Mapping
from operator import attrgetter
from typing import NamedTuple

from slotwise.scheduling.causes import Cause
from slotwise.scheduling.indexing.bets import Bets
from slotwise.scheduling.indexing.holds import Holds
from slotwise.scheduling.policy import KeepUntil
from slotwise.scheduling.room import Room
from slotwise.scheduling.services import Replica

_LAST_END, _PRESENT = attrgetter("last_end"), attrgetter("present")


class Overruling(NamedTuple):
    victims: list[Replica]
    cause: Cause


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
    ) -> Overruling | None:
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
            return None if holds else Overruling(plain, Cause.NOT_WORTH_HOLDING)
        evicted = [each for each in chosen if each not in plain]
        if not evicted or any(each.spec.pauses for each in evicted):
            return None
        kept = sum([indices.get(each, math.inf) for each in spared])
        acts = self._bets.on_victim(
            spared, evicted, (kept, sum(map(chosen.__getitem__, evicted))), now
        )
        return None if acts else Overruling(plain, Cause.LEAST_RECENT)
