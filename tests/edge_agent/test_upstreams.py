"""Connecting to servers by any name, using their connections again, and the agent's own limits."""

import asyncio
import hashlib
import io
import json
import resource
import socket
import ssl
import urllib.error
from contextlib import asynccontextmanager

import psutil
import pytest

from benchmarks.ports import free_port
from edge_agent.http.upstream import Upstream
from tests.harness.programs import backend, fetch, until, wait_until

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"


@asynccontextmanager
async def server(handle, **options):
    """Gives its port. Each connection is cut when `handle` returns."""

    async def accept(reader, writer):
        try:
            await handle(reader, writer)
        except (asyncio.IncompleteReadError, ConnectionError):
            pass
        finally:
            writer.close()

    async with await asyncio.start_server(accept, "127.0.0.1", 0, **options) as listening:
        yield listening.sockets[0].getsockname()[1]


async def read_body(reader, head):
    return await reader.readexactly(int(head.lower().split(b"content-length: ")[1].split()[0]))


@pytest.mark.parametrize("role", ["address", "origin"])
@pytest.mark.parametrize("base", ["http://localhost", "https://127.0.0.1"])
async def test_an_early_refusal_arrives_from_any_upstream(live, pki, monkeypatch, role, base):
    async def refuse(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 413 No\r\nContent-Length: 0\r\n\r\n")
        writer.transport.abort()

    own, tls = pki.issue("server"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(own.cert, own.key)
    monkeypatch.setenv("SSL_CERT_FILE", str(pki.ca))
    async with server(refuse, ssl=tls if "https" in base else None) as port:
        cold = {"emulate": {"start_time": 1000}, "on_miss": "forward"}
        edge = await live.edge({"a": {role: f"{base}:{port}"} | (cold if role == "origin" else {})})
        for _ in range(20):
            answer = await edge.ask("/v1/x", "POST", json={"model": "a", "x": "x" * 1_000_000})
            assert answer.status == 413, answer.body


@pytest.mark.parametrize("role", ["address", "origin"])
async def test_an_early_refusal_arrives_though_its_server_resets_at_once(live, role):
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def refuse():
            for _ in range(10):
                with listener.accept()[0] as own:
                    own.recv(4096)
                    own.sendall(b"HTTP/1.1 413 No\r\nContent-Length: 0\r\n\r\n")

        listener.settimeout(20)
        cold = {"emulate": {"start_time": 1000}, "on_miss": "forward"} if role == "origin" else {}
        edge = await live.edge(
            {"a": {role: f"http://localhost:{listener.getsockname()[1]}"} | cold}
        )
        refusing = asyncio.ensure_future(asyncio.to_thread(refuse))
        body = json.dumps({"model": "a", "x": "x" * 20_000_000}).encode()
        statuses = [
            (await edge.ask("/v1/x", "POST", data=io.BytesIO(body))).status for _ in range(10)
        ]
        await refusing
    assert statuses == [413] * 10


async def test_a_released_queue_gets_through_a_short_backlog_by_name(live):
    with socket.create_server(("127.0.0.1", 0), backlog=1) as listener:

        def answer_one_at_a_time():
            for _ in range(100):
                with listener.accept()[0] as own:
                    own.recv(65536)
                    own.sendall(OK)

        listener.settimeout(20)
        edge = await live.edge({"a": {"address": f"http://localhost:{listener.getsockname()[1]}"}})
        requests = [edge.send("a", method="POST") for _ in range(100)]
        await edge.holds("a", 100)
        await asyncio.to_thread(answer_one_at_a_time)
        assert {answer.status for answer in await asyncio.gather(*requests)} == {200}


async def test_a_passive_path_says_when_a_running_service_cannot_be_reached(live):
    dead = {"address": f"http://127.0.0.1:{free_port()}", "passive_paths": ["/health"]}
    edge = await live.edge({"a": dead})
    await edge.reaches("a", "running")
    answer = await edge.send("a", "health")
    assert answer.status == 503 and "refused" in (await answer.json())["trouble"]


@pytest.mark.parametrize(
    "manner", ["keeps", "closes", "never asks", "refuses", "refuses late", "dies", "hasty"]
)
async def test_brisk_posts_are_each_run_once_whatever_the_server_does(live, manner, monkeypatch):
    run, connections = [], []
    if manner == "hasty":  # so that connections are closed with a body still on its way
        monkeypatch.setattr(Upstream, "_gives_way", lambda *_: True)

    async def serve(reader, writer):
        connections.append(writer)
        for served in range(10**6):
            head = await reader.readuntil(b"\r\n\r\n")
            if manner == "closes" and served == 2:  # as its idle timer would, as a request comes
                return
            if b"Expect: 100-continue" in head and "refuses" in manner:
                if manner == "refuses late":  # the agent has tired of waiting to be asked
                    await read_body(reader, head)
                writer.write(b"HTTP/1.1 417 No\r\nContent-Length: 0\r\n\r\n")
                return
            writer.write(CONTINUE * (b"Expect" in head and manner != "never asks"))
            writer.write(OK * (manner == "hasty"))
            run.append(number := json.loads(await read_body(reader, head))["n"])
            if manner == "dies" and number % 50 == 49:
                return
            writer.write(OK * (manner != "hasty"))

    async def client(numbers):
        bodies = ({"model": "a", "n": n} for n in numbers)
        return {b["n"]: (await edge.ask("/v1/x", "POST", json=b)).status for b in bodies}

    async with server(serve) as port:
        edge = await live.edge({"a": {"address": f"http://127.0.0.1:{port}"}})
        parts = await asyncio.gather(*(client(range(n, 200, 4)) for n in range(4)))
        await until(lambda: len(run) >= 200)
    failed = sorted(n for part in parts for n, status in part.items() if status != 200)
    assert (sorted(run), failed) == ([*range(200)], [49, 99, 149, 199] * (manner == "dies"))
    assert manner != "keeps" or len(connections) < 150


async def test_a_large_body_on_a_kept_connection_arrives_whole(live):
    edge = await live.edge({"a": {"command": backend()}})
    body = json.dumps({"model": "a", "x": "y" * 900_000}).encode()
    for _ in range(3):
        answers = await asyncio.gather(*(edge.ask("/v1/x", "POST", data=body) for _ in range(6)))
        seen = {json.loads(answer.body)["sha256"] for answer in answers}
        assert seen == {hashlib.sha256(body).hexdigest()}


def test_an_agent_out_of_descriptors_blames_no_service(programs):
    checked = {"command": backend(), "health": {"every": 0.05, "failures": 2}}
    agent = programs.agent({"a": checked})
    pid, own = agent.get("a")["pid"], psutil.Process(agent.pid)
    host, port = agent.address.split(":")
    with socket.create_connection((host, int(port)), 30) as client:
        client.sendall(b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert b"200" in client.recv(4096)
        limits = own.rlimit(resource.RLIMIT_NOFILE)
        own.rlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
        client.sendall(b"POST /upstream/a/ HTTP/1.1\r\nHost: localhost\r\n\r\n")
        answer = client.recv(4096)
        assert b"503" in answer and b"edge_overloaded" in answer
        wait_until(lambda: "short of resources" in agent.log)
        for _ in range(200):  # meanwhile many health checks fall due
            client.sendall(b"GET /upstream/none/ HTTP/1.1\r\nHost: localhost\r\n\r\n")
            client.recv(4096)
        own.rlimit(resource.RLIMIT_NOFILE, limits)
    seen = wait_until(lambda: fetch(f"{agent.url}/upstream/a/"), ignoring=[urllib.error.URLError])
    assert json.loads(seen)["pid"] == pid and "failed a health check" not in agent.log
