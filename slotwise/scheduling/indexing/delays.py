"""Did it pay to delay a waiter while a keeper was idle?

LRU would have swapped at once, and then back and forth for as long as both services' clients went
on. So a delay saves a round trip for each such exchange, and costs the waiter its length. The sum
is known only when the waiter has been served, and its client has stopped.
"""

import math
from dataclasses import dataclass

from slotwise.scheduling.indexing.balances import Balances, Kind
from slotwise.scheduling.indexing.tables import Tables
from slotwise.scheduling.services import Replica

_LONGEST_IF_SCORED = 2.0  # swap times
_EXCHANGES_IF_SCORED = 2  # so many show that the two would go on
_MOST_OPEN = 32


@dataclass(slots=True, eq=False)
class _Delay:
    kind: Kind
    is_alone: bool
    is_real: bool
    """If false, the waiter got its room at once, and the delay is only scored."""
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
    """Whether a keeper's request came just after the delay, and had to wait after all."""
    waiter_returns: int = 0

    def is_decided(self) -> bool:
        if self.is_real:
            return self.waiter_returns > self.served_meanwhile
        return self.has_interrupted and self.waiter_returns >= _EXCHANGES_IF_SCORED

    def swaps_saved(self) -> float:
        if self.is_real:
            exchanges = min(self.served_meanwhile + self.has_interrupted, 1 + self.waiter_returns)
            seconds = self.round_trip * (exchanges - self.has_interrupted) - self.ended + self.began
        elif self.has_interrupted:
            seconds = self.swap_time * min(self.waiter_returns, _EXCHANGES_IF_SCORED)
        else:
            seconds = -self.patience
        return seconds / self.swap_time


class Delays:
    def __init__(self, tables: Tables, balances: Balances) -> None:
        self._tables, self._balances = tables, balances
        self._open: dict[Replica, _Delay] = {}  # by waiter
        self.watched: dict[Replica, list[_Delay]] = {}
        """The delays not yet scored, by their waiters and their keepers."""

    def is_delaying(self, waiter: Replica) -> bool:
        """Whether the waiter's present wait has been allowed already."""
        if (delay := self._open.get(waiter)) is None:
            return False
        return delay.ended == math.inf and delay.began >= waiter.waiting_since()

    def begin(self, waiter: Replica, keepers: list[Replica], until: float, now: float) -> bool:
        """Says whether to delay the waiter. With no request for the keepers, that ends `until`."""
        for delay in list(self._open.values()):
            is_oldest = len(self._open) >= _MOST_OPEN
            if delay.waiter is waiter or is_oldest or self._is_over(delay, now):
                self._settle(delay, now)
        came_after = waiter.waiting_since() >= max(each.last_end for each in keepers)
        kind = Kind.DELAY_AFTER if came_after else Kind.DELAY_BESIDE
        is_alone = self._balances.client.is_alone
        is_real = self._balances.allows(kind)
        swap_time = max(*map(self._tables.swap_time, keepers), 1e-6)
        patience = swap_time if is_real else min(until - now, _LONGEST_IF_SCORED * swap_time)
        times = now, patience, swap_time, swap_time + self._tables.swap_time(waiter)
        self._open[waiter] = delay = _Delay(kind, is_alone, is_real, waiter, keepers, *times)
        if not is_real:
            delay.ended = now
        for replica in (waiter, *keepers):
            self.watched.setdefault(replica, []).append(delay)
        return is_real

    def placed(self, replica: Replica, now: float) -> None:
        if (delay := self._open.get(replica)) is not None and delay.ended == math.inf:
            delay.ended = now

    def asked(self, replica: Replica, now: float) -> None:
        """Counts a request for a `watched` replica, which may settle its delays."""
        for delay in self.watched[replica][:]:
            if delay.ended == math.inf:
                delay.served_meanwhile += replica is not delay.waiter
                continue
            if replica is not delay.waiter:
                delay.has_interrupted |= now < delay.ended + delay.patience
            elif self._is_over(delay, now):
                self._settle(delay, now)
                continue
            else:
                delay.waiter_returns += replica.last_end > delay.ended
            if delay.is_decided():
                self._settle(delay, now)

    def _is_over(self, delay: _Delay, now: float) -> bool:
        """Whether the waiter's client has stopped coming back, or has given up."""
        waiter = delay.waiter
        quiet_since = max(waiter.last_end, delay.began)
        return not waiter.present and now > quiet_since + delay.round_trip

    def _settle(self, delay: _Delay, now: float) -> None:
        del self._open[delay.waiter]
        for replica in (delay.waiter, *delay.keepers):
            self.watched[replica].remove(delay)
            if not self.watched[replica]:
                del self.watched[replica]
        if delay.ended < math.inf:
            self._balances.book(delay.kind, delay.swaps_saved(), is_alone=delay.is_alone)
        else:  # it was never placed
            waited = min(now - delay.began, delay.waiter.spec.queue_timeout, delay.round_trip)
            self._balances.book(delay.kind, -waited / delay.swap_time, is_alone=delay.is_alone)
