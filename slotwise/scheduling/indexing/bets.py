"""Was it right to evict or start another than LRU would? That is a bet on the next requests.

A bet backs the services that the forecast would have placed, against those that LRU would. It is
won or lost by whichever is asked for first. A kind of bet that is not trusted is still made on
paper, and settled in the same way, so that it can win its trust back.
"""

from collections.abc import Collection
from dataclasses import dataclass

from slotwise.foresight.forecast import Forecast
from slotwise.scheduling.indexing.lone_client import LoneClient
from slotwise.scheduling.indexing.tables import Tables
from slotwise.scheduling.indexing.trust import Kind, Trust
from slotwise.scheduling.services import Replica, Request

_MOST_OPEN = 32
_CLEAR = 3.0  # one figure is clearly above another at so many times it
_IN_TIME = 2.0  # swap times, in which an evicted service could have been started ahead again
_FEE = 0.1  # of a start that one person did not ask for, so that a tie is no reason to make it
_CUES = (Kind.LOOSE_RHYTHM, Kind.TIGHT_RHYTHM, Kind.FOLLOWER)


@dataclass(slots=True, eq=False)
class _Bet:
    kind: Kind
    is_alone: bool
    made_at: float
    payoffs: dict[Replica, float]
    """By the service that is asked for first, as a share of the dearest one's swap."""
    placed: Collection[Replica]
    """The side that really has the slot. Once that is evicted too, neither choice has mattered."""
    start_time: float = 0.0
    """Of a start ahead. A request that comes sooner than this is spared only a part of it."""


class Bets:
    def __init__(
        self, tables: Tables, forecast: Forecast, trust: Trust, client: LoneClient
    ) -> None:
        self._tables, self._forecast, self._client = tables, forecast, client
        self._trust = trust
        self._open: list[_Bet] = []
        self.staked: dict[Replica, list[_Bet]] = {}
        """The open bets, by each service that would settle them."""

    # Making them. Each of these says whether to act on it.

    def on_victim(
        self,
        spared: list[Replica],
        evicted: list[Replica],
        indices: tuple[float, float],
        now: float,
    ) -> bool:
        """LRU would evict the `spared`. The keep `indices` are theirs in all, and the others'."""
        kind = Kind.CLOSE_VICTIM
        if indices[0] > _CLEAR * indices[1]:
            is_cheap = sum(map(self._cost, spared)) > _CLEAR * sum(map(self._cost, evicted))
            kind = Kind.CHEAP_VICTIM if is_cheap else Kind.CLEAR_VICTIM
        acts = self.allows(kind)
        payoffs = {s: self._cost(s) for s in spared} | {s: -self._cost(s) for s in evicted}
        self._make(_Bet(kind, self._client.is_alone, now, payoffs, spared if acts else evicted))
        return acts

    def on_start(self, winner: Replica, losers: list[Replica], kind: Kind, now: float) -> bool:
        """To start one ahead spares its request the start, but nothing of what has gone cold."""
        acts, costs = self.allows(kind), self._tables.way_back(winner)
        if not any(bet.kind is kind for s in (winner, *losers) for bet in self.staked.get(s, ())):
            payoffs = {s: -self._cost(s) for s in losers}
            payoffs[winner] = costs.start_time * costs.holding_cost
            placed = [winner] if acts else losers
            self._make(_Bet(kind, self._client.is_alone, now, payoffs, placed, costs.start_time))
        return acts

    def allows(self, kind: Kind) -> bool:
        return self._trust.allows(kind, is_alone=self._client.is_alone)

    def _cost(self, replica: Replica) -> float:
        return self._tables.swap_time(replica) * self._tables.holding_cost(replica)

    def _make(self, bet: _Bet) -> None:
        unit = max(*map(abs, bet.payoffs.values()), 1e-9)
        for replica in bet.payoffs:
            bet.payoffs[replica] /= unit
            self.staked.setdefault(replica, []).append(bet)
        self._open.append(bet)
        if len(self._open) > _MOST_OPEN:
            self._settle(self._open[0], 0.0)

    # Settling them.

    def asked(self, replica: Replica, now: float) -> None:
        """A request has come for a service that is `staked`."""
        for bet in list(self.staked[replica]):
            swaps, age = bet.payoffs[replica], now - bet.made_at
            is_in_time = age > _IN_TIME * self._tables.swap_time(replica)
            if is_in_time and (swaps < 0 or bet.kind not in _CUES):
                swaps *= self._unforeseen(replica)
            if swaps > 0 and age < bet.start_time:
                swaps *= age / bet.start_time
            self._settle(bet, swaps)

    def answered(self, request: Request) -> None:
        """This request waited for a start. Whatever it waited beyond that, it was in a queue."""
        waited = request.admitted - request.arrived
        if (queued := waited - request.replica.mean_start_time) > 0:
            self._trust.queued(queued / self._forecast.plain.time_scale)

    def evicted(self, replica: Replica) -> None:
        """A service that is `staked` has lost its slot."""
        for bet in [bet for bet in self.staked[replica] if replica in bet.placed]:
            self._settle(bet, 0.0)

    def _unforeseen(self, replica: Replica) -> float:
        """The share of its requests that would wait, since no start ahead would be ready."""
        share, has_rhythm = self._forecast.foreseen(replica.service.id)
        kinds = (Kind.LOOSE_RHYTHM, Kind.TIGHT_RHYTHM) if has_rhythm else (Kind.FOLLOWER,)
        return 1 - share if share and any(map(self.allows, kinds)) else 1.0

    def _settle(self, bet: _Bet, swaps: float) -> None:
        self._open.remove(bet)
        for replica in bet.payoffs:
            self.staked[replica].remove(bet)
            if not self.staked[replica]:
                del self.staked[replica]
        if bet.is_alone and (bet.kind is Kind.GUESS or bet.kind in _CUES):
            swaps -= _FEE * max(bet.payoffs.values())
        self._trust.book(bet.kind, swaps, is_alone=bet.is_alone)
