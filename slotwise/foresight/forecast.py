"""Forecasts each service's demand: the plain forecast, corrected by its predictors.

A predicted request is converted into the steady rate that would earn a slot equally well, so the
keep and start indices need only a rate. Until a predictor has proved itself, the result is the
plain forecast exactly.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from heapq import heappop, heappush

from slotwise.foresight.demand import Demand
from slotwise.foresight.predictors import PERIOD_FIELDS, Expectation, Follower, Period

# Times are in units of the edge's time scale, its mean start time.
_SILENCE = 1.0  # a request after this much silence opens a burst
_WINDOW = 6.0  # the longest that one service may follow another
_MOST_FOLLOWERS, _SUSPECTS = 4, 2
_FORGETTABLE = 0.15  # a follower whose promise is below this gives way to a new one
_EITHER = 1.2  # two followers whose chances add up to less are alternatives
# These are in units of the service's own start time.
_EARLY = 1.25  # a start varies, and an eviction comes before it
_LEAST_HELD = 0.2
_LONG_GAP = 60.0  # seconds. A period with shorter gaps is soon learned again


@dataclass(slots=True)
class _Predictors:
    """One service's predictors, and what they now expect."""

    asked_at: float
    periodic: Period
    burst: float = 0.0
    """How long its bursts usually last."""
    foreseen: float = 0.0
    """The share of its bursts that were expected."""
    lead: float = 0.0
    followers: dict[int, Follower] = field(default_factory=dict)
    awaited: dict[Follower, None] = field(default_factory=dict)
    """The predictors that say it follows another service, and now wait for its request."""
    expected: Expectation | None = None
    """The likeliest expectation of those in `awaited`."""


class Forecast:
    def __init__(self, now: float) -> None:
        self.plain = Demand(now)
        self._predictors: dict[int, _Predictors] = {}
        self._credit = {False: 0.6, True: 0.8}  # how often new loose and tight periods have held
        self._openings: deque[tuple[int, float]] = deque(maxlen=_SUSPECTS)
        self._agenda: list[tuple[float, int]] = []  # when to see whether each is due
        self._due: dict[int, None] = {}
        self.changed: list[int] = []
        """Services whose forecast another's request has changed. The reader empties the list."""
        self._unsaved: set[int] = set()
        self._booted = math.inf
        self._saved: set[int] = set()  # those whose next beat the next boot would await

    # Learning.

    def notice(self, service: int, now: float, lead: float) -> None:
        """Notes a request, here or at a peer. `lead` is how long the service takes to start."""
        if (own := self._predictors.get(service)) is None:
            own = self._predictors[service] = _Predictors(now, Period(opened=now, beat=now))
            self._open(service, own, now, lead)
            return
        expected = own.expected
        if own.awaited:
            window = _WINDOW * self.plain.time_scale
            for follower in own.awaited:
                if now < follower.triggered_at + window:
                    follower.hit(now)
            own.awaited, own.expected = {}, None
            if expected is not None:
                self._rule_out_others(expected)
        if now > own.asked_at + _SILENCE * self.plain.time_scale:
            own.burst += 0.3 * (own.asked_at - own.periodic.opened - own.burst)
            was_trusted = own.periodic.trusted
            on_beat = own.periodic.open(now, self._credit)
            foreseen = on_beat or (expected is not None and now < expected.latest)
            own.foreseen += 0.2 * (foreseen - own.foreseen)
            if own.periodic.trusted and not was_trusted:
                own.foreseen = max(own.foreseen, own.periodic.hits / own.periodic.tries)
            self._open(service, own, now, lead)
        own.asked_at = now

    def _rule_out_others(self, met: Expectation) -> None:
        """One follower of a source has come, so those that are its alternatives will not."""
        for target in self._predictors[met.source].followers:
            other = self._predictors[target].expected
            if other and other.source == met.source and other.chance + met.chance < _EITHER:
                self._predictors[target].expected = None
                self.changed.append(target)

    def _open(self, service: int, own: _Predictors, now: float, lead: float) -> None:
        window, own.lead = _WINDOW * self.plain.time_scale, _EARLY * lead
        self._unsaved.add(service)
        self._book(service, own, own.periodic.expectation(service, now))
        for source, at in self._openings:
            followers = self._predictors[source].followers
            new = source != service and service not in followers
            if new and now < at + window and len(followers) < _MOST_FOLLOWERS:
                followers[service] = Follower(source, now - at)
        self._openings.append((service, now))
        for target, follower in list(own.followers.items()):
            theirs = self._predictors[target]
            # Timers whose periods fit only seem to follow each other.
            if theirs.periodic.proven or follower.promise < _FORGETTABLE:
                del own.followers[target]
                continue
            expected = follower.expectation(now)
            follower.trigger(now, -math.expm1(-window * self.plain.peek(target, now)))
            theirs.awaited[follower] = None
            if len(theirs.awaited) > 2 * _MOST_FOLLOWERS:
                del theirs.awaited[next(iter(theirs.awaited))]
            rival = theirs.expected
            if expected and (not rival or rival.latest < now or rival.chance < expected.chance):
                theirs.expected = expected
                self.changed.append(target)
                self._book(target, theirs, expected)

    def _book(self, service: int, own: _Predictors, expected: Expectation | None) -> None:
        if expected is not None:
            heappush(self._agenda, (expected.earliest - own.lead, service))
            if len(self._agenda) > 4 * len(self._predictors):  # nobody has looked for a long while
                self._agenda = sorted(self._agenda)[-2 * len(self._predictors) :]

    # Telling.

    def _expectations(self, service: int, own: _Predictors, now: float) -> Iterator[Expectation]:
        if own.expected is not None and now < own.expected.latest:
            yield own.expected
        if (beat := own.periodic.expectation(service, now)) is not None:
            yield beat

    def rate(self, service: int, plain: float, now: float) -> tuple[float, float]:
        """The `plain` rate as corrected, and until when it is valid. `now` may be in the future."""
        own = self._predictors.get(service)
        if own is None or not (own.periodic.period or own.expected or own.foreseen > 0.05):
            return plain, math.inf
        until = own.periodic.opened + 2 * own.burst
        if now >= until:
            plain, until = plain * (1 - own.foreseen), math.inf
        for expected in self._expectations(service, own, now):
            early, width = expected.earliest - now, expected.latest - max(expected.earliest, now)
            held = max(max(early, 0.0) + width / 2, own.lead * _LEAST_HELD, 1e-3)
            if early > own.lead * 1.001:
                # It can go and come back in time, so a slot until then is worth little to it.
                plain += expected.chance / held * own.lead / early
                review_at = now + max((early - own.lead) / 2, own.lead / 4)
                until = min(until, review_at, expected.earliest - own.lead)
            else:
                plain += expected.chance / held
                until = min(until, expected.latest, now + held / 2)
        return plain, until

    def saving(self, service: int, expected: Expectation, now: float) -> float:
        """The share of a start's time that the `expected` request is saved by starting now."""
        lead = self._predictors[service].lead
        ahead = (expected.earliest + expected.latest) / 2 - now
        return expected.chance * min(max(ahead, 0.0) / lead, 1.0) if lead else expected.chance

    def is_spent(self, service: int) -> bool:
        """Whether its requests are mostly foreseen, so that little is to come in between."""
        return (own := self._predictors.get(service)) is not None and own.foreseen > 0.5

    def foreseen(self, service: int) -> tuple[float, bool]:
        """The share of a service's bursts that were predicted, and whether it has a period."""
        own = self._predictors.get(service)
        return (0.0, False) if own is None else (own.foreseen, own.periodic.trusted)

    @property
    def next_due(self) -> float:
        return self._agenda[0][0] if self._agenda else math.inf

    def due(self, now: float) -> dict[int, Expectation]:
        """The services that must start now to be ready for a predicted request."""
        while self._agenda and self._agenda[0][0] <= now:
            self._due[heappop(self._agenda)[1]] = None
        due = {}
        for service in list(self._due):
            own = self._predictors[service]
            coming = list(self._expectations(service, own, now))
            if near := [each for each in coming if each.earliest - own.lead <= now]:
                due[service] = max(near)
            else:
                del self._due[service]
                self._book(service, own, coming[-1] if coming else None)
        return due

    # Across a restart.

    def periods(self, now: float, *, everything: bool) -> dict[int, list[float]]:
        """The periods worth saving. Unless `everything`, only those changed since the last call."""
        self._booted = min(self._booted, now)
        ended = {s for s in self._saved if not self._predictors[s].periodic.expectation(s, now)}
        chosen, self._unsaved = self._predictors if everything else self._unsaved | ended, set()
        rows = {}
        for service in sorted(chosen):
            periodic = self._predictors[service].periodic
            if periodic.trusted or periodic.gap >= _LONG_GAP or service in self._saved:
                rows[service] = periodic.row(self._booted, now)
            is_expected = periodic.expectation(service, now) is not None
            (self._saved.add if is_expected else self._saved.discard)(service)
        return rows

    def restore(self, service: int, row: Sequence[float], now: float, lead: float) -> None:
        """Loads a saved period, unless the service has been asked for since this boot."""
        if service in self._predictors:
            return
        periodic = Period(**dict(zip(PERIOD_FIELDS, row, strict=True)))
        own = self._predictors[service] = _Predictors(now, periodic)
        own.asked_at = periodic.opened = min(periodic.opened, now)
        own.lead = _EARLY * lead
        if periodic.period > 1e-3 and periodic.tries:
            periodic.beat = now - (now - periodic.beat) % periodic.period
            periodic.hits = min(periodic.hits, periodic.tries)
            own.foreseen = periodic.trusted * periodic.hits / periodic.tries
            self._book(service, own, periodic.expectation(service, now))
            self._saved.add(service)
        else:
            periodic.period = 0.0
