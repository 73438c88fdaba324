"""One scheduler event with K = 10, at N = 100 and N = 10,000."""

from collections.abc import Iterator
from functools import partial

from benchmarks.event_cost import microseconds, strangers
from benchmarks.figures import Figure, call_nanoseconds, peak_megabytes


def measure() -> Iterator[Figure]:
    yield call_nanoseconds()
    for evict in ("pause", "stop"):
        cases = (partial(strangers, n, pauses=evict == "pause") for n in (100, 10_000))
        small, large = map(microseconds, cases)
        yield Figure(f"{evict}: N = 100, µs", small)
        yield Figure(f"{evict}: N = 10,000, µs", large)
        yield Figure(f"{evict}: their ratio", large / small, at_most=2)
    yield Figure("peak memory, MB", peak_megabytes())
