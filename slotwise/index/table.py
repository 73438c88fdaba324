"""The index table: what a controller pushes and an agent looks up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Final

import numpy as np

from slotwise.errors import InputError
from slotwise.model import Floats, Ints

STATES: Final = 64
"""A row holds the index of states 0 to STATES - 1."""

COUNTS: Final = (0, 1, 2, 3, 4, 6, 8, 12, 16, 32, 64, 128)
"""The numbers of requests at which keep and start indices are tabulated."""
LOWEST_LEVEL: Final = -10
LEVELS: Final = 20
"""Level j is a demand of 2**(LOWEST_LEVEL + j) arrivals in one start time plus one delivery."""
GRID: Final = (LEVELS, len(COUNTS))

LARGEST: Final = 1e30
"""No entry is above this, so that tables fit 32-bit floats."""


@dataclass(frozen=True, slots=True)
class SwapRows:
    """Indices of the services that must drain and start in order to swap."""

    services: Ints
    start_time: Floats
    delivery_time: Floats
    holding_cost: Floats
    keep: Floats
    """For each service, a GRID by demand and by the requests present."""
    start: Floats
    """For each service, a GRID by demand and by the requests waiting."""


@dataclass(frozen=True, slots=True)
class IndexTable:
    """Rows for some or all of an edge's services. The rest keep the rows that they have."""

    services: Ints
    index: Floats
    """The paper's W(s): one row of states for each of `services`."""
    swaps: SwapRows | None = None
    wants_tallies: bool = False
    thresholds: Mapping[int, int] = field(default_factory=dict)
    """For one episode, these services are placed exactly when they hold this many requests."""
    wake_times: Mapping[int, float] = field(default_factory=dict)
    """Of services that have woken. The agent draws their indices for sleep from these."""
    periods: Mapping[int, Sequence[float]] = field(default_factory=dict)
    """The periods that the agent reported before a restart, with times on its present clock."""
    agent_states: Mapping[int, Mapping[str, Sequence[float]]] = field(default_factory=dict)
    """Likewise, the rest of what it had learned of each service."""

    def validate(self, service_count: int) -> None:
        """Raises InputError, with the reason, unless the table is fit to apply."""
        _check_services(self.services, service_count)
        if self.index.ndim != 2 or len(self.index) != len(self.services) or self.index.shape[1] < 3:
            raise InputError("index needs one row of three or more states for each service")
        _check_values("index", self.index)
        if (np.diff(self.index) < 0).any():
            raise InputError("index falls as a queue grows")
        for service, threshold in self.thresholds.items():
            if not (0 <= service < service_count and 1 <= threshold < STATES):
                raise InputError(f"threshold {threshold} for service {service} is out of range")
        for by_service in (self.wake_times, self.periods, self.agent_states):
            _check_services(np.array(list(by_service), dtype=np.int64), service_count)
        _check_values("wake_seconds", np.array(list(self.wake_times.values())))
        if (swaps := self.swaps) is not None:
            _check_services(swaps.services, service_count)
            rows = len(swaps.services)
            for name in swaps.__match_args__[1:]:
                shape = (rows, *GRID) if name in ("keep", "start") else (rows,)
                if getattr(swaps, name).shape != shape:
                    raise InputError(f"{name} has the wrong length")
                _check_values(name, getattr(swaps, name))
            if (swaps.delivery_time == 0).any():
                raise InputError("delivery_time holds a zero")


NO_ROWS: Final = IndexTable(np.zeros(0, dtype=np.int64), np.zeros((0, 3)))


def _check_services(services: Ints, count: int) -> None:
    if ((services < 0) | (services >= count)).any():
        raise InputError("a row is for a service that the edge does not have")
    if len(np.unique(services)) != len(services):
        raise InputError("a service has two rows")


def _check_values(name: str, values: Floats) -> None:
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{name} holds a value that is negative, infinite or NaN")


def look_up(row: Sequence[float], state: int) -> float:
    """A row's index; past its end, the row goes on with its last slope and upward bend."""
    beyond = state - len(row) + 1
    if beyond <= 0:
        return row[state]
    slope = row[-1] - row[-2]
    bend = max(slope - (row[-2] - row[-3]), 0.0)
    return row[-1] + beyond * (slope + bend * (beyond + 1) / 2)
