"""One request to backend.py in any protocol, so that a test can be run with each."""

import asyncio
import json
import re
from contextlib import suppress
from dataclasses import dataclass

import grpc
import pytest

from edge_agent.transport.sockets import reset_at_close

OTHERS = ("grpc", "tcp", "wyoming")
# All protocols share one path, so `make test` takes it by HTTP alone.
every_protocol = pytest.mark.parametrize(
    "protocol", ["http", *(pytest.param(each, marks=pytest.mark.slow) for each in OTHERS)]
)
_GRPC_CODES = {
    "cancelled": "CANCELLED",
    "queue_full": "RESOURCE_EXHAUSTED",
    "queue_timeout": "DEADLINE_EXCEEDED",
    "start_timeout": "DEADLINE_EXCEEDED",
}


def speaking(protocol, service, port=0):
    """A service's keys, for backend.py to speak this on a port of its own."""
    if protocol == "http":
        return service
    env = service.get("env", {}) | {"BACKEND_PROTOCOL": protocol}
    return {"listen": f"127.0.0.1:{port}"} | service | {"protocol": protocol, "env": env}


@dataclass
class Answer:
    status: int
    """200 if it is whole, and otherwise 0."""
    body: bytes
    code: str | None = None
    """The agent's, if the protocol has a way to say it."""

    async def json(self):
        return json.loads(self.body)


async def is_refusal(answer, status, code):
    """Over plain TCP, all that a client sees is that it is not answered."""
    if isinstance(answer, Answer):
        return answer.status == 0 and answer.code in (code, None)
    return (answer.status, (await answer.json())["error"]["code"]) == (status, code)


async def ask(protocol, address, path="", on_piece=lambda piece: None, headers=None):
    """If it is cancelled, it hangs up."""
    if protocol == "grpc":
        return await _call(address, path, on_piece, headers or {})
    try:
        reader, writer = await asyncio.open_connection(*address)
    except ConnectionError:
        return Answer(0, b"")
    try:
        writer.write(b'{"type": "synthesize"}\n' * (protocol == "wyoming"))
        writer.write(f"GET /{path} HTTP/1.1\r\n\r\n".encode())
        return await _read(reader, writer, on_piece)
    except (ConnectionError, asyncio.IncompleteReadError):
        return Answer(0, b"")
    finally:
        if not (reader.at_eof() or writer.is_closing()):
            reset_at_close(writer.get_extra_info("socket"))
        writer.close()


async def _read(reader, writer, on_piece):
    if (line := await reader.readuntil()).startswith(b"{"):
        error = json.loads(line)["data"]
        return Answer(0, error["text"].encode(), error["code"])
    if length := re.search(rb"Content-Length: (\d+)", await reader.readuntil(b"\r\n\r\n")):
        body = await reader.readexactly(int(length[1]))
    else:
        body = b""
        while piece := (await reader.readexactly(int(await reader.readuntil(), 16) + 2))[:-2]:
            on_piece(piece)
            body += piece
    with suppress(ConnectionError, RuntimeError):
        writer.write_eof()
        await reader.read()
    return Answer(200, body)


async def _call(address, path, on_piece, headers):
    method, _, query = path.partition("?")
    own = [(name.lower(), value) for name, value in headers.items()]
    options = [("grpc.use_local_subchannel_pool", 1)]
    async with grpc.aio.insecure_channel(str(address), options) as channel:
        calling, body = channel.unary_stream(f"/test.Backend/{method or 'echo'}"), b""
        try:
            async for piece in calling(b"", metadata=[("query", query), *own]):
                on_piece(piece)
                body += piece
        except grpc.aio.AioRpcError as error:
            code = error.trailing_metadata().get("slotwise-error", "not ours")
            is_its_own = code == "not ours" and error.code() is grpc.StatusCode.INTERNAL
            assert is_its_own or error.code().name == _GRPC_CODES.get(code, "UNAVAILABLE"), error
            return Answer(0, error.details().encode(), code)
    return Answer(200, body)
