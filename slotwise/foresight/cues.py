"""A cue is a burst of requests that foretells another: of the same service, or of a second one.

Both kinds keep their own score, and both give an Expectation.
"""

from dataclasses import dataclass, field
from typing import Final, NamedTuple

_BEFORE, _AFTER = 1.0, 3.0  # a window, in mean errors to either side

_KEPT_FOLLOWER = 0.98  # of a score, at each try
_SURE = 4.0  # standard deviations above chance

_KEPT = 0.94  # of a score, at each beat
_TRUSTED = 0.55  # the share of hits above which a rhythm is acted on
_PROVEN = 4.0  # hits
_STRAY = 0.5  # of a try: what a burst off the beat costs
_TOLERANCE, _TIGHT = 0.12, 0.02  # of a period: how far three gaps may differ, and differ little
_EXACT = 0.01  # of a period: the mean error of a timer, and not of a person
_MOST_SKIPS = 2
_ENDING = 0.05  # the chance that a beat is the last
_PHASE_GAIN, _PERIOD_GAIN = 0.5, 0.12
RHYTHM_FIELDS: Final = ("opened", "gap", "gap_before", "period", "beat", "spread", "hits", "tries")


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
        """Whether its time is so exact that chance would hardly have made it."""
        return self.latest - self.earliest < (_BEFORE + _AFTER) * _EXACT * self.lag


class Follower:
    """How often, and how soon, one service is asked for after another."""

    __slots__ = ("_by_chance", "_hits", "_tries", "cued_at", "lag", "source", "spread")

    def __init__(self, source: int, lag: float) -> None:
        self.source, self.lag, self.spread = source, lag, lag / 4
        self._tries = self._hits = self._by_chance = 0.0
        self.cued_at = 0.0

    def cue(self, now: float, by_chance: float) -> None:
        """`by_chance` is how likely the plain forecast thinks a request within the window."""
        self._tries = _KEPT_FOLLOWER * self._tries + 1
        self._hits *= _KEPT_FOLLOWER
        self._by_chance = _KEPT_FOLLOWER * self._by_chance + by_chance
        self.cued_at = now

    def hit(self, now: float) -> None:
        self._hits += 1
        gain, error = max(1 / (self._hits + 1), 0.1), now - self.cued_at - self.lag
        self.lag += gain * error
        self.spread += gain * (abs(error) - self.spread)

    @property
    def promise(self) -> float:
        """For choosing which to forget. One that is untried gets the benefit of the doubt."""
        return (self._hits - self._by_chance + 0.5) / (self._tries + 2)

    def expectation(self, now: float) -> Expectation | None:
        """Before `cue`. There is none unless it has come true far more often than by chance."""
        excess, spare = self._hits - self._by_chance, self._tries - self._by_chance
        if excess < 1 or excess * excess < _SURE**2 * (
            self._by_chance * spare / self._tries + 0.25
        ):
            return None
        middle, chance = now + self.lag, min(excess / (spare + 1), 1.0)
        window = middle - _BEFORE * self.spread, middle + _AFTER * self.spread
        return Expectation(chance, *window, middle, self.source, self.lag)


@dataclass(slots=True)
class Rhythm:
    """A service's period, if it has one. It allows for jitter, skipped beats and strays."""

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
        """A burst begins. Returns whether that was on the beat."""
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
        """Three gaps can be alike by chance, and be trusted for a while."""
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
        """For the next boot, which cannot tell the beats that were missed before it."""
        values = {name: getattr(self, name) for name in RHYTHM_FIELDS}
        if self.period:
            values["tries"] += self._missed(now) - self._missed(booted)
            values["period"] *= self._missed(now) <= _MOST_SKIPS
        return list(values.values())

    def _window(self) -> float:
        return min(self.spread + self.period / 1000, self.period / 10)

    def _missed(self, now: float) -> int:
        return max(int((now - _AFTER * self._window() - self.beat) // self.period), 0)

    def expectation(self, service: int, now: float) -> Expectation | None:
        """Of the next beat whose window has not closed."""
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
