"""Was it right to evict or start another replica than LRU would? A trial finds out.

A trial compares the replicas that the forecast would place with those that LRU would. Whichever is
asked for first wins. A kind of decision whose balance is negative is not acted on, but is still
tried and scored in the same way, so that its balance can recover.
"""

from collections.abc import Collection
from dataclasses import dataclass

from slotwise.foresight.forecast import Forecast
from slotwise.scheduling.indexing.balances import Balances, Kind
from slotwise.scheduling.indexing.tables import Tables
from slotwise.scheduling.services import Replica, Request

_MOST_OPEN = 32
_CLEAR = 3.0  # one figure is clearly above another at so many times it
_IN_TIME = 2.0  # swap times, in which an evicted service could have been prewarmed again
_FEE = 0.1  # of a start that one person did not ask for, so that a tie is no reason to make it
_PREDICTED = (Kind.LOOSE_PERIOD, Kind.TIGHT_PERIOD, Kind.FOLLOWER)


@dataclass(slots=True, eq=False)
class _Trial:
    kind: Kind
    is_alone: bool
    made_at: float
    payoffs: dict[Replica, float]
    """What the forecast gains if each replica is asked for first, in the dearest one's swaps."""
    placed: Collection[Replica]
    """The replicas that really got the slot. If they are evicted too, the trial is a draw."""
    start_time: float = 0.0
    """For a prewarm, its start time. A request that comes sooner is saved only a part of it."""


class Trials:
    def __init__(self, tables: Tables, forecast: Forecast, balances: Balances) -> None:
        self._tables, self._forecast = tables, forecast
        self._balances, self._client = balances, balances.client
        self._open: list[_Trial] = []
        self.watched: dict[Replica, list[_Trial]] = {}
        """The open trials, by each replica whose next request would settle them."""

    # Making them. Each of these says whether to act on it.

    def on_victim(
        self, kept: list[Replica], evicted: list[Replica], indices: tuple[float, float], now: float
    ) -> bool:
        """Tries evicting `evicted` in place of LRU's `kept`. `indices` are (kept, evicted)."""
        kind = Kind.CLOSE_VICTIM
        if indices[0] > _CLEAR * indices[1]:
            is_cheap = sum(map(self._cost, kept)) > _CLEAR * sum(map(self._cost, evicted))
            kind = Kind.CHEAP_VICTIM if is_cheap else Kind.CLEAR_VICTIM
        acts = self._balances.allows(kind)
        payoffs = {s: self._cost(s) for s in kept} | {s: -self._cost(s) for s in evicted}
        self._make(_Trial(kind, self._client.is_alone, now, payoffs, kept if acts else evicted))
        return acts

    def on_start(self, winner: Replica, losers: list[Replica], kind: Kind, now: float) -> bool:
        """Tries a prewarm, which saves its request the start but not a cold cache."""
        acts, costs = self._balances.allows(kind), self._tables.way_back(winner)
        under_way = (trial for s in (winner, *losers) for trial in self.watched.get(s, ()))
        if not any(trial.kind is kind for trial in under_way):
            payoffs = {s: -self._cost(s) for s in losers}
            payoffs[winner] = costs.start_time * costs.holding_cost
            placed = [winner] if acts else losers
            self._make(_Trial(kind, self._client.is_alone, now, payoffs, placed, costs.start_time))
        return acts

    def _cost(self, replica: Replica) -> float:
        return self._tables.swap_time(replica) * self._tables.holding_cost(replica)

    def _make(self, trial: _Trial) -> None:
        unit = max(*map(abs, trial.payoffs.values()), 1e-9)
        for replica in trial.payoffs:
            trial.payoffs[replica] /= unit
            self.watched.setdefault(replica, []).append(trial)
        self._open.append(trial)
        if len(self._open) > _MOST_OPEN:
            self._settle(self._open[0], 0.0)

    # Settling them.

    def asked(self, replica: Replica, now: float) -> None:
        """Settles the trials of a `watched` replica, for which a request has come."""
        for trial in list(self.watched[replica]):
            swaps, age = trial.payoffs[replica], now - trial.made_at
            is_in_time = age > _IN_TIME * self._tables.swap_time(replica)
            if is_in_time and (swaps < 0 or trial.kind not in _PREDICTED):
                swaps *= self._unforeseen(replica)
            if swaps > 0 and age < trial.start_time:
                swaps *= age / trial.start_time
            self._settle(trial, swaps)

    def answered(self, request: Request) -> None:
        """Credits the balances with the time that a request queued beyond its replica's start."""
        waited = request.admitted - request.arrived
        if (queued := waited - request.replica.mean_start_time) > 0:
            self._balances.queued(queued / self._forecast.plain.time_scale)

    def evicted(self, replica: Replica) -> None:
        """Ends as draws the trials that placed a `watched` replica, which has lost its slot."""
        for trial in [trial for trial in self.watched[replica] if replica in trial.placed]:
            self._settle(trial, 0.0)

    def _unforeseen(self, replica: Replica) -> float:
        """The share of a replica's requests for which no prewarm would be ready."""
        share, has_period = self._forecast.foreseen(replica.service.id)
        kinds = (Kind.LOOSE_PERIOD, Kind.TIGHT_PERIOD) if has_period else (Kind.FOLLOWER,)
        return 1 - share if share and any(map(self._balances.allows, kinds)) else 1.0

    def _settle(self, trial: _Trial, swaps: float) -> None:
        self._open.remove(trial)
        for replica in trial.payoffs:
            self.watched[replica].remove(trial)
            if not self.watched[replica]:
                del self.watched[replica]
        if trial.is_alone and (trial.kind is Kind.GUESS or trial.kind in _PREDICTED):
            swaps -= _FEE * max(trial.payoffs.values())
        self._balances.book(trial.kind, swaps, is_alone=trial.is_alone)
