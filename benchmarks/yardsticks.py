"""The bare programs that ours are measured against. Each prints its port and serves until ended.

python -m benchmarks.yardsticks events PORT | reader PORT | echo | holder | mirror | sink
"""

import asyncio
import json
import shutil
import socket
import sys
import time
from collections.abc import AsyncIterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import grpc
from aiohttp import web

from edge_agent.endpoints.channel import RELAYING
from slotwise.v1 import placement_pb2 as pb
from slotwise.wire.channels import CROWDED
from slotwise_cli.children import Child, Children
from slotwise_cli.lifetime import on_interrupt, run

EVENTS = 100
"""In each answer of `events`."""
_STREAM_MODULE = "/usr/lib/nginx/modules/ngx_stream_module.so"


def command(*arguments: str) -> list[str]:
    return [sys.executable, "-m", "benchmarks.yardsticks", *arguments]


def nginx(folder: Path, name: str, http: str, stream: str = "") -> list[str]:
    temporary = " ".join(
        f"{k}_temp_path .;" for k in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    common = f"access_log off; keepalive_requests 100000000; {temporary}"
    main = f"daemon off; master_process off; pid {name}.pid; events {{}}"
    if stream:
        main = f"load_module {_STREAM_MODULE}; {main} stream {{ {stream} }}"
    (folder / f"{name}.conf").write_text(f"{main} http {{ {common} {http} }}")
    program = shutil.which("nginx") or "/usr/sbin/nginx"
    return [program, "-e", "stderr", "-p", str(folder), "-c", f"{name}.conf"]


def answering(folder: Path, name: str, port: int) -> list[str]:
    """An nginx that answers every request with 1 kB."""
    return nginx(folder, name, f"server {{ listen 127.0.0.1:{port}; return 200 {'x' * 1000}; }}")


async def start(children: Children, *arguments: str) -> tuple[Child, int]:
    child = await children.start(arguments[0], *arguments, module="benchmarks.yardsticks")
    return child, (await child.event("ready"))["port"]


class _Sink(asyncio.Protocol):
    """Answers at once, and notes when each request came."""

    def __init__(self, times: list[float]) -> None:
        self._times = times

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._write = transport.write  # type: ignore[attr-defined]

    def data_received(self, data: bytes) -> None:
        self._times.append(time.monotonic())
        self._write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")


async def _stream(request: web.BaseRequest) -> web.StreamResponse:
    answer = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    with suppress(ConnectionError):
        await request.read()
        await answer.prepare(request)
        for left in reversed(range(EVENTS)):
            usage = b"null" if left else b'{"prompt_tokens":9,"completion_tokens":%d}' % EVENTS
            await answer.write(b'data: {"choices":[%b0],"usage":%b}\n\n' % (b'"word",' * 25, usage))
            await asyncio.sleep(0.001)
    return answer


async def _read(request: web.BaseRequest) -> web.Response:
    async for _ in request.content.iter_any():
        pass
    return web.Response()


async def _mirror(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with closing(writer), suppress(ConnectionError):
        while piece := await reader.read(1 << 18):
            writer.write(piece)
            await writer.drain()


def _echoing() -> dict[str, Any]:
    async def echo(request: pb.GetPlacementRequest, _: object) -> pb.GetPlacementRequest:
        return request

    async def mirror(messages: AsyncIterator[bytes], _: object) -> AsyncIterator[bytes]:
        async for message in messages:
            yield message

    message = pb.GetPlacementRequest
    return {
        "Echo": grpc.unary_unary_rpc_method_handler(
            echo, message.FromString, message.SerializeToString
        ),
        "Stream": grpc.stream_stream_rpc_method_handler(mirror),
    }


def _holding() -> dict[str, Any]:
    """It never answers an echo, and says how many it holds."""
    held = 0

    async def hold(*_: object) -> None:
        nonlocal held
        held += 1
        try:
            await asyncio.get_running_loop().create_future()
        finally:
            held -= 1

    async def count(*_: object) -> bytes:
        return b"%d" % held

    return {
        "Echo": grpc.stream_stream_rpc_method_handler(hold),
        "Count": grpc.unary_unary_rpc_method_handler(count),
    }


async def _serve(kind: str, given_port: str = "0") -> None:
    stopping, loop = asyncio.Event(), asyncio.get_running_loop()
    on_interrupt(stopping.set)
    listener = socket.create_server(("127.0.0.1", int(given_port)), backlog=1024)
    port, times = listener.getsockname()[1], list[float]()
    server = grpc.aio.server(options=[*RELAYING, *CROWDED] if kind == "holder" else [])
    if kind in ("echo", "holder"):
        methods = _echoing() if kind == "echo" else _holding()
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Bare", methods)])
        port = server.add_insecure_port("127.0.0.1:0")
        await server.start()
    elif kind == "events":
        await loop.create_server(web.Server(_stream, access_log=None), sock=listener)
    elif kind == "mirror":
        await asyncio.start_server(_mirror, sock=listener, backlog=1024)
    elif kind == "reader":
        reader = web.Server(_read, access_log=None, auto_decompress=False)
        await loop.create_server(reader, sock=listener)
    else:
        await loop.create_server(lambda: _Sink(times), sock=listener, backlog=1024)
    print(json.dumps({"event": "ready", "port": port}), file=sys.stderr, flush=True)
    await stopping.wait()
    await server.stop(0)
    print(json.dumps({"times": times}))


if __name__ == "__main__":
    run(_serve(*sys.argv[1:]))
