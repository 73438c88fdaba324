"""What an event of the scheduler and a request cost, over what they did in the release 4dbf930.

Each tree runs `event_cost.py` in turn, several times, and the least time of each counts. Then an
agent of each takes the GETs and POSTs of `proxy.py` in turns, and the median ratio counts.
"""

import asyncio
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks import yardsticks
from benchmarks.figures import Figure, start_agent, workshop, wrk
from benchmarks.ports import free_port
from benchmarks.proxy import posting
from slotwise_cli.lifetime import run

_RELEASE = "4dbf930"
_ROOT = Path(__file__).parents[1]
_ROUNDS, _REQUEST_ROUNDS = 3, 15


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


async def request_costs(old: Path) -> list[Figure]:
    async with workshop() as children:
        agents, figures = [], []
        for name, tree in (("old", old), ("new", _ROOT)):
            os.environ["PYTHONPATH"], port = str(tree), free_port()
            command = yardsticks.answering(children.folder, name, port)
            services = {"a": {"command": command, "port": port, "pinned": True}}
            agent, url = await start_agent(children, name, capacity=1, services=services)
            agents.append((agent.process.pid, url))
        for name, path, flags, target in (
            ("a GET", "/upstream/a/", [], 1.05),
            ("a POST by model", "/v1/chat/completions", posting(children.folder), 0.945),
        ):
            rounds = [
                [
                    (await asyncio.to_thread(wrk, pid, url + path, flags, 1))[0]
                    for pid, url in agents
                ]
                for _ in range(1 + _REQUEST_ROUNDS)
            ][1:]
            ratio = statistics.median(now / before for before, now in rounds)
            figures += [
                Figure(f"{name}, µs", statistics.median(now for _, now in rounds)),
                Figure(f"{name}: ÷ the release's", ratio, at_most=target),
            ]
        return figures


def measure() -> Iterator[Figure]:
    with checked_out(_RELEASE) as old:
        rounds = [(_microseconds(old), _microseconds(_ROOT)) for _ in range(_ROUNDS)]
        requests = run(request_costs(old))
    for case in rounds[0][0]:
        before, now = (min(each[tree][case] for each in rounds) for tree in (0, 1))
        yield Figure(f"{case}, µs", now)
        yield Figure(f"{case}: ÷ the release's", now / before, at_most=1.1)
    yield from requests
