"""The openai SDK and llama.cpp on one slot, with default settings, against the simulator.

Each agent begins with a cold controller, and a start takes 2 s more than llama.cpp needs. At one,
two scripts send 25 requests each. At another, a batch runs for ten minutes, and a question comes
to a second model every 45 s or so. The simulator then replays each agent's access log as sessions.
"""

import asyncio
import csv
import subprocess
import sys
import time
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

import numpy as np
import openai

from benchmarks.figures import Figure, start_agent, workshop
from slotwise import Client
from slotwise.simulation.compare import simulate
from slotwise.workload.trace import TraceFormat, load_trace
from slotwise_cli.children import Children
from slotwise_cli.lifetime import run
from slotwise_cli.what_if import WhatIf, scenarios

_LLAMA = Path(__file__).parents[1] / "tests/real/llama"
_BATCH_SECONDS, _SHOWN_LONG = 600.0, 60.0
_MODELS = ("chat", "coder")


def _sdk(url: str, who: str) -> openai.AsyncOpenAI:
    return openai.AsyncOpenAI(base_url=f"{url}/v1", api_key=who)


async def _ask(client: openai.AsyncOpenAI, model: str) -> None:
    await client.chat.completions.create(
        model=model,
        messages=[{"role": "user", "content": "x" * 400}],
        max_tokens=100,
        extra_body={"cache_prompt": False, "ignore_eos": True},
    )


async def _two_scripts(url: str) -> None:
    async def script(model: str) -> None:
        async with _sdk(url, model) as client:
            for _ in range(25):
                await _ask(client, model)

    await asyncio.gather(*map(script, _MODELS))


async def _batch_and_questions(url: str) -> None:
    ends = time.monotonic() + _BATCH_SECONDS

    async def ask_until_the_end(model: str, pause: Callable[[], float]) -> None:
        async with _sdk(url, model) as client:
            while time.monotonic() + (seconds := pause()) < ends:
                await asyncio.sleep(seconds)
                await _ask(client, model)

    rng = np.random.default_rng(1)
    await asyncio.gather(
        ask_until_the_end("coder", lambda: 0.0),
        ask_until_the_end("chat", lambda: rng.uniform(15, 75)),
    )


async def _case(
    children: Children, name: str, clients: Callable[[str], Coroutine[Any, Any, None]]
) -> list[Figure]:
    server = ["sh", "-c", 'sleep 2; exec "$@"', "-", sys.executable, str(_LLAMA / "serve.py")]
    services = {
        model: {
            "command": [*server, "--port", "${PORT}", "-m", f"{model}.gguf"],
            "ready": "/health",
        }
        for model in _MODELS
    }
    log = children.folder / f"{name}.csv"
    agent, url = await start_agent(
        children, name, capacity=1, services=services, access_log=str(log)
    )
    await clients(url)
    await asyncio.sleep(4)  # for the last report
    with Client(f"127.0.0.1:{(await agent.event('controller_ready'))['listen']}") as controller:
        learned = controller.get_estimates(name).services
    await agent.stop()
    start = float(np.mean([service.start_seconds for service in learned]))
    trace = load_trace(log, TraceFormat({"session": "client"}))
    (scenario,) = scenarios(children.folder / f"{name}.yaml", trace, WhatIf(start_time=str(start)))
    rows = list(csv.DictReader(log.read_text().splitlines()))
    live = float(np.mean([float(row["wait"]) for row in rows]))
    simulated = simulate(scenario, "ucb-whittle", 1).mean_wait_seconds
    starts, most = sum(s.starts for s in learned), 6 if clients is _two_scripts else None
    return [
        Figure(f"{name}: a start, s", start),
        Figure(f"{name}: starts", starts, at_most=most),
        Figure(f"{name}: mean wait live, s", live),
        Figure(f"{name}: simulated", simulated),
        Figure(f"{name}: apart, %", abs(100 * live / simulated - 100), at_most=15),
        *_questions(rows, start),
    ]


def _questions(rows: list[dict[str, str]], start: float) -> list[Figure]:
    """Of those that came once the batch had shown itself long."""
    shown = min(float(row["time"]) for row in rows) + _SHOWN_LONG
    waits = [float(r["wait"]) for r in rows if r["service"] == "chat" and float(r["time"]) > shown]
    if not waits:
        return []
    return [
        Figure("questions after the first minute", len(waits)),
        Figure("their longest wait ÷ a start", max(waits) / start, at_most=1.3),
    ]


async def _measure() -> list[Figure]:
    async with workshop() as children:
        making = [sys.executable, str(_LLAMA / "make_models.py"), str(children.folder)]
        await asyncio.to_thread(subprocess.run, making, check=True, capture_output=True)
        return [
            *await _case(children, "scripts", _two_scripts),
            *await _case(children, "batch", _batch_and_questions),
        ]


def measure() -> list[Figure]:
    return run(_measure())
