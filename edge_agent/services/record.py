"""How each service has fared since the agent started, for people to see."""

from collections import defaultdict, deque
from time import monotonic

from slotwise.scheduling.actions import Cause
from slotwise.scheduling.services import Service
from slotwise.v1 import types_pb2

_LATENCIES = 500
_LONGEST_WHY = 300


class Record:
    __slots__ = (
        "failed",
        "failed_at",
        "latencies",
        "rejected",
        "server_errors",
        "timed_out",
        "why",
    )

    def __init__(self) -> None:
        self.failed = self.rejected = self.timed_out = self.server_errors = 0
        self.latencies: deque[float] = deque(maxlen=_LATENCIES)
        self.why, self.failed_at = "", 0.0

    def describe(self) -> types_pb2.Outcomes:
        outcomes = types_pb2.Outcomes(
            failed=self.failed,
            rejected=self.rejected,
            timed_out=self.timed_out,
            server_errors=self.server_errors,
            last_failure=self.why,
            last_failure_age_seconds=monotonic() - self.failed_at if self.why else 0.0,
        )
        if ordered := sorted(self.latencies):
            outcomes.p50_latency_seconds = ordered[(len(ordered) - 1) // 2]
            outcomes.p99_latency_seconds = ordered[len(ordered) * 99 // 100]
        return outcomes


class Records:
    def __init__(self) -> None:
        self.of: defaultdict[Service, Record] = defaultdict(Record)
        self.unreported: set[Service] = set()

    def served(self, service: Service, status: int, latency: float) -> None:
        self.of[service].latencies.append(latency)
        self.unreported.add(service)
        if status >= 500:
            self.of[service].server_errors += 1
            self.failure(service, f"it answered {status}")

    def unserved(self, service: Service, outcome: str, why: str) -> None:
        record = self.of[service]
        record.failed += outcome == "failed"
        record.rejected += outcome == "rejected"
        record.timed_out += outcome == "timeout"
        if outcome in ("failed", "rejected", "timeout") and Cause.UNLOADED.value not in why:
            self.failure(
                service,
                why.removeprefix(f"{service.spec.name}: ") or f"a request ended as {outcome}",
            )

    def failure(self, service: Service, why: str) -> None:
        """Of a request or of the service itself. Readers see it, so it never holds output."""
        record = self.of[service]
        record.why, record.failed_at = why[:_LONGEST_WHY], monotonic()
        self.unreported.add(service)
