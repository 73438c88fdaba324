"""The mean wait when half the requests go to a choice, over that when they go to its first model.

Three models share one slot, and the other half of the requests name them evenly. Requests come at
random and take 1 s on average, four at a time at most. Each simulated figure is of five seeds, with
starts of 10 s. The live ones are of real processes that take 2 s to start and serve in 0.2 s, and
each is of three traces of five minutes.
"""

import asyncio
import json
import sys
import time
from pathlib import Path

import aiohttp
import numpy as np

from benchmarks.figures import BACKEND, Figure, start_agent, workshop
from slotwise.simulation.compare import simulate
from slotwise.workload.poisson import steady
from slotwise_cli.children import Children
from slotwise_cli.lifetime import run
from slotwise_cli.what_if import WhatIf, scenarios

_MODELS = ["a", "b", "c"]
_EDGE = {"capacity": 1, "choices": {"any": _MODELS}, "defaults": {"max_concurrency": 4}}
_RATES = (0.02, 0.1, 0.3, 1.0)
_LIVE_SECONDS, _LIVE_RATE, _LIVE_SEEDS = 300, 0.5, 3


def _simulated(file: Path, rate: float, word: str) -> float:
    rates = dict.fromkeys(_MODELS, rate / 6)
    rates[word] = rates.get(word, 0.0) + rate / 2
    (scenario,) = scenarios(file, steady(rates), WhatIf(seconds=2000 / rate))
    waits = [simulate(scenario, "ucb-whittle", seed).mean_wait_seconds for seed in range(5)]
    return float(np.mean(waits))


async def _live(children: Children, seed: int, word: str) -> float:
    command = [sys.executable, "-S", str(BACKEND), "${PORT}", "--delay", "2"]
    services = {name: {"command": command} for name in _MODELS}
    _, url = await start_agent(children, f"{word}-{seed}", services=services, **_EDGE)
    rng, count = np.random.default_rng(seed), round(_LIVE_SECONDS * _LIVE_RATE)
    times, durations = (
        np.cumsum(rng.exponential(1 / _LIVE_RATE, count)),
        rng.exponential(0.2, count),
    )
    models = rng.choice([*_MODELS, word, word, word], count).tolist()

    async def wait(http: aiohttp.ClientSession, at: float, model: str, seconds: float) -> float:
        await asyncio.sleep(at)
        began, path = time.monotonic(), f"/v1/completions?seconds={seconds}"
        async with http.post(url + path, json={"model": model}) as answer:
            await answer.read()
        return time.monotonic() - began - seconds

    async with aiohttp.ClientSession(raise_for_status=True) as http:
        requests = zip(times, models, durations, strict=True)
        return float(np.mean(await asyncio.gather(*(wait(http, *each) for each in requests))))


async def _measure() -> list[Figure]:
    async with workshop() as children:
        file, figures = children.folder / "simulated.yaml", []
        emulated = {"emulate": {"delivery_time": 1, "start_time": 10}}
        file.write_text(json.dumps(_EDGE | {"services": dict.fromkeys(_MODELS, emulated)}))
        for rate in _RATES:
            ratio = _simulated(file, rate, "any") / _simulated(file, rate, "a")
            figures.append(Figure(f"simulated, at {rate:g} a second", ratio, at_most=0.7))
        runs = (_live(children, seed, word) for word in ("any", "a") for seed in range(_LIVE_SEEDS))
        chosen, first = np.reshape(await asyncio.gather(*runs), (2, -1)).mean(axis=1)
    return [
        *figures,
        Figure("live: the wait with the first model, s", first),
        Figure("live", chosen / first, at_most=0.7),
    ]


def measure() -> list[Figure]:
    return run(_measure())
