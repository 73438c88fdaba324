"""Connections through the agent, to servers of no protocol that it knows."""

import asyncio
import hashlib
import os
import socket
from contextlib import suppress

import pytest

from edge_agent.tcp import front
from edge_agent.transport.sockets import reset_at_close
from tests.harness.programs import backend, until
from tests.harness.protocols import speaking

REAL = speaking("tcp", {"command": backend()})


@pytest.fixture
def dial(live):
    async def connect(address):
        reader, writer = await asyncio.open_connection(*address)
        live.callback(writer.close)
        return reader, writer

    return connect


@pytest.fixture
def behind(live):
    async def edge(serve, **keys):
        """An edge whose service `a` is this function, in the test's own loop."""

        async def handle(reader, writer):
            with suppress(ConnectionError):
                await serve(reader, writer)
            writer.close()

        server = await asyncio.start_server(handle, "127.0.0.1")
        live.callback(server.close)
        address = f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        return await live.edge({"a": speaking("tcp", {"address": address, **keys})})

    return edge


async def digest(reader, writer):
    writer.write(hashlib.sha256(await reader.read()).digest())


async def echo(reader, writer):
    while piece := await reader.read(1 << 16):
        writer.write(piece)
        await writer.drain()


async def test_the_server_may_speak_first(behind, dial, monkeypatch):
    async def greet(reader, writer):
        writer.write(b"220 hello\n")
        await echo(reader, writer)

    monkeypatch.setattr(front, "GREETING_SECONDS", 0.05)
    edge = await behind(greet)
    reader, writer = await dial(edge.address("a"))
    assert await reader.readline() == b"220 hello\n"
    writer.write(b"QUIT\n")
    assert await reader.readline() == b"QUIT\n"
    assert edge.replica("a").present == 1
    writer.close()
    await edge.holds("a", 0)
    assert await edge.metric("slotwise_requests_total", outcome="served") == 1


@pytest.mark.parametrize("size", [0, 5_000_000])
async def test_a_half_close_of_the_client_passes(behind, dial, size):
    reader, writer = await dial((await behind(digest)).address("a"))
    writer.write(sent := os.urandom(size))
    writer.write_eof()
    assert await reader.read() == hashlib.sha256(sent).digest()


async def test_a_half_close_of_the_server_passes_and_ends_the_turn(behind, dial):
    heard = asyncio.Queue()

    async def listen(reader, writer):
        writer.write_eof()
        heard.put_nowait(await reader.read())

    edge = await behind(listen)
    reader, writer = await dial(edge.address("a"))
    writer.write(b"early, ")
    assert await reader.read() == b""
    await edge.holds("a", 0)  # as when a client in a pool never looks at its connection
    writer.write(b"and late")
    writer.write_eof()
    assert await heard.get() == b"early, and late"


async def test_a_reset_passes_as_a_reset(behind, dial):
    async def fail(reader, writer):
        await reader.read(1)
        reset_at_close(writer.get_extra_info("socket"))

    edge = await behind(fail)
    reader, writer = await dial(edge.address("a"))
    writer.write(b"x")
    with pytest.raises(ConnectionResetError):
        await reader.read()
    await edge.holds("a", 0)
    assert await edge.metric("slotwise_requests_total", outcome="failed") == 1


async def test_what_a_held_client_sends_is_bounded_and_arrives_whole(behind, dial):
    edge = await behind(digest, max_concurrency=1)
    _, first = await dial(edge.address("a"))
    await edge.holds("a", 1)
    reader, writer = await dial(edge.address("a"))
    writer.write(sent := os.urandom(30_000_000))
    writer.write_eof()
    await edge.holds("a", 2)
    for _ in range(10):
        await edge.metrics()
    assert writer.transport.get_write_buffer_size() > 20_000_000
    first.close()
    assert await reader.read() == hashlib.sha256(sent).digest()


async def test_what_a_held_client_has_sent_is_delivered_unless_it_resets(behind, dial, monkeypatch):
    heard = []

    async def note(reader, writer):
        heard.append(await reader.read())

    monkeypatch.setattr(front, "GREETING_SECONDS", 0.05)
    edge = await behind(note, max_concurrency=1)
    _, first = await dial(edge.address("a"))
    await edge.holds("a", 1)

    async def held(said, present):
        (writer := (await dial(edge.address("a")))[1]).write(said)
        await edge.holds("a", present)
        return writer

    (await held(b"listens", 2)).write_eof()
    reset_at_close((aborting := await held(b"takes it back", 3)).get_extra_info("socket"))
    aborting.close()
    await edge.holds("a", 2)
    (await held(b"", 3)).close()  # it had waited for a greeting
    await edge.holds("a", 2)
    late = await held(b"wants no answer", 3)
    await asyncio.sleep(1.2)  # a close long after the last byte, as by a client's timeout
    late.close()
    await edge.metrics()
    first.close()
    await edge.holds("a", 0)
    assert [said for said in heard if said] == [b"listens", b"wants no answer"]


@pytest.mark.parametrize("protocol", ["grpc", "tcp", "wyoming"])
async def test_a_bare_connect_starts_nothing_and_counts_for_nothing(live):
    edge = await live.edge({"a": {"command": backend()}, "b": {"command": backend()}})
    await edge.get("b")
    for name in "abab":
        with socket.create_connection(edge.address(name)) as scan:
            reset_at_close(scan)
        socket.create_connection(edge.address(name)).close()
        with socket.create_connection(edge.address(name)) as monitor:
            monitor.shutdown(socket.SHUT_RDWR)
    await edge.get("b")
    assert (edge.service("a").arrivals, edge.service("b").arrivals) == (0, 2)


@pytest.mark.parametrize("evict", ["stop", "pause"])
async def test_a_silent_connection_gives_way(live, dial, evict):
    quiet = REAL | {"silence": 0.05, "evict": evict}
    edge = await live.edge({"a": quiet, "b": {"emulate": {"delivery_time": 0}, "evict": evict}})
    reader, writer = await dial(edge.address("a"))
    for _ in range(2):
        writer.write(b"GET /ready HTTP/1.1\r\n\r\n")
        assert b"200" in await reader.readuntil(b"\r\n\r\n")
        await edge.holds("a", 0)
    await edge.get("b")
    if evict == "pause":
        writer.write(b"GET /ready HTTP/1.1\r\n\r\n")
        assert b"200" in await reader.readuntil(b"\r\n\r\n")
    else:
        with pytest.raises(ConnectionResetError):
            await reader.read()
        assert await edge.metric("slotwise_requests_total", service="a", outcome="served") == 1


async def test_a_connection_that_holds_up_a_drain_can_be_ended_through_another(live, tmp_path):
    edge = await live.edge({"a": REAL, "b": REAL}, defaults={"max_wait": 0.5})
    query = edge.send("a", f"?gate={tmp_path}/cancelled")
    await until(lambda: edge.replica("a").serving)
    waiter = edge.send("b")
    await edge.reaches("a", "draining")
    pid = (await edge.get("a"))["pid"]
    assert "(300 s); with `silence`, an idle connection gives way" in edge.outcomes("a").note
    (tmp_path / "cancelled").touch()
    assert (await (await query).json())["pid"] == pid and (await waiter).status == 200
    assert not edge.outcomes("a").note


async def test_a_drain_does_not_advise_silence_where_it_is_set(live, tmp_path):
    edge = await live.edge({"a": REAL | {"silence": 600}, "b": REAL}, defaults={"max_wait": 0.1})
    query = edge.send("a", f"?gate={tmp_path}/gate")
    await until(lambda: edge.replica("a").serving)
    waiter = edge.send("b")
    await until(lambda: edge.outcomes("a").note.endswith("drain_timeout (300 s)"))
    (tmp_path / "gate").touch()
    assert (await query).status == (await waiter).status == 200


async def test_an_open_port_is_not_ready_until_the_ready_command_says_so(live, tmp_path, caplog):
    probe = {
        "ready_command": "test -e ${PORT}.up || ! echo NOAUTH",
        "health": {"every": 0.05, "failures": 1},
    }
    edge = await live.edge({"a": REAL | probe, "b": REAL | {"ready_command": "no-such-program"}})
    request = edge.send("a")
    driver = await until(lambda: edge.agent.runtime.running.get(edge.replica("a")))
    await until(lambda: driver.last_error == "its ready_command exited with code 1")
    (up := tmp_path / f"{driver.port}.up").touch()
    assert (await request).status == 200
    up.unlink()
    await until(lambda: "health checks in a row: its ready_command exited" in caplog.text)
    assert "its ready_command said: NOAUTH" in caplog.text
    assert "NOAUTH" not in edge.agent.runtime.journal.failures[edge.service("a")][0]
    assert (await edge.send("b")).status == 0
    assert "cannot be run: No such file or directory: 'no-such-program'" in caplog.text
