"""What a load run measured, in memory that does not grow with its length."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from slotwise.quantiles import Quantiles

_BATCH = 4096
LATE_SECONDS = 0.05
"""The generator has not kept up if over 1% of the requests left this long after their time."""


class Results:
    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.sent, self.served = [0] * len(names), [0] * len(names)
        self.latency, self.wait = [0.0] * len(names), [0.0] * len(names)
        self.errors: Counter[str] = Counter()
        self.late = 0
        self.worst_lag = 0.0
        self._recent: list[float] = []
        self._latencies = Quantiles()

    def add(self, service: int, result: int | str, latency: float, wait: float) -> None:
        if isinstance(result, str) or result >= 400:
            self.errors[result if isinstance(result, str) else f"HTTP {result}"] += 1
            return
        self.served[service] += 1
        self.latency[service] += latency
        self.wait[service] += wait
        self._recent.append(latency)
        if len(self._recent) >= _BATCH:
            self._flush()

    def _flush(self) -> None:
        self._latencies.add(np.array(self._recent))
        self._recent.clear()

    def report(self, seconds: float) -> dict[str, Any]:
        """A request that never got its answer counts as failed."""
        self._flush()
        columns: tuple[Sequence[float], ...] = (self.sent, self.served, self.latency, self.wait)
        return _row(*map(sum, columns)) | {
            "p99_latency_seconds": self._latencies.quantile(0.99),
            "seconds": seconds,
            "kept_up": self.late <= sum(self.sent) / 100,
            "late": self.late,
            "max_lag_seconds": self.worst_lag,
            "errors": dict(self.errors),
            "services": {name: _row(*row) for name, *row in zip(self.names, *columns, strict=True)},
        }


def _row(sent: float, served: float, latency: float, wait: float) -> dict[str, Any]:
    return {
        "sent": sent,
        "served": served,
        "failed": sent - served,
        "mean_latency_seconds": latency / served if served else None,
        "mean_wait_seconds": wait / served if served else None,
    }
