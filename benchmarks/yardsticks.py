"""The bare programs that ours are measured against. Each prints its port and serves until ended.

python -m benchmarks.yardsticks proxy URL | echo | sink
"""

import asyncio
import json
import socket
import sys
import time

import aiohttp
import grpc
from aiohttp import web

from slotwise.v1 import placement_pb2 as pb
from slotwise_cli.children import Child, Children
from slotwise_cli.lifetime import on_interrupt, run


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


async def _serve(kind: str, upstream: str = "") -> None:
    stopping, loop = asyncio.Event(), asyncio.get_running_loop()
    on_interrupt(stopping.set)
    listener = socket.create_server(("127.0.0.1", 0), backlog=1024)
    port, times = listener.getsockname()[1], list[float]()
    session, server = (
        aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)),
        grpc.aio.server(),
    )

    async def proxy(request: web.BaseRequest) -> web.Response:
        async with session.get(upstream + request.raw_path, headers=request.headers) as answer:
            return web.Response(
                status=answer.status, headers=answer.headers, body=await answer.read()
            )

    async def echo(request: pb.GetPlacementRequest, _: object) -> pb.GetPlacementRequest:
        return request

    if kind == "echo":
        message = pb.GetPlacementRequest
        method = grpc.unary_unary_rpc_method_handler(
            echo, message.FromString, message.SerializeToString
        )
        server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler("Bare", {"Echo": method})]
        )
        port = server.add_insecure_port("127.0.0.1:0")
        await server.start()
    elif kind == "proxy":
        await loop.create_server(web.Server(proxy, access_log=None), sock=listener)
    else:
        await loop.create_server(lambda: _Sink(times), sock=listener, backlog=1024)
    print(json.dumps({"event": "ready", "port": port}), file=sys.stderr, flush=True)
    await stopping.wait()
    await session.close()
    await server.stop(0)
    print(json.dumps({"times": times}))


if __name__ == "__main__":
    run(_serve(*sys.argv[1:]))
