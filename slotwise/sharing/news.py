"""What an edge tells its peers, and the picture of it that they keep."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Final, NamedTuple

from slotwise.model import Seat
from slotwise.scheduling.phases import STOPPED, UNPLACED, Phase

NEWS_GAP: Final = 0.05
"""A change is told at once, but no sooner than this after the last."""
SILENCES: Final = (0.0, *(0.1 * 3.0**n for n in range(11)))
"""What an idle service is worth is told for these lengths of silence, so it is told only once."""


class Terms(NamedTuple):
    """A service as one edge lists it."""

    seats: tuple[Seat, ...]
    limit: int
    max_wait: float
    weight: float
    pinned: bool


class Mean(NamedTuple):
    samples: int = 0
    seconds: float = 0.0


class State(NamedTuple):
    """A service at one edge. Times are on the clock of whoever holds this."""

    phase: Phase = STOPPED
    since: float = 0.0
    """When the phase began; or, if it is running, when it last ended a request or got work."""
    present: int = 0
    wanted: bool = False
    """It is not placed, and waits for a slot."""
    seat: Seat = ()
    failures: int = 0
    start: Mean = Mean()
    wake: Mean = Mean()
    delivery: Mean = Mean()
    rate: float = 0.0
    losses: tuple[float, ...] = ()
    """The waiting that its eviction would cause, in weighted seconds, after each of SILENCES."""
    asks: int = 0
    """Requests that have come to it, from which peers learn its demand too."""

    @property
    def held(self) -> bool:
        return self.wanted or self.phase not in UNPLACED

    def loss(self, now: float) -> float:
        losses, silence = self.losses, max(now - self.since, 0.0)
        at = bisect_right(SILENCES, silence)
        if at >= len(losses):
            return losses[-1] * min(SILENCES[-1] / (silence or 1.0), 1.0) if losses else 0.0
        if at == 1 or not losses[at]:
            return losses[at]
        share = math.log(silence / SILENCES[at - 1], SILENCES[at] / SILENCES[at - 1])
        return float(losses[at - 1] ** (1 - share) * losses[at] ** share)


UNUSED: Final = State()


class News(NamedTuple):
    """The first has everything. Later ones have what changed."""

    states: Mapping[str, State]
    terms: Mapping[str, Terms] | None = None
    """If there are any, all that was told before is void."""
    room: Seat = ()


@dataclass(slots=True, eq=False)
class View:
    """One edge, as of its last news."""

    name: str
    hop: float = 0.0
    """What forwarding to it adds to a request."""
    room: Seat = ()
    terms: Mapping[str, Terms] = field(default_factory=dict)
    states: dict[str, State] = field(default_factory=dict)
    held: dict[str, State] = field(default_factory=dict)
    """Those of `states` that are placed, or wait to be."""

    def hear(self, news: News) -> None:
        if news.terms is not None:
            self.terms, self.room, self.states, self.held = news.terms, news.room, {}, {}
        for service, state in news.states.items():
            self.put(service, state)

    def put(self, service: str, state: State) -> None:
        if service in self.terms:
            self.states[service] = state
            if state.held:
                self.held[service] = state
            else:
                self.held.pop(service, None)
