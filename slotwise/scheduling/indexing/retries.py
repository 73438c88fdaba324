"""Will a client that gave up waiting try again?

A start that is thrown away between two of its tries is made again at the next, and costs everyone
a round trip once more. Such a client has also been waiting since its first try.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

from slotwise.foresight.gaps import Gaps
from slotwise.foresight.returns import AgentState
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.indexing.tables import Tables
from slotwise.scheduling.policy import KeepUntil
from slotwise.scheduling.services import Replica, Request

_FIRST_CHANCE, _FIRST_WEIGHT = 0.3, 3.0  # that it is back within each bin, before any is seen
_LONGEST_PAUSE = 30.0  # seconds; SDKs back off for less. A request after that is a new one


@dataclass(slots=True)
class _Tries:
    began: float
    count: int = 0
    left_at: float = math.inf
    """When the client gave up, or infinity if it is back."""


class Retries:
    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self.trying: dict[Replica, _Tries] = {}
        """The replicas that a client has given up on, and that have answered nothing since."""
        self._pauses = defaultdict[Replica, Gaps](lambda: Gaps(_FIRST_CHANCE, _FIRST_WEIGHT))

    def gave_up(self, request: Request, now: float) -> None:
        tries = self.trying.setdefault(request.replica, _Tries(request.arrived))
        tries.count, tries.left_at = tries.count + 1, now

    def arrived(self, replica: Replica, now: float) -> None:
        """Notes a request for a replica in `trying`."""
        tries = self.trying[replica]
        if (pause := now - tries.left_at) >= 0:
            self._pauses[replica].add(pause)
            tries.left_at = math.inf
        if pause > _LONGEST_PAUSE:
            del self.trying[replica]

    def state(self, replica: Replica) -> AgentState:
        return {"retries": self._pauses[replica].seen.counts()} if replica in self._pauses else {}

    def restore(self, replica: Replica, state: AgentState) -> None:
        """Loads the saved pauses between tries, unless as many have been seen since this boot."""
        seen = self._pauses[replica].seen.total if replica in self._pauses else 0.0
        if sum(counts := state.get("retries", ())) > seen:
            self._pauses[replica] = Gaps(_FIRST_CHANCE, _FIRST_WEIGHT, counts)

    def waiting_since(self, waiter: Replica) -> float:
        since = waiter.waiting_since()
        return min(self.trying[waiter].began, since) if waiter in self.trying else since

    def keep_until(self, keeper: Replica, waiter: Replica, now: float) -> KeepUntil | None:
        """How long a keeper in `trying` is worth keeping for its client's next try, if at all."""
        tries = self.trying[keeper]
        if keeper.present or not 0 <= now - tries.left_at < _LONGEST_PAUSE:
            return None
        own = self._tables.way_back_if_evicted(keeper)
        their_start, waiting = self._tables.wait_of(waiter)
        gain = tries.count * (own.holding_cost + waiting) * (own.start_time + their_start)
        pause = self._pauses[keeper].worth_waiting(now - tries.left_at, gain, waiting)
        until = tries.left_at + min(pause, _LONGEST_PAUSE)
        return KeepUntil(until, Cause.RETRY) if until > now else None
