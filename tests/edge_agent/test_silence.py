"""Lasting connections of every protocol, to a service that pauses."""

import asyncio

import grpc
import pytest

from tests.harness.programs import backend, until

TUNNEL = (
    b"GET %b/tunnel HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n"
)


async def mirror(live, edge, protocol):
    """How to write to `a`, and how to read what it sends back."""
    if protocol == "grpc":
        channel = await live.enter_async_context(grpc.aio.insecure_channel(str(edge.address("a"))))
        call = channel.stream_stream("/x.Y/mirror")()
        return call.write, call.read
    address = edge.agent.address if protocol == "http" else edge.address("a")
    reader, writer = await asyncio.open_connection(*address)
    live.callback(writer.close)
    writer.write(TUNNEL % (b"/upstream/a" * (protocol == "http")))
    await reader.readuntil(b"\r\n\r\n")

    async def write(data):
        writer.write(data)

    return write, reader.readline


@pytest.mark.parametrize("protocol", ["http", "grpc", "tcp"])
async def test_one_that_waits_for_its_paused_service_is_not_silent(live, protocol):
    quiet = {"command": backend(), "evict": "pause", "max_wait": 0.3, "silence": 0.1}
    edge = await live.edge({"a": {}, "b": {"weight": 1000, "silence": None}}, defaults=quiet)
    write, read = await mirror(live, edge, protocol)
    await write(b"first\n")
    assert await read() == b"first\n"
    await edge.holds("a", 0)
    await edge.get("b")
    live.callback(edge.send("b", "?gate=never").cancel)
    await edge.holds("b", 1)
    assert edge.replica("a").phase.value == "paused"
    await write(b"second\n")
    assert await asyncio.wait_for(read(), 30) == b"second\n"


@pytest.mark.parametrize("protocol", ["grpc", "tcp"])
async def test_a_pause_while_it_is_silent_is_no_wait(live, protocol):
    quiet = {"command": backend(), "evict": "pause", "silence": 0.05}
    edge = await live.edge({"a": {}, "b": {}}, defaults=quiet)
    await edge.get("a")
    counts = edge.agent.runtime.counts.of[edge.service("a")]
    before = counts.waits.total
    write, read = await mirror(live, edge, protocol)
    await write(b"first\n")
    await read()
    await edge.holds("a", 0)
    await edge.get("b")
    edge.agent.runtime.running[edge.replica("a")].paused_at -= 1000
    await edge.reload({"b": {}})
    await until(lambda: counts.outcomes["served"] == 2)
    assert counts.waits.total - before < 100
