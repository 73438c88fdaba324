"""How long a scrape of 10,000 services holds up a request.

One client asks for a placed service, one request after another, while /metrics is read five times.
Every service has had a request, so that each has its own histograms.
"""

import asyncio
import http.client
import json
import subprocess
from contextlib import closing
from threading import Event
from time import monotonic

from benchmarks.figures import Figure, peak_megabytes, workshop
from benchmarks.ports import free_port
from slotwise_cli.lifetime import run

_SERVICES = 10_000


def _ask(connection: http.client.HTTPConnection, service: int) -> float:
    began = monotonic()
    connection.request("GET", f"/upstream/s{service}/")
    if (answer := connection.getresponse()).status != 200:
        raise SystemExit(answer.read().decode())
    answer.read()
    return monotonic() - began


def _slowest(port: int, done: Event) -> float:
    with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        slowest = _ask(connection, 0)
        while not done.is_set():
            slowest = max(slowest, _ask(connection, 0))
    return slowest


def _visit_all(port: int) -> None:
    with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        for service in reversed(range(_SERVICES)):
            _ask(connection, service)


async def _measure() -> list[Figure]:
    async with workshop() as children:
        edge = {
            "capacity": 10,
            "controllers": f"127.0.0.1:{free_port()}",  # none, so that only the scrape is timed
            "defaults": {"emulate": {"delivery_time": 0}, "evict": "pause"},
            "services": {f"s{n}": {} for n in range(_SERVICES)},
        }
        (file := children.folder / "edge.yaml").write_text(json.dumps(edge))
        agent, port, admin = await children.server("edge", "agent", file)
        await asyncio.to_thread(_visit_all, port)
        done, saved = Event(), children.folder / "metrics"
        asking = asyncio.create_task(asyncio.to_thread(_slowest, port, done))
        began = monotonic()
        for _ in range(5):
            command = [
                "curl",
                "-sf",
                "--noproxy",
                "*",
                "-o",
                str(saved),
                f"127.0.0.1:{admin}/metrics",
            ]
            await asyncio.to_thread(subprocess.check_call, command)
        seconds = (monotonic() - began) / 5
        done.set()
        figures = [
            Figure("the slowest request, ms", await asking * 1000, at_most=50),
            Figure("a scrape, s", seconds),
            Figure("its lines", saved.read_bytes().count(b"\n")),
            Figure("agent's peak memory, MB", peak_megabytes(agent.process.pid)),
        ]
        agent.process.kill()  # it would wait for a controller to take its totals
        return figures


def measure() -> list[Figure]:
    return run(_measure())
