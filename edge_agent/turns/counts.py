"""How requests have ended, for the metrics, the reports and the access log."""

from bisect import bisect_left
from collections import Counter, defaultdict

from edge_agent.services.record import Records
from edge_agent.turns.access_log import AccessLog
from slotwise.scheduling.services import Service

BUCKETS = (
    *(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 40),
    60,  # an alert's threshold must be a bound, or the quantile is a guess just where it matters
    *(80, 160, 320),
)


class Histogram:
    """Plain counts, which cost a request a tenth of what the client library's locks do."""

    __slots__ = ("counts", "total")

    def __init__(self) -> None:
        self.counts, self.total = [0] * (len(BUCKETS) + 1), 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS, seconds)] += 1
        self.total += seconds


class RequestCounts:
    def __init__(self, records: Records, access_log: AccessLog | None) -> None:
        self._records, self._access_log = records, access_log
        self.outcomes: Counter[tuple[Service, str]] = Counter()
        self.to_origin: Counter[tuple[Service, str]] = Counter()
        self.durations: defaultdict[Service, Histogram] = defaultdict(Histogram)
        self.waits: defaultdict[Service, Histogram] = defaultdict(Histogram)

    def add(
        self,
        service: Service,
        outcome: str,
        status: int,
        arrived: float,
        latency: float,
        wait: float,
        client: str,
        why: str = "",
    ) -> None:
        self.outcomes[service, outcome] += 1
        self.waits[service].observe(wait if wait > 0 else 0.0)
        if outcome == "served":
            self.durations[service].observe(latency)
            self._records.served(service, status, latency)
        else:
            self._records.unserved(service, outcome, why)
        if self._access_log is not None:
            self._access_log.add(service.spec.name, arrived, latency, wait, outcome, status, client)
