"""What is known of the services that an edge no longer lists, in case they come back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Final

import numpy as np

from slotwise.limits import MAX_SERVICES
from slotwise.model import Floats

KEPT_DAYS: Final = 30
"""Days of the edge's running time, so neither a wrong clock nor a long shutdown uses them up."""

Rows = dict[str, Floats]
"""Arrays by name, each with a row for every service."""


@dataclass(slots=True)
class RemovedServices:
    absent_for: dict[str, float] = field(default_factory=dict)
    """How many seconds each service has been absent, in the order of the rows."""
    rows: Rows = field(default_factory=dict)

    def rearrange(
        self, before: Sequence[str], held: Rows, after: Sequence[str], fresh: Mapping[str, Floats]
    ) -> Rows:
        """Returns the rows for the services `after`, and keeps those of the ones that went.

        A service that comes back gets its old rows. A new one's are from `fresh`, or else zero.
        """
        staying = set(after)
        gone = {name: 0.0 for name in before if name not in staying}
        kept = {name: age for name, age in self.absent_for.items() if name not in staying}
        names, absent = list(self.absent_for), dict(list((kept | gone).items())[-MAX_SERVICES:])
        listed, stored = {}, {}
        for key, rows in held.items():
            listed[key] = fresh[key].copy() if key in fresh else _zeros(len(after), rows)
            stored[key] = _zeros(len(absent), rows)
            for into, order in ((listed[key], after), (stored[key], list(absent))):
                if key in self.rows:
                    _copy_by_name(self.rows[key], names, order, into)
                elif key in fresh and into is stored[key] and after:
                    into[:] = fresh[key][0]
                _copy_by_name(rows, before, order, into)
        self.absent_for, self.rows = absent, stored if absent else {}
        return listed

    def pass_time(self, seconds: float) -> list[str]:
        """Ages the services, and returns those that are now forgotten."""
        ages = {name: age + seconds for name, age in self.absent_for.items()}
        kept = [age < KEPT_DAYS * 86_400 for age in ages.values()]
        self.absent_for = {name: ages[name] for name, k in zip(ages, kept, strict=True) if k}
        if not all(kept):
            self.rows = {key: rows[kept] for key, rows in self.rows.items()}
        return [name for name in ages if name not in self.absent_for]


def _zeros(count: int, like: Floats) -> Floats:
    return np.zeros((count, *like.shape[1:]))


def _copy_by_name(rows: Floats, before: Sequence[str], after: Sequence[str], into: Floats) -> None:
    was = {name: position for position, name in enumerate(before)}
    kept = [position for position, name in enumerate(after) if name in was]
    into[kept] = rows[[was[after[position]] for position in kept]]
