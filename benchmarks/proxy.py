"""The CPU that the agent, nginx and Caddy take for the same traffic from wrk, in turns.

GETs and POSTs go to an nginx that answers with 1 kB. The POSTs are chats of 1 kB, which the agent
routes by their model. The events come a millisecond apart, on each of 32 streams. Caddy stands for
the proxies that are written in Go. Like nginx it keeps its connections, and reads no body.
"""

import asyncio
import json
import os
import statistics
import subprocess
from pathlib import Path

from benchmarks import yardsticks
from benchmarks.figures import Figure, peak_megabytes, start_agent, workshop, wrk
from benchmarks.ports import free_port
from slotwise_cli.lifetime import run

_CHAT = {"model": "a", "messages": [{"role": "user", "content": "word " * 40}] * 4}


def posting(folder: Path) -> list[str]:
    """The flags that make wrk post the chat."""
    script = folder / "post.lua"
    script.write_text(f'wrk.method = "POST"; wrk.body = [==[{json.dumps(_CHAT)}]==]')
    return ["-s", str(script)]


def _caddy(folder: Path, port: int, back: int, events: int) -> list[str]:
    (folder / "Caddyfile").write_text(
        f"{{\nadmin off\nlog {{\nlevel fatal\n}}\n}}\nhttp://127.0.0.1:{port} {{\nbind 127.0.0.1\n"
        f"reverse_proxy /upstream/events/* 127.0.0.1:{events}\nreverse_proxy 127.0.0.1:{back}\n}}\n"
    )
    return ["caddy", "run", "--config", str(folder / "Caddyfile")]


async def _counting(pid: int, url: str, flags: list[str]) -> Figure:
    """The same POSTs, on a path whose answers are read for their tokens, and on another."""
    paths = [f"{url}/upstream/events/v1/{end}" for end in ("completions", "other")]
    rounds = [[await asyncio.to_thread(wrk, pid, at, flags, 2) for at in paths] for _ in range(9)]
    ratio = statistics.median(counted[0] / other[0] for counted, other in rounds)
    return Figure("a streamed event whose tokens are counted ÷ another", ratio, at_most=1.15)


async def _measure() -> list[Figure]:
    back, front, events, in_go = (free_port() for _ in range(4))
    async with workshop() as children:
        services = {
            "a": {"command": yardsticks.answering(children.folder, "service", back), "port": back},
            "events": {"command": yardsticks.command("events", "${PORT}"), "port": events},
        }
        agent, url = await start_agent(
            children, "edge", capacity=2, services=services, defaults={"pinned": True}
        )
        passing = 'proxy_http_version 1.1; proxy_set_header Connection "";'
        site = f"upstream a {{ server 127.0.0.1:{back}; keepalive 64; }} "
        site += (
            f"server {{ listen 127.0.0.1:{front}; {passing} location / {{ proxy_pass http://a; }}"
        )
        site += " location /upstream/events/ { proxy_buffering off;"
        site += f" proxy_pass http://127.0.0.1:{events}; }} }}"
        nginx = await asyncio.create_subprocess_exec(
            *yardsticks.nginx(children.folder, "proxy", site)
        )
        caddy = await asyncio.create_subprocess_exec(
            *_caddy(children.folder, in_go, back, events),
            env={"PATH": os.environ["PATH"], "HOME": str(children.folder)},
            stderr=subprocess.DEVNULL,
        )
        post = posting(children.folder)
        proxies = [(agent.process.pid, url)]
        proxies += [(p.pid, f"http://127.0.0.1:{at}") for p, at in ((nginx, front), (caddy, in_go))]
        figures = []
        try:
            await asyncio.sleep(3)  # for the services to start
            counted = await _counting(agent.process.pid, url, post)
            for name, path, flags, each, targets in (
                ("GET", "/upstream/a/", [], 1, (3.0, 1.0)),
                ("POST by model", "/v1/chat/completions", post, 1, (None, 1.5)),
                ("streamed event", "/upstream/events/", [], yardsticks.EVENTS, (None, None)),
            ):
                rounds = [
                    [await asyncio.to_thread(wrk, pid, at + path, flags, s) for pid, at in proxies]
                    for s in (1, *[3] * 5)
                ][1:]
                ours, *others = ([r[side][0] / each for r in rounds] for side in range(3))
                figures += [
                    Figure(f"{name}, a second", statistics.median(r[0][1] for r in rounds) * each),
                    Figure("  the agent's CPU, µs", statistics.median(ours)),
                ]
                for who, theirs, target in zip(("nginx", "Caddy"), others, targets, strict=True):
                    ratio = statistics.median(a / b for a, b in zip(ours, theirs, strict=True))
                    figures += [
                        Figure(f"  {who}'s", statistics.median(theirs)),
                        Figure(f"  agent / {who}", ratio, at_most=target),
                    ]
        finally:
            for proxy in (nginx, caddy):
                proxy.terminate()
                await proxy.wait()
        return [
            *figures,
            counted,
            Figure("agent's peak memory, MB", peak_megabytes(agent.process.pid)),
        ]


def measure() -> list[Figure]:
    return run(_measure())
