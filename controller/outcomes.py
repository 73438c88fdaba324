"""How an edge's requests have ended, as its agent last told. It is held in memory only."""

import time
from collections.abc import Mapping, Sequence

from slotwise.errors import InputError
from slotwise.v1.types_pb2 import Outcomes
from slotwise.wire.reports import LARGEST_TOTAL

_COUNTS = ("failed", "rejected", "timed_out", "server_errors")
_LARGEST_BYTES = 2000


def check_outcomes(told: Mapping[int, Outcomes], service_count: int) -> None:
    for service, each in told.items():
        times = (each.last_failure_age_seconds, each.p50_latency_seconds, each.p99_latency_seconds)
        counts = (getattr(each, name) for name in _COUNTS)
        costs = (each.cold_seconds, each.stop_seconds)
        numbers = (*times, *costs, each.unloaded_for_seconds, each.tokens_per_second, *counts)
        sane = all(0 <= number <= LARGEST_TOTAL for number in numbers)
        if service >= service_count or each.ByteSize() > _LARGEST_BYTES or not sane:
            raise InputError("outcomes are of no service, or negative, too large or NaN")


class ReportedOutcomes:
    def __init__(self) -> None:
        self._told: dict[int, tuple[bytes, float]] = {}  # a message would hold on to its report
        self._failing: set[int] = set()

    def take(self, told: Mapping[int, Outcomes], now: float) -> None:
        for service, each in told.items():
            self._told[service] = each.SerializeToString(), now
            if each.last_failure:
                self._failing.add(service)

    def of(self, service: int) -> Outcomes | None:
        if service not in self._told:
            return None
        data, heard_at = self._told[service]
        outcomes = Outcomes.FromString(data)
        age = time.monotonic() - heard_at
        outcomes.last_failure_age_seconds += age * bool(outcomes.last_failure)
        outcomes.unloaded_for_seconds = max(outcomes.unloaded_for_seconds - age, 0.0)
        return outcomes

    def in_all(self, names: Sequence[str]) -> Outcomes | None:
        """The failures of all the services together, if there are any."""
        total = Outcomes()
        for service in self._failing:
            each = self.of(service) or Outcomes()
            for name in _COUNTS:
                setattr(total, name, getattr(total, name) + getattr(each, name))
            is_newer = each.last_failure_age_seconds < total.last_failure_age_seconds
            if is_newer or not total.last_failure:
                total.last_failure = f"{names[service]}: {each.last_failure}"
                total.last_failure_age_seconds = each.last_failure_age_seconds
        return total if self._failing else None
