"""Each service's demand: the plain forecast, with what its cues foretell in place of their share.

An expectation becomes the rate at which a steady demand would earn a slot as well, so the keep and
start indices need to know nothing of it. With no cue that has proved itself, this is the plain
forecast exactly.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from heapq import heappop, heappush

from slotwise.foresight.cues import RHYTHM_FIELDS, Expectation, Follower, Rhythm
from slotwise.foresight.demand import Demand

# Times are in units of the edge's time scale, its mean start time.
_SILENCE = 1.0  # a request after this much silence opens a burst
_WINDOW = 6.0  # the longest that one service may follow another
_MOST_FOLLOWERS, _SUSPECTS = 4, 2
_FORGETTABLE = 0.15  # a follower whose promise is below this gives way to a new one
_EITHER = 1.2  # two followers whose chances add up to less are alternatives
# These are in units of the service's own start time.
_EARLY = 1.25  # a start varies, and an eviction comes before it
_LEAST_HELD = 0.2
_LONG_GAP = 60.0  # seconds. A rhythm with shorter gaps is soon learned again


@dataclass(slots=True)
class _Habits:
    """All that is kept for one service, which is bounded."""

    asked_at: float
    rhythm: Rhythm
    burst: float = 0.0
    """How long one usually lasts."""
    foreseen: float = 0.0
    """The share of its bursts that were expected."""
    lead: float = 0.0
    followers: dict[int, Follower] = field(default_factory=dict)
    awaited: dict[Follower, None] = field(default_factory=dict)
    """Its own places among others' followers that are being tried."""
    expected: Expectation | None = None
    """The likeliest that those give."""


class Forecast:
    def __init__(self, now: float) -> None:
        self.plain = Demand(now)
        self._habits: dict[int, _Habits] = {}
        self._credit = {False: 0.6, True: 0.8}  # how often new loose and tight periods have held
        self._openings: deque[tuple[int, float]] = deque(maxlen=_SUSPECTS)
        self._agenda: list[tuple[float, int]] = []  # when to see whether each is due
        self._due: dict[int, None] = {}
        self.changed: list[int] = []
        """Those whose forecast another's request has changed. Whoever reads it empties it."""
        self._unsaved: set[int] = set()
        self._booted = math.inf
        self._saved: set[int] = set()  # those whose next beat the next boot would await

    # Learning.

    def notice(self, service: int, now: float, lead: float) -> None:
        """A request, here or at a peer. `lead` is how long the service takes to start."""
        if (own := self._habits.get(service)) is None:
            own = self._habits[service] = _Habits(now, Rhythm(opened=now, beat=now))
            self._open(service, own, now, lead)
            return
        expected = own.expected
        if own.awaited:
            window = _WINDOW * self.plain.time_scale
            for follower in own.awaited:
                if now < follower.cued_at + window:
                    follower.hit(now)
            own.awaited, own.expected = {}, None
            if expected is not None:
                self._rule_out_others(expected)
        if now > own.asked_at + _SILENCE * self.plain.time_scale:
            own.burst += 0.3 * (own.asked_at - own.rhythm.opened - own.burst)
            was_trusted = own.rhythm.trusted
            on_beat = own.rhythm.open(now, self._credit)
            foreseen = on_beat or (expected is not None and now < expected.latest)
            own.foreseen += 0.2 * (foreseen - own.foreseen)
            if own.rhythm.trusted and not was_trusted:
                own.foreseen = max(own.foreseen, own.rhythm.hits / own.rhythm.tries)
            self._open(service, own, now, lead)
        own.asked_at = now

    def _rule_out_others(self, met: Expectation) -> None:
        """Followers of one cue whose chances add up to about 1 are alternatives, and one came."""
        for target in self._habits[met.source].followers:
            other = self._habits[target].expected
            if other and other.source == met.source and other.chance + met.chance < _EITHER:
                self._habits[target].expected = None
                self.changed.append(target)

    def _open(self, service: int, own: _Habits, now: float, lead: float) -> None:
        window, own.lead = _WINDOW * self.plain.time_scale, _EARLY * lead
        self._unsaved.add(service)
        self._book(service, own, own.rhythm.expectation(service, now))
        for source, at in self._openings:
            followers = self._habits[source].followers
            new = source != service and service not in followers
            if new and now < at + window and len(followers) < _MOST_FOLLOWERS:
                followers[service] = Follower(source, now - at)
        self._openings.append((service, now))
        for target, follower in list(own.followers.items()):
            theirs = self._habits[target]
            # Timers whose periods fit only seem to follow each other.
            if theirs.rhythm.proven or follower.promise < _FORGETTABLE:
                del own.followers[target]
                continue
            expected = follower.expectation(now)
            follower.cue(now, -math.expm1(-window * self.plain.peek(target, now)))
            theirs.awaited[follower] = None
            if len(theirs.awaited) > 2 * _MOST_FOLLOWERS:
                del theirs.awaited[next(iter(theirs.awaited))]
            rival = theirs.expected
            if expected and (not rival or rival.latest < now or rival.chance < expected.chance):
                theirs.expected = expected
                self.changed.append(target)
                self._book(target, theirs, expected)

    def _book(self, service: int, own: _Habits, expected: Expectation | None) -> None:
        if expected is not None:
            heappush(self._agenda, (expected.earliest - own.lead, service))
            if len(self._agenda) > 4 * len(self._habits):  # nobody has looked for a long while
                self._agenda = sorted(self._agenda)[-2 * len(self._habits) :]

    # Telling.

    def _expectations(self, service: int, own: _Habits, now: float) -> Iterator[Expectation]:
        if own.expected is not None and now < own.expected.latest:
            yield own.expected
        if (beat := own.rhythm.expectation(service, now)) is not None:
            yield beat

    def rate(self, service: int, plain: float, now: float) -> tuple[float, float]:
        """From its plain rate; and until when that will do. `now` may be in the future."""
        own = self._habits.get(service)
        if own is None or not (own.rhythm.period or own.expected or own.foreseen > 0.05):
            return plain, math.inf
        until = own.rhythm.opened + 2 * own.burst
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
        """The share of a start that one made now is expected to spare the request."""
        ahead, lead = (expected.earliest + expected.latest) / 2 - now, self._habits[service].lead
        return expected.chance * min(max(ahead, 0.0) / lead, 1.0) if lead else expected.chance

    def is_spent(self, service: int) -> bool:
        """Whether its requests are mostly foreseen, so that little is to come in between."""
        return (own := self._habits.get(service)) is not None and own.foreseen > 0.5

    def foreseen(self, service: int) -> tuple[float, bool]:
        """The share of its bursts that were expected, and whether it has a rhythm."""
        own = self._habits.get(service)
        return (0.0, False) if own is None else (own.foreseen, own.rhythm.trusted)

    @property
    def next_due(self) -> float:
        return self._agenda[0][0] if self._agenda else math.inf

    def due(self, now: float) -> dict[int, Expectation]:
        """Those that would have to start now to be ready."""
        while self._agenda and self._agenda[0][0] <= now:
            self._due[heappop(self._agenda)[1]] = None
        due = {}
        for service in list(self._due):
            own = self._habits[service]
            coming = list(self._expectations(service, own, now))
            if near := [each for each in coming if each.earliest - own.lead <= now]:
                due[service] = max(near)
            else:
                del self._due[service]
                self._book(service, own, coming[-1] if coming else None)
        return due

    # Across a restart.

    def rhythms(self, now: float, *, everything: bool) -> dict[int, list[float]]:
        """Those worth keeping; unless `everything`, only the ones that changed since last time."""
        self._booted = min(self._booted, now)
        ended = {s for s in self._saved if not self._habits[s].rhythm.expectation(s, now)}
        chosen, self._unsaved = self._habits if everything else self._unsaved | ended, set()
        rows = {}
        for service in sorted(chosen):
            rhythm = self._habits[service].rhythm
            if rhythm.trusted or rhythm.gap >= _LONG_GAP or service in self._saved:
                rows[service] = rhythm.row(self._booted, now)
            (self._saved.add if rhythm.expectation(service, now) else self._saved.discard)(service)
        return rows

    def restore(self, service: int, row: Sequence[float], now: float, lead: float) -> None:
        """Unless it has been asked for since. Beats that fell meanwhile are not held against it."""
        if service in self._habits:
            return
        rhythm = Rhythm(**dict(zip(RHYTHM_FIELDS, row, strict=True)))
        own = self._habits[service] = _Habits(now, rhythm)
        own.asked_at = rhythm.opened = min(rhythm.opened, now)
        own.lead = _EARLY * lead
        if rhythm.period > 1e-3 and rhythm.tries:
            rhythm.beat = now - (now - rhythm.beat) % rhythm.period
            rhythm.hits = min(rhythm.hits, rhythm.tries)
            own.foreseen = rhythm.trusted * rhythm.hits / rhythm.tries
            self._book(service, own, rhythm.expectation(service, now))
            self._saved.add(service)
        else:
            rhythm.period = 0.0
