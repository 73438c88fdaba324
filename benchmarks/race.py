"""The wait for a first token beside llama.cpp's router and Ollama, with two models and one slot.

The models are copies of SmolLM2-135M, one of which embeds. The rounds are interleaved, and each
server is new in each. Their engines differ, so a wait is what a request takes beyond the same one
on a loaded model. A request that fails is sent again after the openai SDK's pauses, and its wait
goes on. It all runs with no route out.
"""

import asyncio
import itertools
import json
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import aiohttp
import gguf
from gguf.scripts.gguf_new_metadata import MetadataDetails, copy_with_new_metadata

from benchmarks.figures import Figure
from benchmarks.rivals import OLLAMA, OURS, OURS_COLD, ROUTER, program, serving

_MODEL = Path(__file__).parents[1] / "examples/voice/models/chat.gguf"
_ROUNDS = 3
_WORDS = ("the", "cat", "sat", "on", "a", "red", "mat", "and", "dog", "ran", "to", "old", "house")


class Turn(NamedTuple):
    pause: float
    model: str
    messages: list[dict[str, str]]


Client = list[Turn]


def _said(role: str, rng: random.Random, words: int) -> dict[str, str]:
    return {"role": role, "content": " ".join(rng.choices(_WORDS, k=words))}


def _conversation(rng: random.Random, first: int, later: int) -> Iterator[list[dict[str, str]]]:
    """Its answers are made up, so that every server is sent the same prompts."""
    messages = [_said("user", rng, first)]
    while True:
        yield messages
        messages = [*messages, _said("assistant", rng, 4), _said("user", rng, later)]


def _person(rng: random.Random) -> list[Client]:
    """Short chats with one model or the other."""
    chats = {model: _conversation(rng, 10, 10) for model in "ab"}
    return [[Turn(0.5, model, next(chats[model])) for model in "aabbabbaab"]]


def _chat(rng: random.Random) -> list[Client]:
    """A person who reads for some seconds between questions. A script embeds all the while."""
    talk = itertools.islice(_conversation(rng, 10, 10), 5)
    return [[Turn(rng.uniform(5, 8), "a", each) for each in talk]]


def _scripts(rng: random.Random) -> list[Client]:
    """Each sends unrelated prompts to its own model, one after another."""
    return [[Turn(0, model, [_said("user", rng, 15)]) for _ in range(12)] for model in "ab"]


def _agents(rng: random.Random, words: int = 400, turns: int = 7) -> list[Client]:
    """Each adds a little to a long prompt, after a tool has run for a few seconds."""
    talks = {model: itertools.islice(_conversation(rng, words, 15), turns) for model in "ab"}
    return [[Turn(rng.uniform(2, 4), model, each) for each in talks[model]] for model in talks]


_WORKLOADS: dict[str, tuple[Callable[[random.Random], list[Client]], tuple[str, ...]]] = {
    "one person": (_person, (OURS, OURS_COLD, ROUTER, OLLAMA)),
    "a chat beside an embedding script": (_chat, (OURS, OLLAMA)),
    "two scripts": (_scripts, (OURS, ROUTER, OLLAMA)),
    "two agents": (_agents, (OURS, OURS_COLD, ROUTER, OLLAMA)),
    # The router stops a model that is answering, and so may never get through such a prompt.
    "two agents with long prompts": (
        partial(_agents, words=1500, turns=6),
        (OURS, OURS_COLD, OLLAMA),
    ),
}


class Outcome(NamedTuple):
    first_token: float
    """The mean, in seconds."""
    loads: int
    failures: int
    embedded: int


async def _first_token(http: aiohttp.ClientSession, url: str, turn: Turn) -> tuple[float, int]:
    """The seconds, and the tries that failed."""
    body = {"model": turn.model, "messages": turn.messages, "max_tokens": 4, "temperature": 0}
    began = time.monotonic()
    for failures in range(20):
        taken = 0.0
        try:
            async with http.post(
                f"{url}/v1/chat/completions", json=body | {"stream": True}
            ) as answer:
                async for line in answer.content:
                    if line.startswith(b"data: {") and "choices" in json.loads(line[6:]):
                        taken = taken or time.monotonic() - began
                    elif line.startswith(b"data: [DONE]") and taken:
                        return taken, failures
        except (aiohttp.ClientError, TimeoutError):
            pass
        await asyncio.sleep(min(0.5 * 2**failures, 8) * random.uniform(0.75, 1))
    raise SystemExit(f"{url} does not answer")


async def _embed(http: aiohttp.ClientSession, url: str, answers: list[int]) -> None:
    """One text after another, until it is cancelled."""
    rng, own = random.Random(0), {"User-Agent": "script"}
    while True:
        body = {"model": "e", "input": _said("user", rng, 30)["content"]}
        async with http.post(f"{url}/v1/embeddings", json=body, headers=own) as answer:
            answer.raise_for_status()
            answers.append(len(await answer.read()))


async def _run(
    which: str, models: Path, clients: list[Client], *, loaded: bool, embeds: bool = False
) -> Outcome:
    """With `loaded`, each model's requests come in a row, once it has been loaded."""
    connector = aiohttp.TCPConnector(force_close=True)
    async with (
        aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout(total=30)) as http,
        serving(which, models, http) as server,
    ):
        results, embedded = list[tuple[float, int]](), list[int]()

        async def talk(turns: Client) -> None:
            for number, turn in enumerate(turns):
                await asyncio.sleep(turn.pause * (number > 0 and not loaded))
                results.append(await _first_token(http, server.url, turn))

        if loaded:
            for model in "ab":
                await _first_token(
                    http, server.url, Turn(0, model, [{"role": "user", "content": "Hi"}])
                )
                await talk([turn for turns in clients for turn in turns if turn.model == model])
        elif embeds:
            script = asyncio.create_task(_embed(http, server.url, embedded))
            await asyncio.sleep(clients[0][0].pause)
            await talk(clients[0])
            script.result() if script.done() else script.cancel()
        else:
            await asyncio.gather(*map(talk, clients))
        seconds, failures = zip(*results, strict=True)
        return Outcome(statistics.mean(seconds), server.loads(), sum(failures), len(embedded))


async def _race(models: Path, names: Sequence[str]) -> list[Figure]:
    figures = []
    for name in names:
        make, servers = _WORKLOADS[name]
        runs, clients = defaultdict(list), make(random.Random(0))
        least = {s: await _run(s, models, clients, loaded=True) for s in servers if s != OURS_COLD}
        for number in range(_ROUNDS):
            for which in servers:
                clients = make(random.Random(number))
                outcome = await _run(which, models, clients, loaded=False, embeds=make is _chat)
                print(f"{name}, {which}: {outcome}", file=sys.stderr, flush=True)
                runs[which].append(outcome)
        times = {which: statistics.mean(each.first_token for each in runs[which]) for which in runs}
        waits = {which: times[which] - least.get(which, least[OURS]).first_token for which in runs}
        for which, own in runs.items():
            figures.append(Figure(f"{name}, {which}: wait, s", waits[which]))
            figures.append(Figure("  loads", statistics.mean(each.loads for each in own)))
            figures.append(
                Figure("  failed requests", statistics.mean(each.failures for each in own))
            )
            if make is _chat:
                figures.append(Figure("  texts embedded", statistics.mean(e.embedded for e in own)))
        target = 1.05 if make is _person else 1.0 if make is _chat else 0.5
        best = min(waits[each] for each in (ROUTER, OLLAMA) if each in waits)
        figures.append(Figure(f"{name}: ÷ the better rival", waits[OURS] / best, at_most=target))
        if OURS_COLD in times:
            ratio = times[OURS] / times[OURS_COLD]
            figures.append(Figure(f"{name}: first token ÷ {OURS_COLD}", ratio, at_most=target))
    return figures


def _write_embedder(path: Path) -> None:
    """Both servers take a model for an embedder if it says how to pool."""
    pooling = MetadataDetails(gguf.GGUFValueType.UINT32, gguf.PoolingType.MEAN)
    reader, writer = gguf.GGUFReader(_MODEL), gguf.GGUFWriter(path, "llama")
    copy_with_new_metadata(reader, writer, {"llama.pooling_type": pooling}, [])


def measure() -> list[Figure]:
    if not _MODEL.exists():
        subprocess.run([sys.executable, _MODEL.parents[1] / "fetch.py"], check=True)
    script = f'{program("ip")} link set lo up && exec "$0" -m benchmarks.race'
    words = ["unshare", "--map-root-user", "--net", "sh", "-c", script, sys.executable]
    return [Figure(*each) for each in json.loads(subprocess.check_output(words))]


if __name__ == "__main__":
    if len(Path("/proc/net/route").read_text().splitlines()) > 1:
        raise SystemExit("Ollama may call home, so run this as: python -m benchmarks race")
    with tempfile.TemporaryDirectory() as folder:
        (models := Path(folder, "models")).mkdir()
        weights = bytearray(_MODEL.read_bytes())
        for model in "ab":
            weights[-4] ^= 1  # or else Ollama would take the two for one
            (models / f"{model}.gguf").write_bytes(weights)
        _write_embedder(models / "e.gguf")
        print(json.dumps(asyncio.run(_race(models, sys.argv[1:] or list(_WORKLOADS)))))
