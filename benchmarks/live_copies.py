"""Real processes with file locks for cards: what a second copy carries, and who stays with theirs.

Eight clients ask again at once, of a server that takes one request at a time, with `max_copies` 1
and then 2, over HTTP and over gRPC. Then twenty sessions, each with a key of its own, share two
copies that serve four at once each.
"""

import asyncio
import random
import statistics
import sys
from itertools import pairwise
from time import monotonic

import grpc
from aiohttp import ClientSession, TCPConnector

from benchmarks.figures import BACKEND, Figure, start_agent, workshop
from benchmarks.ports import free_port
from slotwise_cli.children import Children
from slotwise_cli.lifetime import run

_CARDS = {"gpu0": 1, "gpu1": 1, "gpu2": 1}
_WARM_UP, _SECONDS, _DELIVERY, _PAUSE = 4.0, 12.0, 0.2, 0.05
_Turn = tuple[int, float]
"""The process that served it, and its wait."""


async def _serve(children: Children, name: str, **keys: int) -> str:
    (folder := children.folder / name).mkdir()
    for card in _CARDS:
        (folder / f"{card}.0").touch()
    command = [sys.executable, "-S", str(BACKEND.with_name("locking.py")), "${PORT}", str(folder)]
    service = {"command": [*command, "${DEVICE}", "1"], **keys}
    return (await start_agent(children, name, capacity=_CARDS, services={"a": service}))[1]


async def _sessions(url: str, count: int, pause: float, *, known: bool) -> list[list[_Turn]]:
    """Each one's turns after the warm-up. One that is not `known` has a new key at each."""
    counted_from = monotonic() + _WARM_UP

    async def session(http: ClientSession, number: int) -> list[_Turn]:
        rng, turns = random.Random(number), []
        while (began := monotonic()) < counted_from + _SECONDS:
            seconds = _DELIVERY * rng.lognormvariate(-0.18, 0.6)
            key = {"Authorization": f"Bearer {number} {0 if known else began}"}
            async with http.get(f"{url}/upstream/a/?seconds={seconds}", headers=key) as answer:
                pid = (await answer.json())["pid"]
            if began > counted_from:
                turns.append((pid, monotonic() - began - seconds))
            await asyncio.sleep(pause * rng.expovariate(1))
        return turns

    async with ClientSession(connector=TCPConnector(limit=0), raise_for_status=True) as http:
        return await asyncio.gather(*(session(http, number) for number in range(count)))


async def _calls_a_second(children: Children, most: int) -> float:
    service = {
        "command": [sys.executable, "-S", str(BACKEND), "${PORT}"],
        "env": {"BACKEND_PROTOCOL": "grpc"},
        "protocol": "grpc",
        "listen": (address := f"127.0.0.1:{free_port()}"),
        "max_copies": most,
        "max_concurrency": 1,
    }
    await start_agent(children, f"grpc-{most}", capacity=_CARDS, services={"a": service})
    counted_from = monotonic() + 2 * _WARM_UP  # grpcio is slow to import

    async def client(channel: grpc.aio.Channel) -> int:
        echo: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(
            "/test.Backend/Echo"
        )
        count = 0
        while (began := monotonic()) < counted_from + _SECONDS:
            await echo(b"", metadata=[("query", f"seconds={_DELIVERY}")])
            count += began > counted_from
        return count

    async with grpc.aio.insecure_channel(address) as channel:
        return sum(await asyncio.gather(*(client(channel) for _ in range(8)))) / _SECONDS


async def _measure() -> list[Figure]:
    async with workshop() as children:
        rates, waits, changes = [], [], []
        for most in (1, 2):
            url = await _serve(children, f"copies-{most}", max_copies=most, max_concurrency=1)
            rates.append(sum(map(len, await _sessions(url, 8, 0.0, known=True))) / _SECONDS)
        calls = [await _calls_a_second(children, most) for most in (1, 2)]
        url = await _serve(children, "chats", max_copies=2, max_concurrency=4)
        for known in (False, True):
            sessions = await _sessions(url, 20, _PAUSE, known=known)
            waits.append(statistics.mean(wait for turns in sessions for _, wait in turns))
            changes.append(
                statistics.mean(a[0] != b[0] for turns in sessions for a, b in pairwise(turns))
            )
    return [
        Figure("requests a second, one copy", rates[0]),
        Figure("  two copies / one", rates[1] / rates[0], at_least=1.7),
        Figure("gRPC calls a second, one copy", calls[0]),
        Figure("  two copies / one", calls[1] / calls[0], at_least=1.7),
        Figure("turns at which a stranger changes copy", changes[0]),
        Figure("  a known client", changes[1], at_most=0.05),
        Figure("a stranger's mean wait, s", waits[0]),
        Figure("  a known client's / that", waits[1] / waits[0], at_most=1.1),
    ]


def measure() -> list[Figure]:
    return run(_measure())
