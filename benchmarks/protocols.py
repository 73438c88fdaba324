"""TCP beside nginx's stream module, gRPC beside a bare grpc.aio echo, and the memory of both.

TCP: wrk talks to an nginx through each proxy in turns, on 32 connections, and the figures are the
medians of five rounds. gRPC: 32 callers, or one, call an echo through the agent; the agent's CPU
for a call is set against the echo's own for the same calls made directly. Memory is the growth of
a fresh agent's peak, and for held calls also of a grpc.aio server that does nothing but hold them.
"""

import asyncio
import json
import socket
import statistics
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import Any

import aiohttp
import grpc
import psutil

from benchmarks import yardsticks
from benchmarks.figures import (
    BACKEND,
    Figure,
    cpu_seconds,
    peak_megabytes,
    start_agent,
    workshop,
    wrk,
)
from benchmarks.ports import free_port
from edge_agent.transport.sockets import reset_at_close
from slotwise.daemon.ports import raise_file_limit
from slotwise_cli.children import Children
from slotwise_cli.lifetime import run

HELD, PIECE, GIGABYTE = 5000, bytes(1 << 16), 1 << 30
_OWN_CONNECTION = [("grpc.use_local_subchannel_pool", 1)]


async def _front(children: Children, protocol: str, **keys: Any) -> tuple[int, int, int]:
    """The process id of a fresh agent with one service, that service's port, and the admin port."""
    port = free_port()
    service = {"protocol": protocol, "listen": f"127.0.0.1:{port}", **keys}
    agent, _ = await start_agent(children, f"edge-{port}", capacity=1, services={"a": service})
    return agent.process.pid, port, (await agent.event("agent_ready"))["admin"]


async def _tcp_speed(children: Children) -> list[Figure]:
    folder, back, front = children.folder, free_port(), free_port()
    (folder / "large").write_bytes(bytes(1 << 20))
    small = f"location = / {{ return 200 {'x' * 1000}; }}"
    site = f"server {{ listen 127.0.0.1:{back}; root .; sendfile on; {small} }}"
    stream = f"server {{ listen 127.0.0.1:{front}; proxy_pass 127.0.0.1:{back}; }}"
    ours = await _front(
        children, "tcp", command=yardsticks.nginx(folder, "back", site), port=back, pinned=True
    )
    nginx = await asyncio.create_subprocess_exec(*yardsticks.nginx(folder, "front", "", stream))
    figures = []
    try:
        await asyncio.sleep(1)  # for both to listen
        for name, path, flags, target in (
            ("TCP: answers of 1 MiB a second", "large", [], 0.5),
            ("TCP: exchanges of 1 kB a second", "", [], 0.5),
            ("TCP: new connections a second", "", ["-H", "Connection: close"], None),
        ):
            rounds = [
                [
                    (
                        await asyncio.to_thread(
                            wrk, pid, f"http://127.0.0.1:{port}/{path}", flags, 2
                        )
                    )[1]
                    for pid, port in (ours[:2], (nginx.pid, front))
                ]
                for _ in range(5)
            ]
            ratio = statistics.median(own / theirs for own, theirs in rounds)
            figures += [
                Figure(name, statistics.median(own for own, _ in rounds)),
                Figure("  agent / nginx", ratio, at_least=target),
            ]
    finally:
        nginx.terminate()
        await nginx.wait()
    return figures


async def _cost_of_a_call(pid: int, port: int, callers: int) -> float:
    """In microseconds of that process's CPU."""
    async with grpc.aio.insecure_channel(f"127.0.0.1:{port}") as channel:
        echo: Any = channel.unary_unary("/Bare/Echo")
        await echo(b"")

        async def keep_calling() -> int:
            count = 0
            while time.monotonic() < until:
                await echo(b"\n\x04edge", timeout=10)
                count += 1
            return count

        before, until = cpu_seconds(pid), time.monotonic() + 2
        calls = sum(await asyncio.gather(*(keep_calling() for _ in range(callers))))
        return (cpu_seconds(pid) - before) * 1e6 / calls


async def _grpc_speed(children: Children, echo: tuple[int, int]) -> list[Figure]:
    ours, figures = await _front(children, "grpc", address=f"tcp://127.0.0.1:{echo[1]}"), []
    for callers in (32, 1):
        rounds = [
            [await _cost_of_a_call(*each, callers) for each in (ours[:2], echo)] for _ in range(5)
        ]
        ratio = statistics.median(own / bare for own, bare in rounds)
        figures += [
            Figure(
                f"gRPC, {callers} at once: CPU for a call, µs",
                statistics.median(r[0] for r in rounds),
            ),
            Figure("  agent / bare echo", ratio, at_most=4),
        ]
    return figures


async def _growth(pid: int, work: Callable[[int], Awaitable[None]], amount: int) -> float:
    """A little of the same work comes first, so that what is loaded once does not count."""
    await work(1)
    before = psutil.Process(pid).memory_info().rss / 1e6
    Path(f"/proc/{pid}/clear_refs").write_text("5")  # which sets the peak back
    await work(amount)
    return peak_megabytes(pid) - before


async def _stream_tcp(port: int, pieces: int) -> None:
    reader, writer = await asyncio.open_connection("127.0.0.1", port)

    async def send() -> None:
        for _ in range(pieces):
            writer.write(PIECE)
            await writer.drain()

    sending = asyncio.create_task(send())
    await asyncio.sleep(1)  # so that the reader is behind
    for _ in range(pieces):
        await reader.readexactly(len(PIECE))
    await sending
    writer.close()


async def _stream_grpc(port: int, pieces: int) -> None:
    async with grpc.aio.insecure_channel(f"127.0.0.1:{port}") as channel:
        stream: Any = channel.stream_stream("/Bare/Stream")
        call = stream(PIECE for _ in range(pieces))
        await asyncio.sleep(1)
        if sum([len(each) async for each in call]) != pieces * len(PIECE):
            raise SystemExit("the stream did not come back whole")


async def _hold(
    protocol: str, port: int, queued: Callable[[], Awaitable[float]], count: int
) -> None:
    """Each has sent 1 kB. The calls share 50 channels."""
    async with AsyncExitStack() as stack:
        for number in range(count):
            if protocol == "tcp":
                own = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
                reset_at_close(own)
                own.sendall(PIECE[:1000])
                continue
            if number % 100 == 0:
                channel = grpc.aio.insecure_channel(f"127.0.0.1:{port}", _OWN_CONNECTION)
                echo: Any = (await stack.enter_async_context(channel)).unary_unary("/Bare/Echo")
            stack.callback(echo(PIECE[:1000]).cancel)
        async with asyncio.timeout(60):
            while await queued() < count:
                await asyncio.sleep(0.1)


async def _memory(children: Children, protocol: str, server: int) -> list[Figure]:
    pid, port, _ = await _front(children, protocol, address=f"tcp://127.0.0.1:{server}")
    stream = partial(_stream_tcp if protocol == "tcp" else _stream_grpc, port)
    streamed = await _growth(pid, stream, GIGABYTE // len(PIECE))
    never = {"command": "sleep 999", "max_queue": 2 * HELD}
    pid, port, admin = await _front(children, protocol, **never)

    async def queued() -> float:
        async with aiohttp.request("GET", f"http://127.0.0.1:{admin}/services") as answer:
            return float((await answer.json())["services"][0]["queued"])

    held = await _growth(pid, partial(_hold, protocol, port, queued), HELD)
    return [
        Figure(f"{protocol}: 1 GiB each way adds, MB", streamed, at_most=20),
        Figure(f"{protocol}: {HELD:,} that are held add, MB", held, at_most=100),
    ]


async def _bare_hold(children: Children) -> Figure:
    holder, port = await yardsticks.start(children, "holder")
    async with grpc.aio.insecure_channel(f"127.0.0.1:{port}") as channel:
        count: Any = channel.unary_unary("/Bare/Count", response_deserializer=float)
        hold = partial(_hold, "grpc", port, partial(count, b""))
        return Figure("  in a bare grpc.aio server", await _growth(holder.process.pid, hold, HELD))


async def _describe(children: Children) -> Figure:
    """The slowest of 100, each on a new connection, once its service has gone idle."""
    keys = {"command": [sys.executable, str(BACKEND), "${PORT}"], "idle_timeout": 0.1}
    _, port, _ = await _front(children, "wyoming", env={"BACKEND_PROTOCOL": "wyoming"}, **keys)

    async def ask() -> float:
        began = time.monotonic()
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(b'{"type": "describe"}\n')
        await reader.readexactly(json.loads(await reader.readline())["data_length"])
        writer.close()
        return time.monotonic() - began

    await ask()
    await asyncio.sleep(1)
    slowest = max([await ask() for _ in range(100)])
    return Figure("Wyoming: `describe` of a stopped service, ms", slowest * 1e3, at_most=1000)


async def _measure() -> list[Figure]:
    raise_file_limit()
    async with workshop() as children:
        echo, echo_port = await yardsticks.start(children, "echo")
        _, mirror_port = await yardsticks.start(children, "mirror")
        return [
            *await _tcp_speed(children),
            *await _grpc_speed(children, (echo.process.pid, echo_port)),
            *await _memory(children, "tcp", mirror_port),
            *await _memory(children, "grpc", echo_port),
            await _bare_hold(children),
            await _describe(children),
        ]


def measure() -> list[Figure]:
    return run(_measure())
