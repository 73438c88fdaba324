"""Synthetic traces of several kinds, to check that the default policy carries over between them.

    python -m benchmarks.traffic DIR [--seed S]

writes DIR/KIND/edge.yaml and DIR/KIND/trace.csv, which `benchmarks.policies DIR` then compares.
"""

import argparse
import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import yaml
from numpy.random import Generator

from slotwise.model import Floats, Ints


@dataclass
class Traffic:
    capacity: int
    max_wait: float
    start_times: Floats
    times: Floats
    services: Ints
    durations: Floats
    max_concurrency: int | None = None
    sizes: Ints | None = None
    sessions: Floats | None = None


def _zipf(count: int, skew: float) -> Floats:
    shares: Floats = np.arange(1.0, count + 1) ** -skew
    return shares / float(shares.sum())


def _poisson(rng: Generator, rate: float, count: int) -> Floats:
    return np.cumsum(rng.exponential(1 / rate, count))


def sessions(rng: Generator) -> Traffic:
    """People come, use one of 30 apps for a while with pauses for thought, and leave."""
    lengths = rng.geometric(1 / 8, 1000)
    opens = _poisson(rng, 1 / 60, len(lengths))
    times = np.concatenate(
        [t + np.cumsum(rng.lognormal(2.0, 1.0, n)) for t, n in zip(opens, lengths, strict=True)]
    )
    services = np.repeat(rng.choice(30, len(lengths), p=_zipf(30, 0.9)), lengths)
    return Traffic(
        3, 120, rng.uniform(2, 12, 30), times, services, rng.exponential(0.8, len(times))
    )


def drifting(rng: Generator) -> Traffic:
    """Popularity among 24 services is dealt anew every 1,000 requests."""
    services = np.concatenate(
        [rng.permutation(24)[rng.choice(24, 1000, p=_zipf(24, 1.3))] for _ in range(8)]
    )
    times = _poisson(rng, 0.5, len(services))
    return Traffic(6, 120, rng.lognormal(1.3, 0.6, 24), times, services, rng.exponential(1, 8000))


def heavy_tails(rng: Generator) -> Traffic:
    """Delivery times span three orders of magnitude, between services and within each."""
    services = rng.choice(20, 6000, p=_zipf(20, 1.0))
    durations = rng.lognormal(-0.5, 1.2, 20)[services] * rng.lognormal(-0.7, 1.3, 6000)
    return Traffic(6, 300, rng.uniform(1, 5, 20), _poisson(rng, 1.2, 6000), services, durations)


def timers(rng: Generator) -> Traffic:
    """Twelve scheduled jobs share the edge with four interactive services."""
    ticks = [np.arange(rng.uniform(0, p), 9000, p) for p in rng.choice([30, 60, 120, 300], 12)]
    people = _poisson(rng, 0.4, 3600)
    services = np.concatenate(
        [np.full(len(t), 4 + i) for i, t in enumerate(ticks)]
        + [rng.choice(4, len(people), p=_zipf(4, 1.0))]
    )
    durations = np.where(services < 4, 0.3, 5.0) * rng.gamma(4, 0.25, len(services))
    times = np.concatenate([*ticks, people])
    return Traffic(4, 120, rng.uniform(1, 6, 16), times, services, durations)


def two_gpus(rng: Generator) -> Traffic:
    """Six models that batch eight requests and load slowly, under a daily swell."""
    even = _poisson(rng, 0.25, 6000)
    times = even + 800 * np.sin(even / 1000)
    services = rng.choice(6, 6000, p=_zipf(6, 1.2))
    return Traffic(2, 300, rng.uniform(8, 30, 6), times, services, rng.gamma(2, 3, 6000), 8)


def mixed_sizes(rng: Generator) -> Traffic:
    """Sixteen services of sizes 1 to 4; the large ones start slowly."""
    sizes = rng.choice([1, 1, 2, 4], 16)
    services = rng.choice(16, 6000, p=_zipf(16, 1.1))
    starts = sizes * rng.uniform(1, 3, 16)
    times = _poisson(rng, 0.7, 6000)
    return Traffic(10, 120, starts, times, services, rng.exponential(1, 6000), sizes=sizes)


def uniform(rng: Generator) -> Traffic:
    """Twelve identical services: there is nothing to learn, and nothing should be lost."""
    times, services = _poisson(rng, 1.0, 6000), rng.choice(12, 6000)
    return Traffic(4, 120, np.full(12, 3.0), times, services, rng.exponential(0.5, 6000))


def rough_timers(rng: Generator) -> Traffic:
    """As `timers`, but a run is off by 2% of its period, and one in ten is skipped. Every third job
    sends three requests within two seconds. Halfway, each draws its period anew."""
    people = _poisson(rng, 0.4, 3600)
    times, services = [people], [rng.choice(4, len(people), p=_zipf(4, 1.0))]
    for job, begin in product(range(12), (0, 4500)):
        period = rng.choice([30, 60, 120, 300])
        ticks = np.arange(begin + rng.uniform(0, period), begin + 4500, period)
        ticks = np.abs(ticks + rng.normal(0, 0.02 * period, len(ticks)))[
            rng.random(len(ticks)) > 0.1
        ]
        for extra in range(1 if job % 3 else 3):
            times.append(ticks + bool(extra) * rng.uniform(0, 2, len(ticks)))
            services.append(np.full(len(ticks), 4 + job))
    asked = np.concatenate(services)
    durations = np.where(asked < 4, 0.3, 5.0) * rng.gamma(4, 0.25, len(asked))
    return Traffic(4, 120, rng.uniform(1, 6, 16), np.concatenate(times), asked, durations)


def pipelines(rng: Generator, rough: bool = False) -> Traffic:
    """Five chains of three stages, such as speech, chat and voice, beside two interactive services.

    A chain is run every half minute or so, and each stage is asked for as the last one ends.
    """
    people = _poisson(rng, 0.1, 3000)
    rows = [(at, int(rng.integers(2)), rng.exponential(0.3)) for at in people.tolist()]
    usual = rng.uniform(2, 8, (2, 15))
    for at in _poisson(rng, 1 / 30, 1000).tolist():
        chain, means = rng.choice(5, p=_zipf(5, 0.5)), usual[int(rough and at > 15_000)]
        for stage in range(3 * chain, 3 * chain + 3):
            if rough and stage % 3 and rng.random() < 0.1:
                continue
            took = means[stage] * (rng.gamma(4, 1 / 4) if rough else rng.gamma(25, 1 / 25))
            delays = [0.0, *rng.uniform(0, 2, 2 * (rough and stage % 4 == 0))]
            rows += [(at + delay, 2 + stage, took) for delay in delays]
            at += took + (rng.exponential(1.0) if rough else 0.1)
    times, services, durations = np.array(rows).T
    return Traffic(5, 120, rng.uniform(2, 6, 17), times, services.astype(np.int64), durations)


def rough_pipelines(rng: Generator) -> Traffic:
    """As `pipelines`, but stages vary by half and pause between, and one in ten is skipped. Every
    fourth sends three requests. Halfway, each draws its usual time anew."""
    return pipelines(rng, rough=True)


KINDS: list[Callable[[Generator], Traffic]] = [
    sessions,
    drifting,
    heavy_tails,
    timers,
    two_gpus,
    mixed_sizes,
    uniform,
    rough_timers,
    pipelines,
    rough_pipelines,
]


def write(traffic: Traffic, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    defaults = {"max_wait": traffic.max_wait, "queue_timeout": 86400, "drain_timeout": 86400}
    if traffic.max_concurrency:
        defaults["max_concurrency"] = traffic.max_concurrency
    services = {
        f"s{i}": {
            "emulate": {"start_time": round(start, 2)},
            "size": 1 if traffic.sizes is None else int(traffic.sizes[i]),
        }
        for i, start in enumerate(traffic.start_times.tolist())
    }
    edge = {"name": folder.name, "capacity": traffic.capacity, "defaults": defaults}
    (folder / "edge.yaml").write_text(yaml.safe_dump(edge | {"services": services}))
    with (folder / "trace.csv").open("w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(
            ["time", "service", "duration", *["session"] * (traffic.sessions is not None)]
        )
        for i in np.argsort(traffic.times):
            service = f"s{traffic.services[i]}"
            session = [] if traffic.sessions is None else [int(traffic.sessions[i])]
            time, duration = f"{traffic.times[i]:.3f}", f"{traffic.durations[i]:.3f}"
            rows.writerow([time, service, duration, *session])


def write_all(
    root: Path, seed: int, kinds: Sequence[Callable[[Generator], Traffic]] = KINDS
) -> None:
    for number, kind in enumerate(kinds):
        write(kind(np.random.default_rng([seed, number])), root / kind.__name__.replace("_", "-"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    write_all(arguments.folder, arguments.seed)
