"""Slotwise, llama.cpp's router and Ollama, each with one model loaded at a time."""

import asyncio
import json
import os
import shutil
import signal
import sys
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import aiohttp

from benchmarks.ports import free_port

OURS, OURS_COLD, ROUTER, OLLAMA = "Slotwise", "with no keep_prompts", "llama.cpp's router", "Ollama"
_CONTEXT = "4096"


class Server(NamedTuple):
    url: str
    loads: Callable[[], int]


class _Launch(NamedTuple):
    words: list[str]
    env: dict[str, str]
    says_at_each_load: str


def program(name: str) -> str:
    places = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    if (found := shutil.which(name, path=places)) is None:
        raise SystemExit(f"this needs {name}; see scripts/install-{name}")
    return os.path.realpath(found) if name != "ip" else found


def _launch(which: str, models: Path, home: Path, port: int) -> _Launch:
    if which == OLLAMA:
        env = {"OLLAMA_HOST": f"127.0.0.1:{port}", "OLLAMA_MODELS": str(models.parent / "ollama")}
        env |= {"OLLAMA_MAX_LOADED_MODELS": "1", "OLLAMA_CONTEXT_LENGTH": _CONTEXT}
        return _Launch([program("ollama"), "serve"], env, "runner --model")
    if which == ROUTER:
        flags = ["--models-dir", str(models), "--models-max", "1", "--ctx-size", _CONTEXT]
        return _Launch(
            [program("llama-server"), "--port", str(port), *flags], {}, "instance with name"
        )
    edge = {
        "listen": f"127.0.0.1:{port}",
        "capacity": 1,
        "models": {"folders": str(models), "server": program("llama-server")},
        "defaults": {"context": int(_CONTEXT), "keep_prompts": which == OURS},
    }
    (file := home / "edge.yaml").write_text(json.dumps(edge))
    words = [sys.executable, "-m", "slotwise_cli", "agent", str(file), "--log-format=json"]
    return _Launch(words, {"STATE_DIRECTORY": str(home)}, '"event": "start"')


@asynccontextmanager
async def serving(which: str, models: Path, http: aiohttp.ClientSession) -> AsyncIterator[Server]:
    """A new one, which has learned and loaded nothing. Run it with no route out."""
    with tempfile.TemporaryDirectory() as home, (log := Path(home, "log")).open("wb") as output:
        words, env, mark = _launch(which, models, Path(home), port := free_port())
        env = os.environ | env | {"HOME": home}
        process = await asyncio.create_subprocess_exec(
            *words, env=env, stdout=output, stderr=output, start_new_session=True
        )
        try:
            url = f"http://127.0.0.1:{port}"
            while not await _answers(http, f"{url}/v1/models"):
                if process.returncode is not None:
                    raise SystemExit(log.read_text())
                await asyncio.sleep(0.05)
            if (
                which == OLLAMA
                and not (models.parent / "ollama/manifests/registry.ollama.ai").exists()
            ):
                await _import_into_ollama(models, env)
            yield Server(url, lambda: log.read_text(errors="replace").count(mark))
        finally:
            with suppress(ProcessLookupError):
                process.terminate()
            await asyncio.wait([asyncio.create_task(process.wait())], timeout=3)
            with suppress(ProcessLookupError):  # the router may hang as it exits
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()


async def _answers(http: aiohttp.ClientSession, url: str) -> bool:
    with suppress(aiohttp.ClientError):
        async with http.get(url) as answer:
            return answer.ok
    return False


async def _import_into_ollama(models: Path, env: dict[str, str]) -> None:
    for model in models.glob("*.gguf"):
        (file := models.parent / "Modelfile").write_text(f"FROM {model}")
        words = program("ollama"), "create", model.stem, "-f", file
        making = await asyncio.create_subprocess_exec(
            *words, env=env, stderr=asyncio.subprocess.DEVNULL
        )
        if await making.wait():
            raise SystemExit(f"ollama create {model.stem} failed")
