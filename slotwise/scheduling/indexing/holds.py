"""Did it pay to make a request wait while a service was idle?

LRU would have swapped at once, and then back and forth for as long as both services' clients went
on. So a hold spares a round trip for each such exchange, and costs the waiter all the time that it
was held. The sum is known only when the waiter has had its turn, and its client has stopped.
"""

import math
from dataclasses import dataclass

from slotwise.scheduling.indexing.lone_client import LoneClient
from slotwise.scheduling.indexing.tables import Tables
from slotwise.scheduling.indexing.trust import Kind, Trust
from slotwise.scheduling.services import Replica

_LONGEST_ON_PAPER = 2.0  # swap times
_EXCHANGES_ON_PAPER = 2  # so many show that the two would go on
_MOST_OPEN = 32


@dataclass(slots=True, eq=False)
class _Hold:
    kind: Kind
    is_alone: bool
    is_real: bool
    """Otherwise it is on paper, and the waiter has its room at once."""
    waiter: Replica
    keepers: list[Replica]
    began: float
    patience: float
    """How long it would wait for a keeper's client, once the waiter has its room."""
    swap_time: float
    round_trip: float
    ended: float = math.inf
    served_meanwhile: int = 0
    """The keepers' requests that came while it lasted."""
    has_interrupted: bool = False
    """One more came just after, and had to wait after all."""
    waiter_returns: int = 0

    def is_decided(self) -> bool:
        if self.is_real:
            return self.waiter_returns > self.served_meanwhile
        return self.has_interrupted and self.waiter_returns >= _EXCHANGES_ON_PAPER

    def swaps_spared(self) -> float:
        if self.is_real:
            exchanges = min(self.served_meanwhile + self.has_interrupted, 1 + self.waiter_returns)
            seconds = self.round_trip * (exchanges - self.has_interrupted) - self.ended + self.began
        elif self.has_interrupted:
            seconds = self.swap_time * min(self.waiter_returns, _EXCHANGES_ON_PAPER)
        else:
            seconds = -self.patience
        return seconds / self.swap_time


class Holds:
    def __init__(self, tables: Tables, trust: Trust, client: LoneClient) -> None:
        self._tables, self._trust, self._client = tables, trust, client
        self._open: dict[Replica, _Hold] = {}  # by waiter
        self.watched: dict[Replica, list[_Hold]] = {}
        """The open holds, by their waiters and their keepers."""

    def is_holding(self, waiter: Replica) -> bool:
        """Whether its present wait has been judged already, and may go on."""
        hold = self._open.get(waiter)
        return hold is not None and hold.ended == math.inf and hold.began >= waiter.waiting_since()

    def begin(self, waiter: Replica, keepers: list[Replica], until: float, now: float) -> bool:
        """Says whether to hold the waiter. With no request for the keepers, that ends `until`."""
        for hold in list(self._open.values()):
            is_oldest = len(self._open) >= _MOST_OPEN
            if hold.waiter is waiter or is_oldest or self._is_over(hold, now):
                self._settle(hold, now)
        came_after = waiter.waiting_since() >= max(each.last_end for each in keepers)
        kind, is_alone = Kind.HOLD_AFTER if came_after else Kind.HOLD_BESIDE, self._client.is_alone
        is_real = self._trust.allows(kind, is_alone=is_alone)
        swap_time = max(*map(self._tables.swap_time, keepers), 1e-6)
        patience = swap_time if is_real else min(until - now, _LONGEST_ON_PAPER * swap_time)
        times = now, patience, swap_time, swap_time + self._tables.swap_time(waiter)
        self._open[waiter] = hold = _Hold(kind, is_alone, is_real, waiter, keepers, *times)
        if not is_real:
            hold.ended = now
        for replica in (waiter, *keepers):
            self.watched.setdefault(replica, []).append(hold)
        return is_real

    def placed(self, replica: Replica, now: float) -> None:
        if (hold := self._open.get(replica)) is not None and hold.ended == math.inf:
            hold.ended = now

    def asked(self, replica: Replica, now: float) -> None:
        """A request has come for a service that is `watched`."""
        for hold in self.watched[replica][:]:
            if hold.ended == math.inf:
                hold.served_meanwhile += replica is not hold.waiter
                continue
            if replica is not hold.waiter:
                hold.has_interrupted |= now < hold.ended + hold.patience
            elif self._is_over(hold, now):
                self._settle(hold, now)
                continue
            else:
                hold.waiter_returns += replica.last_end > hold.ended
            if hold.is_decided():
                self._settle(hold, now)

    def _is_over(self, hold: _Hold, now: float) -> bool:
        """Whether the waiter's client has stopped coming back, or has given up."""
        waiter = hold.waiter
        quiet_since = max(waiter.last_end, hold.began)
        return not waiter.present and now > quiet_since + hold.round_trip

    def _settle(self, hold: _Hold, now: float) -> None:
        del self._open[hold.waiter]
        for replica in (hold.waiter, *hold.keepers):
            self.watched[replica].remove(hold)
            if not self.watched[replica]:
                del self.watched[replica]
        if hold.ended < math.inf:
            self._trust.book(hold.kind, hold.swaps_spared(), is_alone=hold.is_alone)
        else:  # it never had its turn
            waited = min(now - hold.began, hold.waiter.spec.queue_timeout, hold.round_trip)
            self._trust.book(hold.kind, -waited / hold.swap_time, is_alone=hold.is_alone)
