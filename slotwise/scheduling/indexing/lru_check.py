"""Would LRU make a waiter's room in another way? Then that stands, unless forecasts do better.

Each decision is compared with LRU's, and each difference is scored by what then happens: other
victims in `trials`, and waits in `delays`. docs/explanation/lru-check.md gives the reasons.
"""

import math
from collections.abc import Mapping
from operator import attrgetter

from slotwise.scheduling.causes import Cause
from slotwise.scheduling.indexing.delays import Delays
from slotwise.scheduling.indexing.trials import Trials
from slotwise.scheduling.policy import Challenge, KeepUntil
from slotwise.scheduling.services import Replica

_LAST_END, _PRESENT = attrgetter("last_end"), attrgetter("present")


class LruCheck:
    def __init__(self, trials: Trials, delays: Delays) -> None:
        self._trials, self._delays = trials, delays

    def overrule(
        self,
        challenge: Challenge,
        chosen: Mapping[Replica, float],
        keepers: list[Replica],
        indices: Mapping[Replica, float],
        keeps: Mapping[Replica, KeepUntil],
    ) -> tuple[list[Replica], Cause] | None:
        """LRU's victims and the cause, if they replace the forecast's, which are `chosen`.

        A keeper with no index has a client on its way. Services that pause need no check.
        """
        idle = [each for each in keepers if not (each.present or each.spec.pauses)]
        if not idle or (len(idle) == 1 and idle[0] in chosen):
            return None
        must_wait = not chosen or any(map(_PRESENT, chosen))
        if must_wait and self._delays.is_delaying(challenge.waiter):
            return None
        idle.sort(key=_LAST_END)
        plain = challenge.room.made_by(idle)
        if not (kept := [each for each in plain if each not in chosen]):
            return None
        if must_wait:
            until = min(keeps[s].until if s not in indices else math.inf for s in kept)
            waits = self._delays.begin(challenge.waiter, kept, until, challenge.now)
            return None if waits else (plain, Cause.NOT_WORTH_DELAY)
        evicted = [each for each in chosen if each not in plain]
        if not evicted or any(each.spec.pauses for each in evicted):
            return None
        gained = sum([indices.get(each, math.inf) for each in kept])
        lost = sum(map(chosen.__getitem__, evicted))
        acts = self._trials.on_victim(kept, evicted, (gained, lost), challenge.now)
        return None if acts else (plain, Cause.LEAST_RECENT)
