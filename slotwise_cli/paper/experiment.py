"""What an experiment is."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypeVar

Rows = list[dict[str, Any]]
_Size = TypeVar("_Size")


@dataclass(frozen=True, slots=True)
class Lab:
    pool: Executor
    seed: int
    quick: bool

    def size(self, full: _Size, quick: _Size) -> _Size:
        return quick if self.quick else full

    def run(self, work: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> list[Any]:
        """Calls `work` in the pool with each job's arguments, and returns the results in order."""
        return list(self.pool.map(work, *zip(*jobs, strict=True)))

    def seeds(self, full: int, quick: int) -> range:
        return range(1000 * self.seed, 1000 * self.seed + self.size(full, quick))


@dataclass(frozen=True, slots=True)
class Experiment:
    name: str
    title: str
    run: Callable[[Lab], Rows]
    draw: Callable[..., None] | None = None
    """It is given the rows, and the axes of each of the `panels`."""
    headline: Callable[[dict[str, Any]], bool] = lambda row: True
    """Which rows are printed. The CSV has them all."""
    panels: int = 1


def where(rows: Rows, **values: object) -> Rows:
    return [row for row in rows if all(row[key] == value for key, value in values.items())]


def columns(rows: Rows, *keys: str) -> list[list[Any]]:
    return [[row[key] for row in rows] for key in keys]
