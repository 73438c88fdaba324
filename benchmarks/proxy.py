"""A placed service under wrk: the agent, a bare aiohttp proxy and nginx, in turns."""

import asyncio
import re
import shutil
import statistics
import subprocess
from pathlib import Path

from benchmarks import yardsticks
from benchmarks.figures import Figure, peak_megabytes, start_agent, workshop
from slotwise.config.values import Address
from slotwise.service.ports import listen
from slotwise_cli.lifetime import run


def _nginx(folder: Path, name: str, http: str) -> list[str]:
    temporary = " ".join(
        f"{k}_temp_path .;" for k in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    common = f"access_log off; keepalive_requests 100000000; {temporary}"
    main = f"daemon off; master_process off; pid {name}.pid; events {{}}"
    (folder / f"{name}.conf").write_text(f"{main} http {{ {common} {http} }}")
    return [
        shutil.which("nginx") or "/usr/sbin/nginx",
        "-e",
        "stderr",
        "-p",
        str(folder),
        "-c",
        f"{name}.conf",
    ]


def _free_port() -> int:
    listener, address = listen(Address("127.0.0.1", 0))
    listener.close()
    return address.port


def _wrk(url: str, seconds: int) -> float:
    output = subprocess.check_output(["wrk", "-t1", "-c32", f"-d{seconds}", url], text=True)
    found = re.search(r"Requests/sec:\s*([\d.]+)", output)
    if not found or "Non-2xx" in output or "Socket errors" in output:
        raise SystemExit(output)
    return float(found[1])


async def _measure() -> list[Figure]:
    back, front = _free_port(), _free_port()
    async with workshop() as children:
        service = _nginx(
            children.folder,
            "service",
            f"server {{ listen 127.0.0.1:{back}; return 200 {'x' * 1000}; }}",
        )
        services = {"a": {"command": service, "port": back, "pinned": True}}
        agent, url = await start_agent(children, "edge", capacity=1, services=services)
        bare, port = await yardsticks.start(children, "proxy", f"http://127.0.0.1:{back}")
        passing = 'proxy_pass http://a; proxy_http_version 1.1; proxy_set_header Connection "";'
        site = f"upstream a {{ server 127.0.0.1:{back}; keepalive 64; }} "
        site += f"server {{ listen 127.0.0.1:{front}; location / {{ {passing} }} }}"
        nginx = await asyncio.create_subprocess_exec(*_nginx(children.folder, "proxy", site))
        try:
            urls = [f"{url}/upstream/a/", f"http://127.0.0.1:{port}/", f"http://127.0.0.1:{front}/"]
            rounds = [
                [await asyncio.to_thread(_wrk, u, seconds) for u in urls]
                for seconds in (1, *[3] * 5)
            ][1:]
        finally:
            nginx.terminate()
            await nginx.wait()
        ours, theirs, native = map(statistics.median, zip(*rounds, strict=True))
        return [
            Figure("agent, requests a second", ours),
            Figure("bare aiohttp proxy", theirs),
            Figure("nginx", native),
            Figure(
                "agent / bare aiohttp",
                statistics.median(r[0] / r[1] for r in rounds),
                at_least=0.85,
            ),
            Figure("agent / nginx", ours / native),
            Figure("agent's peak memory, MB", peak_megabytes(agent.process.pid)),
            Figure("bare proxy's", peak_megabytes(bare.process.pid)),
        ]


def measure() -> list[Figure]:
    return run(_measure())
