"""How requests have ended, for the metrics, the reports and the access log."""

from bisect import bisect_left
from collections import Counter, defaultdict, deque
from typing import NamedTuple

from edge_agent.runtime.access_log import AccessLog
from edge_agent.services.journal import Journal
from slotwise.refusals import OUTCOMES
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.services import Service
from slotwise.sharing.leases import LeaseState

_LATENCIES = 500
_KEPT = 0.8  # of the earlier answers' weight in a speed, at each new one
BUCKETS = (
    *(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 40),
    60,  # an alert's threshold must be a bound, or the quantile is a guess just where it matters
    *(80, 160, 320),
)


class Histogram:
    """Plain counts, which cost a request a tenth of what the client library's locks do."""

    def __init__(self) -> None:
        self.counts, self.total = [0] * (len(BUCKETS) + 1), 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS, seconds)] += 1
        self.total += seconds


class Usage(NamedTuple):
    """One answer's tokens."""

    prompt: int
    completion: int
    cached: int
    """They are among the prompt's."""
    seconds: float
    """For the completion."""
    reading_seconds: float = 0.0
    """For what was not cached of the prompt. 0 if that is not known apart from the completion's."""
    is_timed_by_server: bool = False
    tells_cached: bool = False
    """If not, `cached` may be 0 only because the server does not say."""


class Tokens:
    def __init__(self) -> None:
        self.prompt = self.completion = self.cached = 0
        self._written = self._seconds = 0.0

    def add(self, usage: Usage) -> None:
        self.prompt += usage.prompt
        self.completion += usage.completion
        self.cached += usage.cached
        if usage.completion > 1:  # the first comes with the reading of the prompt
            self._written = _KEPT * self._written + usage.completion
            self._seconds = _KEPT * self._seconds + usage.seconds

    @property
    def per_second(self) -> float:
        return self._written / max(self._seconds, 1e-6)


class Tally:
    def __init__(self) -> None:
        self.outcomes, self.server_errors = dict.fromkeys(OUTCOMES, 0), 0
        self.durations, self.waits = Histogram(), Histogram()
        self.latencies: deque[float] = deque(maxlen=_LATENCIES)
        self.named_outcomes: defaultdict[tuple[str, str], int] = defaultdict(int)
        self.client_tokens: defaultdict[tuple[str, str], int] = defaultdict(int)
        """By a key's name, which is empty for all that have none, and by kind."""

    def client_outcomes(self) -> dict[tuple[str, str], int]:
        """As `client_tokens`, by outcome."""
        unnamed = Counter(self.outcomes)
        for (_, outcome), count in self.named_outcomes.items():
            unnamed[outcome] -= count
        return {("", outcome): n for outcome, n in unnamed.items() if n} | self.named_outcomes


class RequestCounts:
    def __init__(self, journal: Journal, access_log: AccessLog | None) -> None:
        self._journal, self._access_log = journal, access_log
        self.of: defaultdict[Service, Tally] = defaultdict(Tally)
        self.tokens: dict[Service, Tokens] = {}
        self.to_origin: Counter[tuple[Service, str]] = Counter()
        self.ended, self.waited = 0, 0.0
        """Over all services: the requests, and the seconds that they have waited."""

    def add(
        self,
        service: Service,
        lease: LeaseState,
        outcome: str,
        status: int,
        latency: float,
        wait: float,
        why: str,
        tokens: tuple[int, int] | None = None,
        cold: tuple[float | None, float] = (None, 0.0),
    ) -> None:
        """`tokens` and `cold` are as in `Lease`."""
        journal, name = self._journal, service.name
        tally = self.of[service]
        tally.outcomes[outcome] += 1
        if lease.key.name:
            tally.named_outcomes[lease.key.name, outcome] += 1
        tally.waits.observe(waited := wait if wait > 0 else 0.0)
        self.ended += 1
        self.waited += waited
        if outcome == "served":
            tally.durations.observe(latency)
            tally.latencies.append(latency)
            journal.unreported.add(service)
            if status >= 500:
                tally.server_errors += 1
                journal.note_failure(service, f"it answered {status}", _number_of(lease))
        elif outcome in ("failed", "rejected", "timeout") and Cause.UNLOADED.value not in why:
            why = why.removeprefix(f"{name}: ") or f"a request ended as {outcome}"
            journal.note_failure(service, why, _number_of(lease))
        if self._access_log is not None:
            duration = latency - wait - cold[1]
            self._access_log.add(lease, duration, wait, outcome, status, tokens, cold[0])

    def add_client_usage(self, service: Service, name: str, usage: Usage) -> None:
        """Also for what an origin has answered, which is no part of the service's own."""
        tokens = self.of[service].client_tokens
        tokens[name, "prompt"] += usage.prompt
        tokens[name, "completion"] += usage.completion
        tokens[name, "cached"] += usage.cached

    def add_usage(self, service: Service, usage: Usage) -> None:
        if (tokens := self.tokens.get(service)) is None:
            tokens = self.tokens[service] = Tokens()
        tokens.add(usage)
        self._journal.unreported.add(service)


def _number_of(lease: LeaseState) -> int:
    return lease.replica.number if lease.replica else 0
