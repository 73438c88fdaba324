"""Turns the running totals of an edge's agents into counts that are taken exactly once."""

from collections.abc import Sequence

import numpy as np

from slotwise.model import Floats
from slotwise.totals import Totals
from slotwise.v1 import agent_pb2
from slotwise.wire.reports import apply_totals

_BOOTS_IN_FULL = 4
_BOOTS_BY_NAME = 256


class Ledger:
    def __init__(self, services: int) -> None:
        self.lifetime: Floats = Totals.zeros(services).columns
        """The columns of Totals, summed over every boot."""
        self.boots: dict[str, Totals] = {}
        """The last totals of the latest boots, since two agents may take turns at one name."""
        self.older: list[str] = []
        """Boots whose totals are no longer held."""

    def take(self, boot: str, message: agent_pb2.RunningTotals, observed: Floats) -> Totals:
        """What is new in a report. A bad one raises InputError and changes nothing."""
        last = self.boots.get(boot) or Totals.zeros(len(observed))
        totals = apply_totals(message, observed, last)
        if boot in self.older:
            # Some of this was counted long ago, and we cannot tell how much.
            self.older.remove(boot)
            last = totals
        self.boots.pop(boot, None)
        self.boots[boot] = totals
        if len(self.boots) > _BOOTS_IN_FULL:
            oldest = next(iter(self.boots))
            del self.boots[oldest]
            self.older = [*self.older[1 - _BOOTS_BY_NAME :], oldest]
        delta = totals.since(last)
        self.lifetime = self.lifetime + delta.columns
        return delta

    def rearrange(self, before: Sequence[str], after: Sequence[str]) -> None:
        """The edge's services have changed. Each keeps its totals, by name."""

        def moved(array: Floats) -> Floats:
            return by_name(array, before, after, np.zeros((len(after), *array.shape[1:])))

        self.lifetime = moved(self.lifetime.T).T
        for boot, totals in self.boots.items():
            tallies = None if totals.tallies is None else moved(totals.tallies)
            self.boots[boot] = Totals(moved(totals.columns.T).T, tallies)


def by_name(rows: Floats, before: Sequence[str], after: Sequence[str], into: Floats) -> Floats:
    """Copies each service's row to its new position. New services keep what `into` has."""
    was = {name: position for position, name in enumerate(before)}
    kept = [position for position, name in enumerate(after) if name in was]
    into[kept] = rows[[was[after[position]] for position in kept]]
    return into
