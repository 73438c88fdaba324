"""Reads the running totals off a scheduler."""

from operator import add

import numpy as np

from slotwise.model import Floats
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Replica
from slotwise.totals import COLUMNS, OBSERVED, TALLY_SHAPE, WAKE_SECONDS, WAKES, Totals


class TotalsReader:
    """A reading visits only the services that were busy since the last one."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._added = np.zeros(0)
        self._columns = np.zeros((len(COLUMNS), 0))
        self._tallies: Floats | None = None

    def read(self, now: float) -> tuple[Totals, list[int]]:
        """The totals since the scheduler was made, and the services whose counts have changed."""
        scheduler = self._scheduler
        services, changed = scheduler.services, scheduler.take_touched()
        changed.update(each.service for each in scheduler.ledger.placed if each.serving)
        tallying = bool(services) and services[0].first.tallies is not None
        if len(services) != len(self._added) or tallying != (self._tallies is not None):
            self._added = np.array([service.added for service in services])
            self._columns = np.zeros((len(COLUMNS), len(services)))
            self._tallies = np.zeros((len(services), *TALLY_SHAPE)) if tallying else None
            changed.update(services)

        columns = self._columns = self._columns.copy()
        tallies = self._tallies = None if self._tallies is None else self._tallies.copy()
        positions, rows = [], []
        for s in changed:
            positions.append(s.id)
            row = _reading(s.first, now)
            for further in s.replicas[1:]:
                row = tuple(map(add, row, _reading(further, now)))
            rows.append((s.arrivals, *row[:-2]))
            if row[-2]:
                columns[[WAKES, WAKE_SECONDS], s.id] = row[-2:]
            if tallies is not None and s.first.tallies is not None:
                tallies[s.id].flat = s.first.tallies
        if positions:
            columns.T[positions, :OBSERVED] = rows
        np.subtract(now, self._added, out=columns[OBSERVED])
        return Totals(columns, tallies), sorted(positions)


def _reading(s: Replica, now: float) -> tuple[float, ...]:
    s.advance(now)
    return (
        *(s.deliveries, s.service_seconds, s.starts, s.start_seconds, s.latency),
        *(s.wakes, s.wake_seconds),
    )
