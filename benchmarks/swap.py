"""The agent's share of a swap: one client turns between two servers that start at once.

They are busybox httpd, in one slot. The time is from a request to its answer, with all of the
stop, the start and the probes, less what the server takes to start and answer on its own.
"""

import asyncio
import http.client
import statistics
import subprocess
from contextlib import closing, suppress
from time import monotonic

from benchmarks.figures import Figure, start_agent, workshop
from benchmarks.ports import free_port
from slotwise_cli.lifetime import run

_ROUNDS = 100


def _command(port: str, folder: str) -> list[str]:
    return ["busybox", "httpd", "-f", "-p", f"127.0.0.1:{port}", "-h", folder]


def _get(address: str, path: str) -> float:
    began = monotonic()
    with closing(http.client.HTTPConnection(address)) as connection:
        connection.request("GET", path)
        if (body := connection.getresponse().read()) != b"here":
            raise SystemExit(body.decode())
    return (monotonic() - began) * 1000


def _alone(folder: str) -> float:
    port, began = free_port(), monotonic()
    with subprocess.Popen(_command(str(port), folder)) as server:
        try:
            while monotonic() < began + 10:
                with suppress(ConnectionRefusedError):
                    _get(f"127.0.0.1:{port}", "/")
                    break
            return (monotonic() - began) * 1000
        finally:
            server.kill()


async def _measure() -> list[Figure]:
    async with workshop() as children:
        folder = str(children.folder)
        (children.folder / "index.html").write_text("here")
        services = {name: {"command": _command("${PORT}", folder)} for name in "ab"}
        address = (await start_agent(children, "edge", capacity=1, services=services))[1][7:]
        swaps = [
            await asyncio.to_thread(_get, address, f"/upstream/{name}/") for name in "ab" * _ROUNDS
        ]
        alone = statistics.median(_alone(folder) for _ in range(_ROUNDS))
    return [
        Figure("the server alone, ms", alone),
        Figure("our share of the first start, ms", swaps[0] - alone),
        Figure("of a swap: median, ms", statistics.median(swaps[1:]) - alone, at_most=40),
        Figure("  90th percentile", statistics.quantiles(swaps[1:], n=10)[-1] - alone),
    ]


def measure() -> list[Figure]:
    return run(_measure())
