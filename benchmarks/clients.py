"""What the box's page costs other requests while thousands wait, and a chat behind a batch.

5,000 requests of 1,000 clients wait for a service that is busy, or for 1,000 that have no room. A
stall is measured as in `stalls`. Then llama-server answers a batch of 32, with SmolLM2-135M and the
defaults for a found model, with a chat that comes once the batch is queued, and with none.
"""

import asyncio
import json
import statistics
import subprocess
import sys
import time
from contextlib import AsyncExitStack
from pathlib import Path

import aiohttp

from benchmarks.figures import Figure, start_agent, workshop
from benchmarks.rivals import program
from benchmarks.stalls import Edge, ask, longest_stall
from slotwise.daemon.ports import raise_file_limit
from slotwise_cli.children import Children
from slotwise_cli.lifetime import run

_MODEL = Path(__file__).parents[1] / "examples/voice/models/chat.gguf"
_HELD, _CLIENTS, _BATCH, _ROUNDS = 5000, 1000, 32, 3
_LOOKS = {
    "the page's refresh": ("/services", "/requests?limit=10"),
    "all the requests, as `ps` asks": ("/requests",),
    "/metrics": ("/metrics",),
}


async def _while_held(children: Children, services: int) -> list[Figure]:
    edge = Edge(children, f"held-{services}")
    busy = {"emulate": {"delivery_time": 3600}, "max_concurrency": 1, "max_queue": _HELD}
    own = {f"s{n}": busy for n in range(services)}
    own["s9999"] = {"emulate": {"delivery_time": 0}, "pinned": True}
    ports = {"listen": "127.0.0.1:0", "admin": "127.0.0.1:0", "store": f"{edge.name}.db"}
    edge.keys = {"name": edge.name, "capacity": 2, "services": own, "embedded": ports}
    await edge.start()
    series = (await ask(edge.admin, "GET", "/metrics")).count(b"\n")
    figures, where = [], "one service" if services == 1 else f"{services:,} services"
    async with AsyncExitStack() as stack:
        for number in range(_HELD):
            writer = (await asyncio.open_connection("127.0.0.1", edge.port))[1]
            stack.callback(writer.close)
            head = f"GET /upstream/s{number % services}/?seconds=3600 HTTP/1.1\r\nHost: localhost"
            writer.write(f"{head}\r\nX-User-Id: {number % _CLIENTS}\r\n\r\n".encode())
        await asyncio.sleep(2)
        counts = json.loads(await ask(edge.admin, "GET", "/requests?limit=0"))["counts"]
        if counts["waiting"] + counts["in_service"] != _HELD:
            raise SystemExit(f"the requests are not all held: {counts}")
        more = (await ask(edge.admin, "GET", "/metrics")).count(b"\n") - series
        figures.append(Figure(f"held for {where}: further series", more, at_most=0))
        for name, paths in _LOOKS.items():

            async def look(paths: tuple[str, ...] = paths) -> None:
                await asyncio.gather(*(ask(edge.admin, "GET", path) for path in paths))

            stalls = [await longest_stall(edge, look, 0.1) for _ in range(_ROUNDS)]
            figures.append(Figure(f"  {name}, ms", max(stalls) * 1000, at_most=50))
    await edge.agent.stop()
    return figures


async def _ask_model(http: aiohttp.ClientSession, url: str, who: str, tokens: int) -> float:
    """Returns the seconds that it waited in the agent."""
    body = {"model": "chat", "prompt": "Once", "max_tokens": tokens, "ignore_eos": True}
    async with http.post(f"{url}/v1/completions", json=body, headers={"User-Agent": who}) as answer:
        answer.raise_for_status()
        await answer.read()
        return float(answer.headers["Server-Timing"].partition(",")[0].partition("=")[2]) / 1000


async def _behind_a_batch(children: Children) -> list[Figure]:
    models = {"folders": str(_MODEL.parent), "server": program("llama-server")}
    _, url = await start_agent(children, "llama", models=models)
    alone, beside, waits = list[float](), list[float](), list[float]()
    async with aiohttp.ClientSession() as http:
        await _ask_model(http, url, "batch", 8)
        for has_chat in (False, True) * _ROUNDS:
            began = time.monotonic()
            batch = asyncio.gather(*(_ask_model(http, url, "batch", 24) for _ in range(_BATCH)))
            if has_chat:
                await asyncio.sleep(0.1)
                waits.append(await _ask_model(http, url, "chat", 24))
            queued = sorted(await batch)
            (beside if has_chat else alone).append(time.monotonic() - began)
    turn = statistics.mean(alone) * sum(each == 0 for each in queued) / _BATCH
    return [
        Figure(f"a batch of {_BATCH} alone, s", statistics.mean(alone)),
        Figure("  one of its turns, s", turn),
        Figure("  a chat's wait ÷ a turn", statistics.mean(waits) / turn, at_most=1.2),
        Figure("  the batch with the chat ÷ alone", sum(beside) / sum(alone), at_most=1.1),
    ]


async def _measure() -> list[Figure]:
    async with workshop() as children:
        figures = [*await _while_held(children, 1), *await _while_held(children, _CLIENTS)]
        return figures + await _behind_a_batch(children)


def measure() -> list[Figure]:
    if not _MODEL.exists():
        subprocess.run([sys.executable, _MODEL.parents[1] / "fetch.py"], check=True)
    raise_file_limit()
    return run(_measure())
