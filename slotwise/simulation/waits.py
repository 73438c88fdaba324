"""The waits of a run's requests, in all and by service, in bounded memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from slotwise.quantiles import GroupQuantiles, Quantiles

_BATCH = 4096


@dataclass(frozen=True, slots=True)
class ServiceResult:
    """One service's part of a run, over all its replicas and edges."""

    served: int
    mean_wait_seconds: float
    p99_wait_seconds: float
    starts: int


class Waits:
    def __init__(self, names: Sequence[str]) -> None:
        self.fresh: list[float] = []
        """Append to it and to `whose`, and call `fold` now and then."""
        self.whose: list[int] = []
        """For each, its service's position among the names."""
        self._names = names
        self._sum, self._count = 0.0, 0
        self._sums, self._counts = np.zeros(len(names)), np.zeros(len(names), np.int64)
        self._quantiles, self._own_quantiles = Quantiles(), GroupQuantiles(len(names))

    def fold(self, at_least: int = _BATCH) -> None:
        if len(self.fresh) >= at_least:
            waits, whose = np.maximum(np.array(self.fresh), 0.0), np.array(self.whose, np.int64)
            self.fresh.clear()
            self.whose.clear()
            self._sum, self._count = self._sum + float(waits.sum()), self._count + len(waits)
            self._sums += np.bincount(whose, waits, len(self._names))
            self._counts += np.bincount(whose, minlength=len(self._names))
            self._quantiles.add(waits)
            self._own_quantiles.add(whose, waits)

    def mean_and_p99(self) -> tuple[float, float]:
        self.fold(0)
        return self._sum / max(self._count, 1), self._quantiles.quantile(0.99)

    def by_service(self, starts: Mapping[str, int]) -> dict[str, ServiceResult]:
        self.fold(0)
        means = self._sums / np.maximum(self._counts, 1)
        p99s = self._own_quantiles.quantiles(0.99).tolist()
        # A clock's rounding is no wait, so the means are rounded.
        rows = zip(self._names, self._counts.tolist(), means.round(9).tolist(), p99s, strict=True)
        return {name: ServiceResult(n, mean, p99, starts[name]) for name, n, mean, p99 in rows}
