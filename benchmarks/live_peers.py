"""Three real agents that share, against the simulator on the same requests.

Each has two slots for the same ten services. Nine are processes that take a second to start, and
one is llama.cpp. A live wait is the latency less the time asked for; for llama.cpp, whose time
cannot be asked for, it is what Server-Timing says. The simulator is given the start times that the
controller learned, and llama.cpp's delivery times as they were seen.
"""

import asyncio
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from time import monotonic

import aiohttp
import numpy as np

from benchmarks.figures import BACKEND, Figure, start_agent, workshop
from slotwise import Client
from slotwise.config.edge import load_edge
from slotwise.simulation.compare import Peers, simulate_peers
from slotwise.workload.scenarios import trace_scenario
from slotwise.workload.trace import Trace
from slotwise_cli.lifetime import run

_SECONDS, _RATE, _EDGES = 180, 8, 3
_NAMES = ["s0", "s1", "s2", "llama", *(f"s{n}" for n in range(3, 9))]
_LLAMA = BACKEND.parents[1] / "real/llama"
_CHAT = {"model": "llama", "messages": [{"role": "user", "content": "Hello"}], "max_tokens": 8}


def _services(folder: Path) -> dict[str, dict[str, object]]:
    subprocess.run(
        [sys.executable, _LLAMA / "make_models.py", folder], check=True, capture_output=True
    )
    model = folder / "chat.gguf"
    llama = [sys.executable, str(_LLAMA / "serve.py"), "--port", "${PORT}", "-m", str(model)]
    plain: dict[str, object] = {
        "command": [sys.executable, "-S", str(BACKEND), "${PORT}", "--delay", "1"]
    }
    plain |= {"share": True}
    return {
        name: {"command": llama, "ready": "/health"} if name == "llama" else {**plain}
        for name in _NAMES
    }


def _trace() -> Trace:
    rng, count = np.random.default_rng(1), _SECONDS * _RATE
    shares = 1 / np.arange(1, len(_NAMES) + 1)
    services = rng.choice(len(_NAMES), count, p=shares / shares.sum())
    times, durations = np.cumsum(rng.exponential(1 / _RATE, count)), rng.exponential(0.2, count)
    return Trace(_NAMES, times, services, durations, [], rng.integers(_EDGES, size=count))


async def _ask(
    http: aiohttp.ClientSession, url: str, name: str, due: float, seconds: float
) -> tuple[float, float]:
    """Its wait and its delivery time."""
    await asyncio.sleep(due - monotonic())
    chat = name == "llama"
    path = "/v1/chat/completions" if chat else f"/upstream/{name}/?seconds={seconds}"
    async with http.request(
        "POST" if chat else "GET", url + path, json=_CHAT if chat else None
    ) as answer:
        said, latency = await answer.text(), monotonic() - due
        if answer.status != 200:
            raise SystemExit(said)
        if chat:
            seconds = (
                latency - float(answer.headers["Server-Timing"].split(",")[0].split("=")[1]) / 1000
            )
    return latency - seconds, seconds


async def _measure() -> list[Figure]:
    trace, edges = _trace(), [f"edge-{n + 1}" for n in range(_EDGES)]
    assert trace.entries is not None
    async with workshop() as children:
        address = f"127.0.0.1:{(await children.server('controller', 'controller'))[1]}"
        keys = {"capacity": 2, "controllers": [address], "services": _services(children.folder)}
        agents = [await start_agent(children, name, **keys) for name in edges]
        await children.share(agents)
        began, columns = (
            monotonic() + 1,
            (trace.entries, trace.services, trace.times, trace.durations),
        )
        async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http:
            asks = (
                _ask(http, agents[entry][1], _NAMES[service], began + at, seconds)
                for entry, service, at, seconds in zip(*(c.tolist() for c in columns), strict=True)
            )
            waits, durations = np.array(await asyncio.gather(*asks)).T
        with Client(address) as client:
            hop = np.mean(
                [peer.hop_seconds for peer in client.get_placement(edges[0]).placement.peers]
            )
            await asyncio.gather(*(agent.stop() for agent, _ in agents))
            learned = [client.get_estimates(edge).services for edge in edges]
        edge = load_edge(children.folder / f"{edges[0]}.yaml").spec()
    starts, seconds = np.array([[(s.starts, s.start_seconds) for s in each] for each in learned]).T
    start_times = ((starts * seconds).sum(axis=1) / starts.sum(axis=1)).tolist()
    scenario = trace_scenario(
        edge, replace(trace, durations=durations), [0.2] * len(_NAMES), start_times
    )
    simulated = simulate_peers(scenario, Peers(_EDGES, float(hop)), "ucb-whittle", 1)
    apart = abs(100 * waits.mean() / simulated.mean_wait_seconds - 100)
    return [
        Figure("mean wait live, s", waits.mean()),
        Figure("  simulated", simulated.mean_wait_seconds),
        Figure("  apart, %", apart, at_most=15),
        Figure("starts live", starts.sum()),
        Figure("  simulated", simulated.starts),
        Figure("llama.cpp's starts live", starts[_NAMES.index("llama")].sum()),
    ]


def measure() -> list[Figure]:
    return run(_measure())
