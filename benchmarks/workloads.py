"""Rebuilds the workloads of docs/evidence/results.md from their seeds and their public sources.

    python -m benchmarks.workloads DIR [--alibaba FILE] [--azure FILE] [--nasa FILE]

Each gets a folder in DIR with an edge.yaml and a trace.csv. The synthetic ones are always written,
and the others if their source is given, as it is published or unpacked.
"""

import argparse
import csv
import gzip
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

import numpy as np

Row = tuple[float, str, float]
"""A request's time, service and duration."""

EDGES = Path(__file__).with_name("edges")
_AZURE_ROWS, _NASA_LINES = 998, 10_000
_COMMON_LOG = re.compile(r'\S+ \S+ \S+ \[([^\]]+)\] "\S+ /([^/ "]*)(/?)')


def _poisson(
    seed: int,
    count: int,
    rate: float,
    shares: Sequence[float],
    duration: float,
    name: str = "s{:03}",
) -> list[Row]:
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.exponential(1 / rate, count)).tolist()
    services = rng.choice(len(shares), count, p=np.array(shares) / sum(shares)).tolist()
    names = [name.format(service + 1) for service in services]
    return list(zip(times, names, rng.exponential(duration, count).tolist(), strict=True))


def synthetic() -> Iterator[tuple[str, list[Row]]]:
    yield "zipf", _poisson(4, 15_000, 3.0, [n**-1.1 for n in range(1, 21)], 1.0)
    yield "one-gpu", _poisson(5, 8000, 0.18, [10, 5, 2, 1], 4.0)
    yield "never-idle", _poisson(6, 30_000, 200.0, [10 + 5 * (n // 2) for n in range(10)], 0.2)
    hot = _poisson(21, 12_000, 2.6, [n**-1.5 for n in range(1, 11)], 4.0, "m{:02}")
    yield "several/hot-model", [(at - hot[0][0], name, took) for at, name, took in hot]


def _lines(path: Path) -> Iterator[str]:
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="latin-1") as file:
        yield from file


def alibaba(path: Path) -> Iterator[Row]:
    """The requests that succeeded. A service is a base model."""
    for row in csv.DictReader(_lines(path)):
        if row["predict_status"] == "SUCCEED":
            at = datetime.fromisoformat(row["gmt_create"]).replace(tzinfo=UTC).timestamp()
            yield at, row["checkpoint_model_version_id"], float(row["exec_time_seconds"])


def azure(path: Path) -> Iterator[Row]:
    """The file's opening. It gives each invocation's end."""
    for row in islice(csv.DictReader(_lines(path)), _AZURE_ROWS):
        yield (
            float(row["end_timestamp"]) - float(row["duration"]),
            row["func"],
            float(row["duration"]),
        )


def nasa(path: Path) -> Iterator[Row]:
    """The file's opening. A service is a top directory, and the durations are made up."""
    rng = np.random.default_rng(2)
    for found in filter(None, map(_COMMON_LOG.match, islice(_lines(path), _NASA_LINES))):
        at = datetime.strptime(found[1], "%d/%b/%Y:%H:%M:%S %z").timestamp()
        yield at, found[2] if found[3] else "/", rng.exponential(0.3)


def ranked(rows: Iterable[Row]) -> list[Row]:
    """From time 0, with the services called s001 and so on, the most popular first."""
    ordered = sorted(rows, key=lambda row: row[0])
    popular = Counter(name for _, name, _ in ordered).most_common()
    names = {name: f"s{rank:03}" for rank, (name, _) in enumerate(popular, 1)}
    return [(at - ordered[0][0], names[name], took) for at, name, took in ordered]


def write(folder: Path, edge: str, rows: list[Row], capacity: int | None = None) -> None:
    text = (EDGES / f"{edge}.yaml").read_text()
    if unknown := {name for _, name, _ in rows if f"  {name}:" not in text}:
        raise SystemExit(
            f"{folder.name}: the source has {len(unknown)} more services than its edge"
        )
    if capacity is not None:
        text = re.sub(r"(?m)^capacity: .*", f"capacity: {capacity}", text)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "edge.yaml").write_text(f"name: {folder.name}\n{text}")
    lines = (f"{at:.3f},{name},{max(took, 0.001):.3f}\n" for at, name, took in rows)
    (folder / "trace.csv").write_text("time,service,duration\n" + "".join(lines))
    print(f"{folder}: {len(rows):,} requests")


def _convert(read: Callable[[Path], Iterator[Row]], path: Path) -> list[Row]:
    try:
        rows = ranked(read(path))
    except (OSError, KeyError, ValueError, TypeError, csv.Error) as error:
        raise SystemExit(
            f"{path} is not the file that --{read.__name__} takes: {error!r}"
        ) from None
    if not rows:
        raise SystemExit(f"{path} holds none of the requests that --{read.__name__} takes")
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    for source in ("alibaba", "azure", "nasa"):
        parser.add_argument(f"--{source}", type=Path)
    given = parser.parse_args()
    for name, rows in synthetic():
        write(given.folder / name, Path(name).name, rows)
    if given.alibaba:
        rows = _convert(alibaba, given.alibaba)
        for capacity in (4, 8):
            write(given.folder / f"diffusion-{capacity}", "diffusion", rows, capacity)
    if given.azure:
        write(given.folder / "functions", "functions", _convert(azure, given.azure))
    if given.nasa:
        write(given.folder / "web", "web", _convert(nasa, given.nasa))


if __name__ == "__main__":
    main()
