"""Two predictors of a service's next burst of requests: its own period, and another service.

Each keeps its own hit rate, and gives an Expectation. A beat is a time when a period says "now".
"""

from dataclasses import dataclass, field
from typing import Final, NamedTuple

_BEFORE, _AFTER = 1.0, 3.0  # a window, in mean errors to either side

_KEPT_FOLLOWER = 0.98  # of a score, at each try
_SURE = 4.0  # standard deviations above chance

_KEPT = 0.94  # of a score, at each beat
_TRUSTED = 0.55  # the share of hits above which a period is acted on
_PROVEN = 4.0  # hits
_STRAY = 0.5  # of a try: what a burst off the beat costs
_TOLERANCE, _TIGHT = 0.12, 0.02  # of a period: how far three gaps may differ, and differ little
_EXACT = 0.01  # of a period: the mean error of a timer, and not of a person
_MOST_SKIPS = 2
_ENDING = 0.05  # the chance that a beat is the last
_PHASE_GAIN, _PERIOD_GAIN = 0.5, 0.12
PERIOD_FIELDS: Final = ("opened", "gap", "gap_before", "period", "beat", "spread", "hits", "tries")


class Expectation(NamedTuple):
    chance: float
    earliest: float
    latest: float
    middle: float
    source: int
    """The service whose request foretold it."""
    lag: float

    @property
    def is_tight(self) -> bool:
        """Whether the window is so narrow that it is a timer's, and not a person's."""
        return self.latest - self.earliest < (_BEFORE + _AFTER) * _EXACT * self.lag


class Follower:
    """Predicts a request for one service from a burst of another, the `source`."""

    __slots__ = ("_by_chance", "_hits", "_tries", "lag", "source", "spread", "triggered_at")

    def __init__(self, source: int, lag: float) -> None:
        self.source, self.lag, self.spread = source, lag, lag / 4
        self._tries = self._hits = self._by_chance = 0.0
        self.triggered_at = 0.0

    def trigger(self, now: float, by_chance: float) -> None:
        """Notes a burst of the source. `by_chance` is how likely a request was anyway."""
        self._tries = _KEPT_FOLLOWER * self._tries + 1
        self._hits *= _KEPT_FOLLOWER
        self._by_chance = _KEPT_FOLLOWER * self._by_chance + by_chance
        self.triggered_at = now

    def hit(self, now: float) -> None:
        self._hits += 1
        gain, error = max(1 / (self._hits + 1), 0.1), now - self.triggered_at - self.lag
        self.lag += gain * error
        self.spread += gain * (abs(error) - self.spread)

    @property
    def promise(self) -> float:
        """The hit rate above chance, by which followers are dropped. A new one begins high."""
        return (self._hits - self._by_chance + 0.5) / (self._tries + 2)

    def expectation(self, now: float) -> Expectation | None:
        """What a burst now predicts, if it has come true far more often than by chance."""
        excess, others = self._hits - self._by_chance, self._tries - self._by_chance
        if excess < 1 or excess * excess < _SURE**2 * (
            self._by_chance * others / self._tries + 0.25
        ):
            return None
        middle, chance = now + self.lag, min(excess / (others + 1), 1.0)
        window = middle - _BEFORE * self.spread, middle + _AFTER * self.spread
        return Expectation(chance, *window, middle, self.source, self.lag)


@dataclass(slots=True)
class Period:
    """Predicts a service's bursts from their period. It allows for jitter and missed beats."""

    opened: float
    beat: float
    gap: float = 0.0
    gap_before: float = 0.0
    period: float = 0.0
    spread: float = 0.0
    hits: float = 0.0
    tries: float = 0.0
    _on_trial: bool | None = field(default=None, init=False)

    def open(self, now: float, credit: dict[bool, float]) -> bool:
        """Notes that a burst begins, and returns whether a trusted period predicted it."""
        gaps = (now - self.opened, self.gap, self.gap_before)
        self.opened, self.gap, self.gap_before = now, gaps[0], gaps[1]
        trusted = self.trusted
        on_beat = self.period > 0 and self._follow(now)
        if self._on_trial is not None:
            held = on_beat and gaps[0] < 1.5 * self.period
            credit[self._on_trial] += 0.1 * (held - credit[self._on_trial])
            self._on_trial = None
        doubled = on_beat and min(gaps) > 1.5 * self.period
        if (not on_beat or doubled) and gaps[2]:
            self._find(gaps, now, credit)
        return on_beat and trusted

    @property
    def trusted(self) -> bool:
        return self.period > 0 and self.hits > _TRUSTED * self.tries

    @property
    def proven(self) -> bool:
        """Whether it has held for longer than three gaps that were alike by chance would."""
        return self.trusted and self.hits > _PROVEN

    def _follow(self, now: float) -> bool:
        beats = max(round((now - self.beat) / self.period), 1)
        error = now - self.beat - beats * self.period
        allowed = min(4 * self.spread + _TIGHT * self.period, 0.25 * self.period)
        if beats > _MOST_SKIPS + 2:
            self.period = 0.0
        if not self.period or abs(error) > allowed:
            self.tries += _STRAY
            return False
        self.tries = _KEPT**beats * self.tries + beats
        self.hits = _KEPT**beats * self.hits + 1 - allowed / self.period  # less what luck could do
        self.beat = now - (1 - _PHASE_GAIN) * error
        self.period += _PERIOD_GAIN * error / beats
        self.spread += 0.2 * (abs(error) - self.spread)
        return True

    def _find(
        self, gaps: tuple[float, float, float], now: float, credit: dict[bool, float]
    ) -> None:
        least, middle, most = sorted(gaps)
        if middle > (1 + _TOLERANCE) * least:
            return
        skips = round(2 * most / (least + middle))
        period = (least + middle + most) / (2 + skips)
        errors = (period - least, abs(middle - period), abs(most - skips * period))
        if skips <= _MOST_SKIPS and max(errors) < _TOLERANCE * period / (1 + (skips > 1)):
            self.period, self.beat, self.spread = period, now, max(errors)
            self._on_trial = self.spread < _TIGHT * period
            self.hits, self.tries = 2 * credit[self._on_trial], 2.0

    def row(self, booted: float, now: float) -> list[float]:
        """The values to save. Beats missed so far are counted in, as the next boot cannot."""
        values = {name: getattr(self, name) for name in PERIOD_FIELDS}
        if self.period:
            values["tries"] += self._missed(now) - self._missed(booted)
            values["period"] *= self._missed(now) <= _MOST_SKIPS
        return list(values.values())

    def _window(self) -> float:
        return min(self.spread + self.period / 1000, self.period / 10)

    def _missed(self, now: float) -> int:
        return max(int((now - _AFTER * self._window() - self.beat) // self.period), 0)

    def expectation(self, service: int, now: float) -> Expectation | None:
        """Predicts the next beat whose window has not closed."""
        if not self.trusted:
            return None
        period, spread, missed = self.period, self._window(), self._missed(now)
        if missed > _MOST_SKIPS:
            return None
        middle, chance = self.beat + (missed + 1) * period, self.hits / self.tries
        # Each missed beat was either skipped, or the end of them.
        chance *= ((1 - chance) / (1 - chance + _ENDING)) ** missed
        window = middle - _BEFORE * spread, middle + _AFTER * spread
        return Expectation(chance, *window, middle, service, period)
