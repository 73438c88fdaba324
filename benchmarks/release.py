"""What an event of the scheduler costs, over what it did in the last release, side by side.

Each tree runs `event_cost.py` in turn, several times, and the least time of each counts.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.figures import Figure

_RELEASE = "4dbf930"
_ROOT = Path(__file__).parents[1]
_ROUNDS = 3


def _microseconds(tree: Path) -> dict[str, float]:
    script, env = Path(__file__).with_name("event_cost.py"), os.environ | {"PYTHONPATH": str(tree)}
    return dict(json.loads(subprocess.check_output([sys.executable, "-P", script], env=env)))


@contextmanager
def checked_out(release: str) -> Iterator[Path]:
    """A folder with that commit's files."""
    archive = subprocess.run(["git", "archive", release], cwd=_ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"this needs the release {release}, which the clone's history lacks")
    with tempfile.TemporaryDirectory() as old:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(old, filter="data")
        yield Path(old)


def measure() -> Iterator[Figure]:
    with checked_out(_RELEASE) as old:
        rounds = [(_microseconds(old), _microseconds(_ROOT)) for _ in range(_ROUNDS)]
    for case in rounds[0][0]:
        before, now = (min(each[tree][case] for each in rounds) for tree in (0, 1))
        yield Figure(f"{case}, µs", now)
        yield Figure(f"{case}: ÷ the release's", now / before, at_most=1.1)
