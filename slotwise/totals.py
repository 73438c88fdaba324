"""Running totals: all that a learner is ever told about an edge."""

from dataclasses import dataclass
from typing import Final, Self

import numpy as np

from slotwise.model import Floats

COLUMNS: Final = (
    "arrivals",
    "deliveries",
    "service_seconds",
    "starts",
    "start_seconds",
    "latency_seconds",
    "observed_seconds",
    "wakes",
    "wake_seconds",
)
ARRIVALS, DELIVERIES, SERVICE_SECONDS, STARTS, START_SECONDS, LATENCY, OBSERVED = range(7)
WAKES, WAKE_SECONDS = 7, 8

TALLY_STATES: Final = 32
"""Transitions are tallied for this many states; the last stands for all above it too."""
TIME, UPS, DOWNS = range(3)
TALLY_SHAPE: Final = (TALLY_STATES, 2, 3)
"""State; passive or active; time, ups, downs."""

EPISODE_EVENTS: Final = 100
EPISODE_SECONDS: Final = 3.0


@dataclass(frozen=True, slots=True)
class Totals:
    """Counts for each service, since some instant or between two."""

    columns: Floats
    """One row for each of COLUMNS, one column for each service."""
    tallies: Floats | None = None
    """One block of TALLY_SHAPE for each service, if a learner asked for them."""

    @classmethod
    def zeros(cls, services: int) -> Self:
        return cls(np.zeros((len(COLUMNS), services)))

    def since(self, earlier: "Totals") -> "Totals":
        tallies = self.tallies
        if tallies is not None and earlier.tallies is not None:
            tallies = tallies - earlier.tallies
        return Totals(self.columns - earlier.columns, tallies)

    def plus(self, other: "Totals") -> "Totals":
        tallies = other.tallies if self.tallies is None else self.tallies
        if self.tallies is not None and other.tallies is not None:
            tallies = self.tallies + other.tallies
        return Totals(self.columns + other.columns, tallies)
