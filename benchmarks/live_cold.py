"""What the agent learns that a lost prompt cache costs, and its starts against a release's.

Two sessions talk to two llama-servers with SmolLM2-135M, which share one slot. Each pauses a second
or so between turns, and its prompt grows to 2,000 tokens. This checkout and the release run at the
same time, on one thread each. The cost is then measured with no agent: a new server is sent the
prompt of one more turn twice, and the second time is taken from the first.
"""

import asyncio
import os
import random
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.figures import Figure, start_agent, workshop
from benchmarks.ports import free_port
from benchmarks.release import checked_out
from slotwise_cli.children import Child, Children
from slotwise_cli.lifetime import run

_RELEASE = "4dbf930"
_ROOT = Path(__file__).parents[1]
_MODEL = _ROOT / "examples/voice/models/chat.gguf"
_SERVICES = ("coder", "writer")
_TURNS, _WORDS_A_TURN, _ANSWER_TOKENS = 12, 147, 8
_PAUSE_SECONDS = (0.5, 1.5)
_WORDS = ("the", "cat", "sat", "on", "a", "red", "mat", "and", "dog", "ran", "to", "old", "house")

Messages = list[dict[str, str]]


def _server(port: object) -> list[str]:
    places = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    if (program := shutil.which("llama-server", path=places)) is None:
        raise SystemExit("this needs llama-server; run scripts/install-llama-server")
    flags = f"--host 127.0.0.1 --port {port} --ctx-size 4096 --parallel 1 --threads 1"
    return [program, "--model", str(_MODEL), *flags.split()]


async def _ask(http: aiohttp.ClientSession, url: str, model: str, messages: Messages) -> int:
    """Adds the answer to the messages, and returns the prompt's tokens."""
    body = {"model": model, "messages": messages, "max_tokens": _ANSWER_TOKENS, "temperature": 0}
    async with http.post(f"{url}/v1/chat/completions", json=body) as answer:
        reply = await answer.json()
    messages.append({"role": "assistant", "content": reply["choices"][0]["message"]["content"]})
    return int(reply["usage"]["prompt_tokens"])


async def _session(http: aiohttp.ClientSession, url: str, model: str) -> tuple[Messages, int]:
    rng, messages, tokens = random.Random(model), Messages(), 0
    for turn in range(_TURNS):
        await asyncio.sleep(rng.uniform(*_PAUSE_SECONDS) * (turn > 0))
        messages.append({"role": "user", "content": " ".join(rng.choices(_WORDS, k=_WORDS_A_TURN))})
        tokens = await _ask(http, url, model, messages)
    return messages, tokens


async def _metric(http: aiohttp.ClientSession, agent: Child, name: str) -> dict[str, float]:
    port = (await agent.event("agent_ready"))["admin"]
    async with http.get(f"http://127.0.0.1:{port}/metrics") as answer:
        families = text_string_to_metric_families(await answer.text())
    return {s.labels["service"]: s.value for f in families for s in f.samples if s.name == name}


async def _cold_less_warm(http: aiohttp.ClientSession, messages: Messages) -> float:
    url, times = f"http://127.0.0.1:{(port := free_port())}", []
    quiet = subprocess.DEVNULL
    server = await asyncio.create_subprocess_exec(*_server(port), stdout=quiet, stderr=quiet)
    try:
        while server.returncode is None:
            with suppress(aiohttp.ClientError):
                async with http.get(f"{url}/health"):
                    break
            await asyncio.sleep(0.05)
        for _ in range(2):
            began = time.monotonic()
            await _ask(http, url, "", [*messages, {"role": "user", "content": "Go on."}])
            times.append(time.monotonic() - began)
    finally:
        server.terminate()
        await server.wait()
    return times[0] - times[1]


async def _agent(children: Children, name: str, tree: Path) -> tuple[Child, str]:
    services = {each: {"command": _server("${PORT}"), "ready": "/health"} for each in _SERVICES}
    with patch.dict(os.environ, PYTHONPATH=str(tree)):
        return await start_agent(children, name, capacity=1, services=services)


async def _talk(http: aiohttp.ClientSession, url: str) -> tuple[list[tuple[Messages, int]], float]:
    began = time.monotonic()
    talks = await asyncio.gather(*(_session(http, url, each) for each in _SERVICES))
    return talks, time.monotonic() - began


async def _measure(release: Path) -> list[Figure]:
    patient = aiohttp.ClientTimeout(total=900)
    async with (
        workshop() as children,
        aiohttp.ClientSession(raise_for_status=True, timeout=patient) as http,
    ):
        old, old_url = await _agent(children, "release", release)
        new, url = await _agent(children, "checkout", _ROOT)
        both = await asyncio.gather(_talk(http, url), _talk(http, old_url))
        (talks, seconds), (_, old_seconds) = both
        learned = await _metric(http, new, "slotwise_cold_seconds")
        # Two at once, since the agent learned while the release's server ran beside its own.
        measured = await asyncio.gather(*(_cold_less_warm(http, each) for each, _ in talks))
        starts, old_starts = [
            sum((await _metric(http, agent, "slotwise_starts_total")).values())
            for agent in (new, old)
        ]
    figures = []
    for name, (_, tokens), cost in zip(_SERVICES, talks, measured, strict=True):
        figures += [
            Figure(f"{name}: its last prompt, tokens", tokens),
            Figure(f"{name}: learned cost, s", learned[name]),
            Figure(f"{name}: measured cost, s", cost),
            Figure(f"{name}: apart, %", abs(100 * learned[name] / cost - 100), at_most=30),
        ]
    return [
        *figures,
        Figure("load average, which skews both costs if over the cores", os.getloadavg()[0]),
        Figure("both sessions, s", seconds),
        Figure(f"both sessions under {_RELEASE}, s", old_seconds),
        Figure("starts", starts),
        Figure(f"starts under {_RELEASE}", old_starts),
        Figure("starts ÷ the release's", starts / old_starts, at_most=0.5),
    ]


def measure() -> list[Figure]:
    if not _MODEL.exists():
        subprocess.run([sys.executable, _ROOT / "examples/voice/fetch.py"], check=True)
    with checked_out(_RELEASE) as release:
        return run(_measure(release))
