"""The most CPU that one pass of the agent's loop takes, while a hard body goes through it.

The agent runs in this process, with a callback that notes the thread's CPU time at each pass. curl
sends each body to a service that reads it all. The worst of three counts.
"""

import asyncio
import gzip
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from backports import zstd

from benchmarks import yardsticks
from benchmarks.figures import Figure
from benchmarks.ports import free_port
from edge_agent.agent import run_agent
from slotwise.config.edge import EdgeConfig
from slotwise.config.values import Address
from slotwise.daemon.logs import configure_logs
from slotwise.wire.channels import Identity
from slotwise_cli.lifetime import run

_LARGE = 200_000_000
_FORM = b'--b\r\nContent-Disposition: form-data; name="%b"\r\n\r\n%b\r\n'


def _bodies() -> Iterator[tuple[str, bytes, str]]:
    """Each with a header."""

    def text(model: bytes) -> bytes:
        return b'{"x": "%b", "model": "%b"}' % (b"y" * _LARGE, model)

    def arrays(one: bytes, size: int) -> bytes:
        return b'{"x": [%b0], "model": "a"}' % (one * (size // len(one)))

    plain, form = "Content-Type: application/json", "Content-Type: multipart/form-data; boundary=b"
    yield "200 MB of text", text(b"a"), plain
    yield "200 MB of small arrays", arrays(b"[1],", _LARGE), plain
    yield "8 MB of arrays, 12 deep", arrays(b"[" * 12 + b"]" * 12 + b",", 8_000_000), plain
    parts = _FORM % (b"a_model", b"y" * 1000) * 990 + _FORM % (b"file", bytes(_LARGE))
    yield "a form of 200 MB, in 992 parts", parts + _FORM % (b"model", b"a") + b"--b--", form
    yield "200 MB in gzip, a thousandfold", gzip.compress(text(b"a")), "Content-Encoding: gzip"
    yield "  renamed, so sent unpacked", gzip.compress(text(b"b")), "Content-Encoding: gzip"
    yield "20 MB of text with a preset", b'{"x": "%b", "model": "p"}' % (b"y" * 20_000_000), plain
    messages = b'{"role": "user", "content": "a \\"b\\""},' * 500_000
    yield "  of messages", b'{"messages": [%b0], "model": "p"}' % messages, plain
    yield "  2 MB of keys", b'{%b"model": "p"}' % (b'"o":{},' * 300_000), plain
    yield "200 MB in zstd", zstd.compress(text(b"b")), "Content-Encoding: zstd"


async def longest_pass(url: str, file: Path, header: str) -> float:
    flags = ("--fail", "--silent", "--show-error", "--noproxy", "*", "--output", "/dev/null")
    curl = await asyncio.create_subprocess_exec(
        "curl", *flags, "-H", header, "-XPOST", "-T", file, url
    )
    longest, last, done = 0.0, time.thread_time(), asyncio.ensure_future(curl.wait())
    while not done.done():
        await asyncio.sleep(0)
        longest, last = max(longest, (now := time.thread_time()) - last), now
    if done.result():
        raise SystemExit(f"a body with {header} was not served")
    return longest


async def _measure(file: Path) -> list[Figure]:
    reader = {"command": yardsticks.command("reader", "${PORT}"), "pinned": True}
    keys = {"capacity": 2, "listen": "127.0.0.1:0", "admin": "127.0.0.1:0"}
    presets = {"p": {"strip": ["y"], "set": {"o": {"p": "q"}}}}
    services = {"a": reader | {"presets": presets}, "b": reader | {"served_name": "c"}}
    config = EdgeConfig.model_validate(keys | {"services": services})
    figures = []
    async with run_agent(config, [Address("127.0.0.1", free_port())], Identity()) as agent:
        for name, body, header in _bodies():
            file.write_bytes(body)
            passes = [
                await longest_pass(f"http://{agent.address}/v1/x", file, header) for _ in range(3)
            ]
            figures.append(Figure(f"{name}, ms", 1000 * max(passes), at_most=50))
        agent.hurry.set()
    return figures


def measure() -> list[Figure]:
    configure_logs("text", "critical")
    with tempfile.TemporaryDirectory() as folder:
        return run(_measure(Path(folder, "body")))
