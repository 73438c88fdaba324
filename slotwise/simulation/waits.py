"""The waits of a run's requests, in bounded memory."""

import numpy as np

from slotwise.quantiles import Quantiles

_BATCH = 4096


class Waits:
    def __init__(self) -> None:
        self.fresh: list[float] = []
        """Append to it, and call `fold` now and then."""
        self._sum, self._count = 0.0, 0
        self._quantiles = Quantiles()

    def fold(self, at_least: int = _BATCH) -> None:
        if len(self.fresh) >= at_least:
            waits = np.maximum(np.array(self.fresh), 0.0)
            self.fresh.clear()
            self._sum, self._count = self._sum + float(waits.sum()), self._count + len(waits)
            self._quantiles.add(waits)

    def mean_and_p99(self) -> tuple[float, float]:
        self.fold(0)
        return self._sum / max(self._count, 1), self._quantiles.quantile(0.99)
