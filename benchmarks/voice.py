"""examples/voice in a container with a memory limit: sizes that are learned, and the true ones.

Two clients send 200 requests between them, each after its last answer. A request goes to any of the
three services, and one in ten is long. Each run begins with nothing learned. The true peaks are the
kernel's (VmHWM), read from outside during a run with room for all. The run that declares them has
no meter, and all of the limit that the agent does not use itself.

It needs root, scripts/build-stand-ins and scripts/install-llama-server, and downloads the models.
"""

import asyncio
import json
import random
import subprocess
import sys
import sysconfig
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import aiohttp
import psutil
import yaml
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.figures import Figure, peak_megabytes
from benchmarks.ports import free_port
from edge_agent.memory.lack import kills
from slotwise_cli.lifetime import run

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "examples/voice"
LIMIT = 1500
_MARKS = {"speech": "piper.http_server", "embed": "embed.py", "chat": "llama-server"}
_CLAUSE = "the small box by the door keeps three models and has room for two of them, "

Request = tuple[str, bool]
"""Its service, and whether it is long."""
LARGEST = [(service, True) for service in _MARKS]


@dataclass
class Outcome:
    answered: list[Request] = field(default_factory=list)
    failures: int = 0
    late_failures: int = 0
    """After each service had answered its largest request."""
    kills: int = 0
    early_kills: int = 0
    starts: int = 0
    learned: dict[str, float] = field(default_factory=dict)
    peaks: dict[str, float] = field(default_factory=dict)
    """The kernel's, in MB, and the agent's own."""

    @property
    def late_losses(self) -> int:
        return self.late_failures + self.kills - self.early_kills

    @property
    def has_met_the_largest(self) -> bool:
        return set(LARGEST) <= set(self.answered)


def mixed(seed: int, count: int = 200) -> list[Request]:
    rng = random.Random(seed)
    return [(rng.choice(list(_MARKS)), rng.random() < 0.1) for _ in range(count)]


def _call(service: str, is_long: bool) -> tuple[str, dict[str, Any]]:
    text = _CLAUSE * (6 if is_long else 1)
    if service == "speech":
        return "/upstream/speech/synthesize", {"text": text}
    if service == "embed":
        return "/v1/embeddings", {"model": service, "input": [text * 5] * 8 if is_long else text}
    messages = [{"role": "user", "content": text}]
    return "/v1/chat/completions", {"model": service, "messages": messages, "max_tokens": 8}


def fetch_models() -> None:
    subprocess.run([sys.executable, EXAMPLE / "fetch.py"], check=True, stdout=subprocess.DEVNULL)


def _docker(*arguments: object) -> str:
    return subprocess.check_output(["docker", *map(str, arguments)], text=True).strip()


@contextmanager
def limited_agent(edge: dict[str, Any], limit: int) -> Iterator[psutil.Process]:
    """The agent in it, on the image's Python with this environment's packages."""
    name, packages = f"slotwise-voice-{uuid.uuid4().hex[:8]}", sysconfig.get_path("purelib")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "edge.yaml").write_text(json.dumps(edge))
        flags = [f"--name={name}", f"--memory={limit}000000", f"--memory-swap={limit}000000"]
        flags += [f"--volume={each}:{each}:ro" for each in {ROOT, Path(sys.prefix), Path(folder)}]
        flags += [f"--env=PYTHONPATH={ROOT}:{packages}", f"--env=PATH=/usr/bin:{sys.prefix}/bin"]
        agent = ("python3", "-m", "slotwise_cli", "agent", f"{folder}/edge.yaml")
        _docker("run", "--detach", "--network=host", *flags, "slotwise-stand-in-python", *agent)
        try:
            yield psutil.Process(int(_docker("inspect", "--format={{.State.Pid}}", name)))
        except BaseException:
            subprocess.run(["docker", "logs", "--tail=60", name])
            raise
        finally:
            _docker("rm", "--force", name)


async def _watch(agent: psutil.Process, outcome: Outcome) -> None:
    while True:
        for process in (agent, *agent.children(recursive=True)):
            with suppress(psutil.Error, OSError, AssertionError):  # it has ended
                words = process.cmdline()
                name = next((name for name, mark in _MARKS.items() if mark in words), "")
                name = "agent" if process is agent else name
                outcome.peaks[name] = max(outcome.peaks.get(name, 0), peak_megabytes(process.pid))
        await asyncio.sleep(0.1)


async def _client(
    http: aiohttp.ClientSession, requests: Iterator[Request], out: Outcome, kills_before: int
) -> None:
    for request in requests:
        path, body = _call(*request)
        is_late = out.has_met_the_largest
        async with http.post(path, json=body) as answer:
            text = await answer.read()
        if not out.has_met_the_largest:
            out.early_kills = kills() - kills_before
        if answer.status == 200:
            out.answered.append(request)
        else:
            print(request, answer.status, text[:300].decode(errors="replace"), file=sys.stderr)
            out.failures, out.late_failures = out.failures + 1, out.late_failures + is_late


async def _metrics(http: aiohttp.ClientSession, url: str) -> dict[str, dict[str, float]]:
    async with asyncio.timeout(60):
        while True:
            with suppress(aiohttp.ClientConnectionError):
                async with http.get(url) as answer:
                    found: dict[str, dict[str, float]] = {}
                    for family in text_string_to_metric_families(await answer.text()):
                        for name, labels, value, *_ in family.samples:
                            own, service = found.setdefault(name, {}), labels.get("service", "")
                            own[service] = own.get(service, 0) + value
                    return found
            await asyncio.sleep(0.1)


async def serve(
    requests: list[Request], limit: int = LIMIT, peaks: Mapping[str, float] | None = None
) -> Outcome:
    """`peaks` are declared in the meter's place. It raises if the agent is killed."""
    edge, listen, admin = yaml.safe_load((EXAMPLE / "edge.yaml").read_text()), *_addresses()
    edge |= {"listen": listen, "admin": admin, "capacity": f"{limit}MB"}
    edge["embedded"] = {"listen": "127.0.0.1:0", "admin": "127.0.0.1:0", "store": "/tmp/own.db"}
    edge["defaults"]["cwd"] = str(EXAMPLE)
    if peaks is not None:
        edge |= {"meter": None, "capacity": f"{limit - peaks['agent']:.0f}MB"}
        for name, service in edge["services"].items():
            service["size"] = f"{peaks[name]:.0f}MB"
    outcome, left, kills_before = Outcome(), iter(requests), kills()
    with limited_agent(edge, limit) as agent:
        watching = asyncio.create_task(_watch(agent, outcome))
        async with aiohttp.ClientSession(f"http://{listen}") as http:
            await _metrics(http, f"http://{admin}/metrics")
            await asyncio.gather(*(_client(http, left, outcome, kills_before) for _ in range(2)))
            await asyncio.sleep(1.5)  # for a last reading
            found = await _metrics(http, f"http://{admin}/metrics")
        watching.cancel()
    outcome.kills = kills() - kills_before
    outcome.starts = round(sum(found["slotwise_starts_total"].values()))
    outcome.learned = {name: n / 1e6 for name, n in found["slotwise_memory_peak_bytes"].items()}
    return outcome


def _addresses() -> tuple[str, str]:
    return f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"


async def _measure() -> list[Figure]:
    peaks = (await serve(mixed(0) + LARGEST, 3 * LIMIT)).peaks
    figures = [Figure(f"{name}: true peak, MB", peaks[name]) for name in (*_MARKS, "agent")]
    for seed, limit in enumerate((1300, LIMIT, 1800), 1):
        ours, declared = await serve(mixed(seed), limit), await serve(mixed(seed), limit, peaks)
        errors = [abs(ours.learned[name] / ours.peaks[name] - 1) for name in _MARKS]
        figures += [
            Figure(f"seed {seed}, in {limit} MB: starts", ours.starts),
            Figure("  ÷ with true peaks declared", ours.starts / declared.starts, at_most=1.2),
            Figure("  kills", ours.kills),
            Figure("  failed requests", ours.failures),
            Figure("  either, after the largest", ours.late_losses, at_most=0),
            Figure("  kills with true peaks declared", declared.kills),
            Figure("  a learned peak's largest error, %", 100 * max(errors), at_most=15),
        ]
    return figures


def measure() -> list[Figure]:
    fetch_models()
    return run(_measure())
