"""An agent on a real cluster: what it adds to a cold start, its waits, and its cost at rest.

`make bench-kubernetes` runs it, in 45 minutes. The agent is outside the cluster, with a kubeconfig.

- A cold start is from a request to its first byte, with room free. By hand, it is from a call that
  scales the same Deployment to the first byte from the pod's address, as a watch tells it. The two
  take turns, at random times, since the kubelet works to a beat of a second.
- The live waits are of three random traces. `simulate` is given each trace, the start time that the
  agent learned, and the mean time in which a deleted pod ended. The kubelet's beat moves each start
  by up to half a second, which in a trace of two minutes would move the mean wait by a tenth.
  Each trace is played to servers that load for a while, and to ones that answer at once.
"""

import asyncio
import json
import random
import statistics
import subprocess
from contextlib import suppress
from itertools import product
from operator import itemgetter
from pathlib import Path
from time import monotonic
from typing import Any

import aiohttp
import numpy as np

from benchmarks.figures import Figure, cpu_seconds, peak_megabytes, start_agent, workshop
from edge_agent.kubernetes.api import MERGE, Api, open_api, path_of
from slotwise import Client
from slotwise.daemon.tasks import background
from slotwise.simulation.compare import simulate
from slotwise.workload.trace import load_trace
from slotwise_cli.children import Children
from slotwise_cli.lifetime import run
from slotwise_cli.what_if import WhatIf, scenarios

_GPU = "example.com/gpu"
_SERVER = (Path(__file__).parents[1] / "tests/kubernetes/server.py").read_text()
_STARTS, _SECONDS, _RATE, _IDLE_SECONDS = 20, 360, 2, 30
_LOAD_SECONDS = (2, 0)


def _kubectl(*words: str, given: str | None = None) -> str:
    return subprocess.check_output(["kubectl", *words], input=given, text=True)


def _deploy(pool: str, count: int, load_seconds: int = 0) -> None:
    container: dict[str, Any] = {
        "name": "server",
        "image": "localhost/slotwise:1",
        "command": ["python3", "-c", _SERVER, "http", str(load_seconds)],
        "ports": [{"containerPort": 8000}],
        "resources": {"limits": {_GPU: 1}},
    }
    if load_seconds:
        container["readinessProbe"] = {"httpGet": {"path": "/", "port": 8000}}
    items = [
        {
            "apiVersion": "apps/v1",
            "kind": "Deployment",
            "metadata": {"name": name, "labels": {"slotwise/pool": pool}},
            "spec": {
                "replicas": 0,
                "selector": {"matchLabels": {"app": name}},
                "template": {
                    "metadata": {"labels": {"app": name}},
                    "spec": {"containers": [container]},
                },
            },
        }
        for name in (f"{pool}-{number}" for number in range(count))
    ]
    _kubectl(
        "create", "-f", "-", given=json.dumps({"apiVersion": "v1", "kind": "List", "items": items})
    )


def _edge(pool: str) -> dict[str, Any]:
    return {"name": pool, "kubernetes": {"namespaces": ["default"], "resource": _GPU}}


async def _clear(pool: str) -> None:
    selected = ("-l", f"slotwise/pool={pool}", "--cascade=foreground")
    await asyncio.to_thread(_kubectl, "delete", "deployments", *selected)


async def _scale(api: Api, name: str, replicas: int) -> None:
    path = path_of("Deployment", "default", name, "scale")
    await api.call("PATCH", path, {"spec": {"replicas": replicas}}, MERGE)


async def _by_hand(api: Api, http: aiohttp.ClientSession, name: str) -> float:
    pods, only = path_of("Pod", "default"), {"labelSelector": f"app={name}"}
    version = (await api.call("GET", pods, query=only))["metadata"]["resourceVersion"]
    async with api.stream(pods, only | {"watch": "true", "resourceVersion": version}) as events:
        began = monotonic()
        await _scale(api, name, 1)
        async for line in events:
            if ip := json.loads(line)["object"]["status"].get("podIP"):
                break
    while True:
        with suppress(aiohttp.ClientError):
            async with http.get(f"http://{ip}:8000/"):
                return monotonic() - began
        await asyncio.sleep(0.005)


async def _cold_starts(children: Children) -> list[Figure]:
    _deploy("cold", 1)
    _deploy("hand", 1)
    agent, url = await start_agent(children, **_edge("cold"))
    admin = f"http://127.0.0.1:{(await agent.event('agent_ready'))['admin']}"
    ours, theirs, rng = [], [], random.Random(1)
    async with open_api() as api, aiohttp.ClientSession() as http:
        for _ in range(_STARTS):
            await asyncio.sleep(1 + rng.random())
            began = monotonic()
            async with http.get(f"{url}/upstream/cold-0/", raise_for_status=True):
                ours.append(monotonic() - began)
            await http.post(f"{admin}/unload", raise_for_status=True)
            await asyncio.sleep(1 + rng.random())
            theirs.append(await _by_hand(api, http, "hand-0"))
            await _scale(api, "hand-0", 0)
            while (await api.call("GET", path_of("Pod", "default")))["items"]:
                await asyncio.sleep(0.1)
    await agent.stop()
    return [
        Figure("a cold request's first byte, mean, s", statistics.mean(ours)),
        Figure("scaled by hand, s", statistics.mean(theirs)),
        Figure("added, s", statistics.mean(ours) - statistics.mean(theirs), at_most=0.3),
        Figure(
            "its standard error, s",
            (statistics.variance(ours) / _STARTS + statistics.variance(theirs) / _STARTS) ** 0.5,
        ),
    ]


async def _time_stops(api: Api, seconds: list[float]) -> None:
    deleted_at, ended = dict[str, float](), set[str]()
    async with api.stream(path_of("Pod", "default"), {"watch": "true"}) as events:
        async for line in events:
            kind, pod = itemgetter("type", "object")(json.loads(line))
            if (
                "deletionTimestamp" in pod["metadata"]
                and (uid := pod["metadata"]["uid"]) not in ended
            ):
                began = deleted_at.setdefault(uid, monotonic())
                if kind == "DELETED" or pod["status"]["phase"] in ("Succeeded", "Failed"):
                    ended.add(uid)
                    seconds.append(monotonic() - began)


async def _waits(children: Children, seed: int, load_seconds: int) -> list[Figure]:
    pool, rng, count = f"live{seed}-{load_seconds}", np.random.default_rng(seed), _SECONDS * _RATE
    shares = 1 / np.arange(1, 7) ** 1.3
    times, durations = np.cumsum(rng.exponential(1 / _RATE, count)), rng.exponential(0.2, count)
    rows = zip(times, rng.choice(6, count, p=shares / shares.sum()), durations, strict=True)
    lines = "".join(f"{time:.3f},{pool}-{n},{duration:.3f}\n" for time, n, duration in rows)
    (trace := children.folder / f"{pool}.csv").write_text("time,service,duration\n" + lines)
    _deploy(pool, 6, load_seconds)
    agent, url = await start_agent(children, **_edge(pool))
    load = await children.start(f"load-{pool}", "load", url, "--trace", trace, "--json")
    stops: list[float] = []
    async with open_api() as api, background(_time_stops(api, stops)):
        report = await load.report()
    if report["failed"]:
        raise SystemExit(f"{report['failed']} requests failed")
    with Client(f"127.0.0.1:{(await agent.event('controller_ready'))['listen']}") as client:
        learned = client.get_estimates(pool).services
    await agent.stop()
    await _clear(pool)
    weights = [each.starts for each in learned]
    start = np.average([each.start_seconds for each in learned], weights=weights)
    stop = statistics.mean(stops)
    requests = load_trace(trace)
    flags = WhatIf(capacity="3", start_time=str(start), stop_time=str(stop))
    result = simulate(scenarios(None, requests, flags)[0], "ucb-whittle", 1)
    simulated = result.mean_wait_seconds
    live = report["mean_latency_seconds"] - requests.durations.mean()
    case = f"trace {seed}, loads of {load_seconds} s"
    return [
        Figure(f"{case}: a start, s", float(start)),
        Figure(f"{case}: a stop, s", stop),
        Figure(f"{case}: its standard deviation, s", statistics.stdev(stops)),
        Figure(f"{case}: starts live", sum(weights)),
        Figure(f"{case}: starts simulated", result.starts),
        Figure(f"{case}: mean wait live, s", live),
        Figure(f"{case}: simulated, s", simulated),
        Figure(f"{case}: apart, %", abs(100 * live / simulated - 100), at_most=15),
    ]


async def _idle(children: Children) -> list[Figure]:
    _deploy("idle", 500)
    began = monotonic()
    agent, url = await start_agent(children, **_edge("idle"))
    booted = monotonic() - began
    async with aiohttp.ClientSession() as http:
        for number in range(3):
            await http.get(f"{url}/upstream/idle-{number}/", raise_for_status=True)
    await asyncio.sleep(_IDLE_SECONDS)  # until Kubernetes has done with the new Deployments
    before = cpu_seconds(agent.process.pid)
    await asyncio.sleep(_IDLE_SECONDS)
    share = (cpu_seconds(agent.process.pid) - before) / _IDLE_SECONDS
    return [
        Figure("500 workloads: idle, with its own controller, % of a core", 100 * share, at_most=2),
        Figure("peak memory, MB", peak_megabytes(agent.process.pid)),
        Figure("from its launch to its first table, s", booted),
    ]


async def _measure() -> list[Figure]:
    for node, count in (("node-1", 2), ("node-2", 1)):
        gpus = json.dumps({"status": {"capacity": {_GPU: str(count)}}})
        _kubectl("patch", "node", node, "--subresource=status", "--type=merge", "-p", gpus)
    while _kubectl("get", "nodes", "-o", "jsonpath={..allocatable}").count(_GPU) < 2:
        await asyncio.sleep(1)
    async with workshop() as children:
        figures = await _cold_starts(children)
        for load_seconds, seed in product(_LOAD_SECONDS, (1, 2, 3)):
            figures += await _waits(children, seed, load_seconds)
        return figures + await _idle(children)


def measure() -> list[Figure]:
    return run(_measure())
