"""Bodies that are compressed, or large, or slow to search; and requests that are a little odd."""

import asyncio
import gzip
import hashlib
import json
import socket
import zlib

import pytest
from backports import zstd

from edge_agent.front import spools
from tests.edge_agent.test_connections import GET, impatient  # noqa: F401
from tests.harness.programs import backend, until

REAL, INSTANT = {"command": backend()}, {"emulate": {"delivery_time": 0}}
PACKERS = [
    ("gzip", gzip.compress),
    ("gzip", lambda data: gzip.compress(data[:9]) + gzip.compress(data[9:])),
    ("deflate", zlib.compress),
    ("deflate", lambda data: zlib.compress(data, wbits=-15)),
    ("zstd", zstd.compress),
    ("ZSTD", lambda data: zstd.compress(data[:9]) + zstd.compress(data[9:])),
]


def post(edge, data, encoding="identity", path="/v1/x"):
    return edge.ask(path, "POST", data=data, headers={"Content-Encoding": encoding})


async def test_a_compressed_body_is_routed_by_its_model_and_passed_on_as_it_came(live):
    edge = await live.edge({"a": REAL, "b": REAL | {"served_name": "own"}}, capacity=2)
    for size in (10, 262_130, 700_000):
        body = b'{"x": "%b", "model": "%%b"}' % (b"y" * size)
        for encoding, pack in PACKERS:
            packed = pack(body % b"a")
            seen = await (await post(edge, packed, encoding)).json()
            assert seen["sha256"] == hashlib.sha256(packed).hexdigest()
            assert ["Content-Encoding", encoding] in seen["headers"]
            seen = await (await post(edge, pack(body % b"b"), encoding)).json()
            assert seen["sha256"] == hashlib.sha256(body % b"own").hexdigest()
            assert "Content-Encoding" not in dict(seen["headers"])


async def test_a_body_that_cannot_be_unpacked_is_refused_with_the_cause(live):
    edge = await live.edge({"a": INSTANT}, max_body="1MB")
    bomb = b'{"model": "a", "x": "%b"}' % (b"y" * 2_000_000)
    for data, encoding, status, why in (
        (gzip.compress(bomb), "gzip", 413, b"unpacked"),
        (zstd.compress(bomb), "zstd", 413, b"unpacked"),
        (gzip.compress(b'{"model": "a"}')[:-9], "gzip", 400, b"cut short"),
        (b"not packed at all", "zstd", 400, b"cannot be unpacked as zstd"),
        (b"\x0b\x02\x80", "br", 415, b"use gzip"),
    ):
        answer = await post(edge, data, encoding)
        assert answer.status == status and why in answer.body
    assert (await post(edge, b"\x0b\x02\x80", "br", "/v1/x?model=a")).status == 200
    assert edge.agent.front.spools.held == 0


async def test_one_services_waiting_bodies_leave_room_for_anothers(live, monkeypatch):
    monkeypatch.setattr(spools, "LEAST_TOTAL", 0)
    slow = {"emulate": {"start_time": 1000}}
    edge = await live.edge({"slow": slow, "b": INSTANT}, capacity=2, max_body=200_000)
    body = (b'{"model": "%b", "x": "' + b"y" * 190_000).ljust(199_990) + b'"}'
    hogs = [asyncio.ensure_future(post(edge, body % b"slow")) for _ in range(5)]
    await until(lambda: edge.replica("slow").present + sum(each.done() for each in hogs) == 5)
    assert {each.result().status for each in hogs if each.done()} == {503}
    for data in (b'{"model": "b", "pad": "%b"}' % (b"y" * 100), body % b"b"):
        assert (await post(edge, data)).status == 200
    for each in hogs:
        each.cancel()


async def test_others_are_served_while_a_body_is_searched(live):
    edge = await live.edge({"a": INSTANT})
    nested = b'{"x": [%b0], "model": "a"}' % (b"[[[[[[[[[[1]]]]]]]]]]," * 300_000)
    slow = asyncio.ensure_future(edge.ask("/v1/x", "POST", data=nested))
    await until(lambda: edge.agent.front.spools.held or slow.done())
    meanwhile = 0
    while not slow.done():
        meanwhile += (await edge.ask("/health")).status == 200
    assert slow.result().status == 200 and meanwhile >= 3


@pytest.mark.parametrize("step", [1, 7, 1000])
async def test_raw_utf8_in_a_target_is_passed_on_as_it_came(live, step):
    edge = await live.edge({"é": REAL})
    target, body = "/ü/x?q=naïve&r=模型".encode(), "GET /é /ü".encode()
    head = b"POST /upstream/\xc3\xa9%b HTTP/1.1\r\nHost: localhost\r\nX: /\xc3\xa9\r\n" % target
    request = head + b"Content-Length: %d\r\n%%b\r\n%b" % (len(body), body)
    data = request % b"" + request % b"Connection: close\r\n"
    reader, writer = await edge.connect(b"")
    for at in range(0, len(data), step):
        writer.write(data[at : at + step])
        await asyncio.sleep(0)
    answers = (await reader.read()).split(b"HTTP/1.1 200")[1:]
    seen = [json.loads(each.partition(b"\r\n\r\n")[2]) for each in answers]
    wanted = (target, hashlib.sha256(body).hexdigest())
    assert [(each["path"].encode("latin-1"), each["sha256"]) for each in seen] == [wanted] * 2


async def test_a_slow_but_steady_reader_is_not_given_up(impatient, live):  # noqa: F811
    edge = await live.edge({"a": REAL})
    with socket.create_connection(edge.agent.address) as slow:
        slow.setblocking(False)
        slow.sendall(GET % b"large?mib=50")
        for _ in range(150):  # three times the limit, and far less than would open its window
            assert await asyncio.get_running_loop().sock_recv(slow, 30)
            await asyncio.sleep(0.01)
        assert edge.replica("a").present == 1
