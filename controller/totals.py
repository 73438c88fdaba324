"""Turns the running totals of an edge's agents into counts that are taken exactly once."""

from controller.removed import Rows
from slotwise.model import Floats
from slotwise.totals import Totals
from slotwise.v1 import agent_pb2
from slotwise.wire.reports import apply_totals

_BOOTS_IN_FULL = 4
_BOOTS_BY_NAME = 256


class EdgeTotals:
    def __init__(self, services: int) -> None:
        self.lifetime: Floats = Totals.zeros(services).columns
        """The columns of Totals, summed over every boot."""
        self.boots: dict[str, Totals] = {}
        """The last totals of the latest boots, since two agents may take turns at one name."""
        self.older: list[str] = []
        """Boots whose totals are no longer held."""

    def take(self, boot: str, message: agent_pb2.RunningTotals, observed: Floats) -> Totals:
        """Returns what is new in a report. A bad one raises InputError and changes nothing."""
        last = self.boots.get(boot) or Totals.zeros(len(observed))
        totals = apply_totals(message, observed, last)
        if boot in self.older:
            # Some of this was counted long ago, and we cannot tell how much.
            self.older.remove(boot)
            last = totals
        elif boot in self.boots and boot != next(reversed(self.boots)):
            last = Totals(last.columns, totals.tallies)
        # Tallies are 27 times the size of the rest, so only the latest boot's are held.
        self.boots = {name: Totals(t.columns) for name, t in self.boots.items() if name != boot}
        self.boots[boot] = totals
        if len(self.boots) > _BOOTS_IN_FULL:
            oldest = next(iter(self.boots))
            del self.boots[oldest]
            self.older = [*self.older[1 - _BOOTS_BY_NAME :], oldest]
        delta = totals.since(last)
        self.lifetime = self.lifetime + delta.columns
        return delta

    def rows(self) -> Rows:
        """All the totals, as arrays with a row for each service."""
        rows = {"lifetime": self.lifetime.T}
        for boot, totals in self.boots.items():
            rows[f"boot/{boot}"] = totals.columns.T
            if totals.tallies is not None:
                rows[f"tallies/{boot}"] = totals.tallies
        return rows

    def take_rows(self, rows: Rows) -> None:
        self.lifetime = rows["lifetime"].T
        for boot in self.boots:
            self.boots[boot] = Totals(rows[f"boot/{boot}"].T, rows.get(f"tallies/{boot}"))
