"""Clients that are slow, silent, hasty or wrong, on bare sockets."""

import asyncio
import json
import re
import socket
import ssl

import pytest

from edge_agent.http import client, server
from tests.edge_agent.test_processes import events
from tests.harness.programs import backend, until

REAL = {"command": backend()}
GET = b"GET /upstream/a/%b HTTP/1.1\r\nHost: localhost\r\n\r\n"
POST = b"POST /upstream/a/ HTTP/1.1\r\nHost: localhost\r\n"


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(server, "TICK_SECONDS", 0.05)
    for limit in ("HEAD_SECONDS", "IDLE_SECONDS", "SILENT_SECONDS"):
        monkeypatch.setattr(client, limit, 0.5)


def error_of(answer):
    head, _, body = answer.partition(b"\r\n\r\n")
    assert b"Connection: close" in head
    return int(head.split()[1]), json.loads(body)["error"]["code"]


async def test_ambiguous_framing_is_refused_and_never_forwarded(live):
    edge = await live.edge({"a": REAL})
    chunks = b"\r\n\r\n1\r\na\r\n0\r\n\r\n"
    for request in (
        POST + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        POST + b"Content-Length: 1, 1\r\n\r\na",
        POST + b"Content-Length: +1\r\n\r\na",
        POST + b"Content-Length : 1\r\n\r\na",
        POST + b"Content-Length: 4\r\nTransfer-Encoding: chunked" + chunks,
        POST + b"Transfer-Encoding: chunked\r\nContent-Length: 4" + chunks,
        POST + b"Transfer-Encoding: gzip, chunked" + chunks,
        POST + b"Transfer-Encoding: chunked\r\nTransfer-Encoding: identity" + chunks,
        POST + b"Transfer-Encoding: xchunked" + chunks,
        POST + b"Transfer-Encoding:\r\n chunked" + chunks,
        POST + b"Transfer-Encoding:\r\nContent-Length: 1\r\n\r\na",
        POST + b"Connection: upgrade\r\nUpgrade: x\r\nTransfer-Encoding: identity" + chunks,
        POST + b"X: 1\nTransfer-Encoding: chunked" + chunks,
        POST.replace(b"1.1", b"1.0") + b"Transfer-Encoding: chunked" + chunks,
        POST + b"Transfer-Encoding: chunked\r\n\r\n1\na\r\n0\r\n\r\n",
        POST + b"Transfer-Encoding: chunked\r\n\r\n0x1\r\na\r\n0\r\n\r\n",
        POST + b"Host: other\r\n\r\n",
        b"GET /upstream/a/ HTTP/1.1\r\n\r\n",
        b"CONNECT 127.0.0.1:1 HTTP/1.1\r\nHost: localhost\r\n\r\n",
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
    ):
        status, code = error_of(await edge.raw(request + GET % b""))
        assert status == 400 and code in ("bad_request", "bad_body"), request
    assert edge.service("a").arrivals == 0


async def test_a_body_that_goes_wrong_halfway_is_not_finished_for_the_service(live, tmp_path):
    edge = await live.edge({"a": {"command": backend("--events", tmp_path / "events")}})
    await edge.get("a")
    reader, writer = await edge.connect(POST + b"Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n")
    await edge.holds("a", 1)
    writer.write(b"zz\r\n0\r\n\r\n")
    assert error_of(await reader.read()) == (400, "bad_body")
    await edge.get("a")
    assert len(events(tmp_path / "events", "request")) == 2


async def test_a_head_is_limited_in_size(live):
    edge = await live.edge({"a": {"emulate": {"delivery_time": 0}}})
    for filler in (b"X: %b\r\n" % (b"x" * 140_000), b"X: 1\r\n" * 25_000, b"X" * 500_000):
        assert error_of(await edge.raw(POST + filler + b"\r\n")) == (431, "head_too_large")
    assert error_of(await edge.raw(GET % (b"x" * 140_000)))[0] == 431
    fitting = POST + b"X: %b\r\nConnection: close\r\n\r\n" % (b"x" * 120_000)
    assert (await edge.raw(fitting)).startswith(b"HTTP/1.1 200")


async def test_slow_heads_idle_connections_and_stalled_bodies_are_given_up(impatient, live):
    edge = await live.edge({"a": REAL, "b": REAL})
    reader, writer = await edge.connect(POST + b"X: ")
    refusal = asyncio.create_task(reader.read())
    while not (await asyncio.wait([refusal], timeout=0.02))[0]:
        writer.write(b"x")
    assert error_of(refusal.result()) == (408, "head_timeout")
    assert await edge.raw(b"") == b""
    assert (await edge.raw(GET % b"?seconds=1")).count(b"HTTP/1.1") == 1
    for path in (b"/upstream/a/", b"/v1/x"):
        stalled = b"POST %b HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10\r\n\r\n12345" % path
        assert error_of(await edge.raw(stalled)) == (408, "body_timeout")
    await edge.get("b")
    assert edge.agent.front.spools.held == 0


async def test_a_client_that_stops_reading_loses_its_place(impatient, live):
    edge = await live.edge({"a": REAL, "b": REAL})
    with socket.create_connection(edge.agent.address) as deaf:
        deaf.sendall(GET % b"large?mib=100")
        await edge.holds("a", 1)
        await edge.get("b")
    assert await edge.metric("slotwise_requests_total", outcome="cancelled") == 1


@pytest.mark.parametrize("size", [1 << 20, 30 << 20])
async def test_a_client_that_leaves_the_queue_is_noticed_behind_its_body(live, tmp_path, size):
    edge = await live.edge({"a": REAL, "b": REAL})
    busy = edge.send("b", f"?gate={tmp_path}/go")
    await edge.holds("b", 1)
    _, writer = await edge.connect(POST + b"Content-Length: %d\r\n\r\n" % size + bytes(size))
    await edge.holds("a", 1)
    writer.close()
    await edge.holds("a", 0)
    (tmp_path / "go").touch()
    await busy
    assert (edge.replica("a").phase.value, edge.agent.front.spools.held) == ("stopped", 0)


async def test_a_body_larger_than_may_wait_arrives_whole(live, tmp_path):
    edge = await live.edge({"a": {"command": backend("--gate", tmp_path / "up")}}, max_body="1MB")
    request = edge.send("a", method="PUT", data=bytes(900_000) * 10)
    await until(lambda: edge.agent.front.spools.held > 500_000)
    (tmp_path / "up").touch()
    assert (await (await request).json())["size"] == 9_000_000


async def test_a_stream_is_served_if_its_client_missed_nothing(live, tmp_path):
    edge = await live.edge({"a": REAL})
    for name, outcome in (("only", "served"), ("more", "cancelled")):
        reader, writer = await edge.connect(
            GET % f"events?{name}=1&gate={tmp_path}/{name}".encode()
        )
        await reader.readuntil(b"data: first")
        writer.write_eof()
        await reader.read()
        (tmp_path / name).touch()
        await edge.holds("a", 0)
        assert await edge.metric("slotwise_requests_total", outcome=outcome) == 1


@pytest.mark.parametrize("secure", [False, True])
async def test_pipelined_requests_are_answered_in_order(live, pki, secure):
    own = pki.issue("edge")
    security = {"tls_cert": own.cert, "tls_key": own.key} if secure else {}
    edge = await live.edge({"a": REAL}, security=security)
    health = b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n"
    requests = b"".join(GET % b"n%d" % n + health * 30 for n in range(50)) + b"nonsense\r\n"
    tls = ssl.create_default_context(cafile=pki.ca) if secure else None
    answers = await edge.raw(requests, ssl=tls)
    assert re.findall(rb'"path": "/n(\d+)', answers) == [b"%d" % n for n in range(50)]
    assert re.findall(rb"HTTP/1.1 (\d+)", answers) == [b"200"] * 1550 + [b"400"]


async def test_a_client_that_never_reads_its_answers_is_no_longer_read(live):
    edge = await live.edge({"a": {"emulate": {}, "description": "x" * 100_000}})
    with socket.create_connection(edge.agent.address) as deaf:
        deaf.setblocking(False)
        deaf.send(b"GET /models HTTP/1.1\r\nHost: localhost\r\n\r\n" * 2000)
        await edge.ask("/health")
        connections = edge.agent.server._clients
        blocked = await until(lambda: [each for each in connections if each.blocked])
        assert blocked[0].transport.get_write_buffer_size() < 1_000_000
        assert not blocked[0].transport.is_reading()


async def test_a_tunnel_over_tls_ends_when_its_service_ends_it(live, pki, monkeypatch):
    monkeypatch.setattr(server, "TICK_SECONDS", 1000)  # so that no time limit can be what ends it
    own = pki.issue("edge")
    edge = await live.edge({"a": REAL}, security={"tls_cert": own.cert, "tls_key": own.key})
    upgrade = b"Connection: upgrade\r\nUpgrade: websocket\r\n\r\n"
    answer = b"HTTP/1.1 101 Yes\r\n%b\x88\x00" % upgrade
    request = (GET % (b"raw?hex=" + answer.hex().encode()))[:-2] + upgrade
    received = await edge.raw(request, ssl=ssl.create_default_context(cafile=pki.ca))
    assert received.endswith(b"\r\n\r\n\x88\x00")
