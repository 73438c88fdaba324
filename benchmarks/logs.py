"""Reading a million lines of Caddy's log, and refusing what cannot be read."""

import json
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.figures import Figure, peak_megabytes
from slotwise.errors import InputError
from slotwise.workload.trace import load_trace

_SAMPLE = Path(__file__).parents[1] / "tests/files/logs/caddy_mixed.log"
_LINES = 1_000_000


def _write(path: Path, host: Callable[[int], str]) -> None:
    record = json.loads(_SAMPLE.read_text().splitlines()[-1])
    record |= {"ts": "TS", "duration": "TOOK", "request": record["request"] | {"host": "HOST"}}
    form = (
        json.dumps(record).replace('"TS"', "%.7f").replace("HOST", "%s").replace('"TOOK"', "%.9f")
    )
    with path.open("w") as file:
        for n in range(_LINES):
            file.write(form % (1.77e9 + n / 7, host(n), n % 9973 / 1009) + "\n")


def _seconds_to_refuse(path: Path) -> float:
    began = time.perf_counter()
    try:
        load_trace(path)
    except InputError:
        return time.perf_counter() - began
    raise SystemExit(f"{path} was not refused")


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory(prefix="slotwise-bench-") as folder:
        path = Path(folder) / "access.log"
        _write(path, lambda n: f"s{n % 50}.example.com")
        began = time.perf_counter()
        with path.open() as lines:
            parsed = sum(bool(json.loads(line)) for line in lines)
        bare, began = time.perf_counter() - began, time.perf_counter()
        if len(load_trace(path).times) != parsed:
            raise SystemExit("some requests were lost")
        yield Figure("a million lines, s", took := time.perf_counter() - began, at_most=30)
        yield Figure("  times what json.loads alone takes", took / bare)
        yield Figure("  peak memory, MB", peak_megabytes(), at_most=600)
        _write(path, lambda n: f"s{n}.example.com")
        yield Figure("refusing a million services, s", _seconds_to_refuse(path), at_most=5)
        with path.open("w") as file:
            file.write('{"prompt": "')
            file.writelines("x" * 1_000_000 for _ in range(500))
        yield Figure("refusing a line of 500 MB, s", _seconds_to_refuse(path), at_most=5)
