"""Work is never cut for a waiter's sake, and what the agent has accepted is delivered."""

import asyncio
import socket
from contextlib import closing, suppress
from dataclasses import replace

import aiohttp
import pytest

from slotwise.config.values import Address
from tests.harness.programs import backend, until
from tests.harness.protocols import ask, speaking

REAL, QUICK = {"command": backend()}, {"emulate": {"delivery_time": 0}}
TCP = speaking("tcp", REAL)
PING = b"GET /ready HTTP/1.1\r\n\r\n"
WEBSOCKET = """
import asyncio, os
from aiohttp import web

async def talk(request):
    socket = web.WebSocketResponse()
    await socket.prepare(request)
    async for message in socket:
        while message.data == "slow" and not os.path.exists("gate"):
            await asyncio.sleep(0.01)
        if message.data != "ping":
            await socket.send_str("done")
    return socket

app = web.Application()
app.router.add_get("/", talk)
web.run_app(app, host="127.0.0.1", port=int(os.environ["PORT"]), shutdown_timeout=0.1)
"""


FORKING = """
import os, socketserver, sys
from http.server import BaseHTTPRequestHandler, HTTPServer

class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"half")
        if "die" in self.path:
            os.kill(os.getpid(), 9)

class Server(socketserver.ForkingMixIn, HTTPServer):
    def collect_children(self, blocking=False):
        pass  # its own would reap twice a second, and now and then come before the agent's look

Server(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
"""


def shorten_the_default_drain(edge, seconds=0.05):
    """A drain_timeout in the file would bind all work, and nobody can wait for the default."""
    edge.replica("a").spec = replace(edge.replica("a").spec, drain_timeout=seconds)


async def refusal_of(request):
    answer = await request
    assert answer.status == 504, answer.body
    return (await answer.json())["error"]["message"]


def note(edge, name):
    return edge.outcomes(name).note


@pytest.fixture
def dial(live):
    async def connect(edge):
        reader, writer = await asyncio.open_connection(*edge.address("a"))
        live.callback(writer.close)

        async def exchange():
            writer.write(PING)
            return await reader.readuntil(b"\r\n\r\n")

        await exchange()
        return exchange

    return connect


@pytest.mark.parametrize(
    ("kind", "path", "named"),
    [
        ("http", "events", "a POST"),
        ("grpc", "echo", "a call of /test.Backend/echo"),
        ("tcp", "", "a request over TCP"),
        ("wyoming", "", "a request over TCP"),
    ],
)
async def test_long_work_runs_to_its_end_and_its_waiter_is_told_why(
    live, tmp_path, caplog, kind, path, named
):
    waiter = QUICK | {"max_wait": 0.05, "queue_timeout": 1.5}
    edge = await live.edge({"a": speaking(kind, REAL), "b": waiter})
    shorten_the_default_drain(edge)
    body = {"method": "POST", "data": b"{}"} if kind == "http" else {}
    work = edge.send("a", f"{path}?gate={tmp_path}/gate", **body)
    await until(lambda: edge.replica("a").serving)
    waiting, reason = edge.send("b"), f"a, which is working on {named}"
    await until(lambda: note(edge, "b") == f"waiting for {reason}" or waiting.done())
    assert f"it was behind {reason}, for " in await refusal_of(waiting)
    assert f"b is waiting for {reason}" in caplog.text
    (tmp_path / "gate").touch()
    assert (await work).status == 200
    await until(lambda: not note(edge, "b"))


async def test_a_waiter_at_a_peer_is_told_of_the_work_there(live, tmp_path):
    waiter = QUICK | {"max_wait": 0.05, "queue_timeout": 0.5}
    door, box = await live.group({}, {"a": REAL, "b": waiter})
    shorten_the_default_drain(box)
    work = door.send("a", f"events?gate={tmp_path}/gate", method="POST", data=b"{}")
    await until(lambda: box.replica("a").serving)
    assert "a, which is working on a POST" in await refusal_of(door.send("b"))
    (tmp_path / "gate").touch()
    assert (await work).body.endswith(b"last\n\n")


async def test_a_job_that_the_busy_command_reports_is_not_cut(live, tmp_path):
    waiter = QUICK | {"max_wait": 0.05, "queue_timeout": 0.5}
    edge = await live.edge({"a": REAL | {"busy_command": "true"}, "b": waiter})
    shorten_the_default_drain(edge)
    await edge.get("a")
    assert "a job that its busy_command reports" in await refusal_of(edge.send("b"))


@pytest.mark.parametrize("protocol", ["http", "grpc"])
async def test_a_streamed_get_and_a_silent_stream_give_way_at_drain_timeout(live, protocol):
    edge = await live.edge({"a": REAL, "b": REAL}, defaults={"max_wait": 0.1})
    shorten_the_default_drain(edge)
    feed = edge.send("a", "events?gate=never")
    await until(lambda: edge.replica("a").serving)
    await edge.get("b")
    await asyncio.wait([feed])
    assert feed.exception() or feed.result().code == "drain_timeout"


async def test_work_that_carries_nothing_for_an_hour_gives_way(live, monkeypatch):
    monkeypatch.setattr("edge_agent.transport.conversation.LONGEST_QUIET", 0.1)
    edge = await live.edge({"a": REAL, "b": QUICK}, defaults={"max_wait": 0.1})
    shorten_the_default_drain(edge)
    hung = edge.send("a", "?gate=never", method="POST", data=b"{}")
    await until(lambda: edge.replica("a").serving)
    await edge.get("b")
    assert "after drain_timeout" in await refusal_of(hung)


async def test_a_grpc_stream_that_has_said_begun_is_not_taken_for_idle(live, tmp_path):
    services = {"a": speaking("grpc", REAL), "b": QUICK | {"queue_timeout": 0.5}}
    edge = await live.edge(services, defaults={"max_wait": 0.1})
    begun = asyncio.Event()
    work = edge.send("a", f"events?gate={tmp_path}/gate", on_piece=lambda _: begun.set())
    await begun.wait()
    await refusal_of(edge.send("b"))
    (tmp_path / "gate").touch()
    assert (await work).body.endswith(b"last\n\n")


async def test_a_websockets_question_is_answered_and_then_it_gives_way(live, tmp_path):
    (tmp_path / "ws.py").write_text(WEBSOCKET)
    services = {"a": {"command": [backend()[0], "ws.py"]}, "b": QUICK | {"queue_timeout": 0.7}}
    edge = await live.edge(services, defaults={"max_wait": 0.1})
    async with edge.http.ws_connect(f"{edge.url}/upstream/a/") as tab:
        await tab.send_str("slow")
        assert "a request over a WebSocket" in await refusal_of(edge.send("b"))
        (tmp_path / "gate").touch()
        assert await tab.receive_str() == "done"
        await tab.send_str("ping")  # which gets no reply, and is no question
        await edge.holds("a", 0)
        await edge.get("b")
        assert (await tab.receive()).data == aiohttp.WSCloseCode.GOING_AWAY


async def test_a_connection_that_keeps_asking_is_ended_between_two_questions(live, tmp_path):
    events = tmp_path / "events"
    services = {"a": TCP | {"command": backend("--events", events)}, "b": QUICK | {"max_wait": 0.1}}
    edge = await live.edge(services)
    shorten_the_default_drain(edge, 0.3)
    reader, writer = await asyncio.open_connection(*edge.address("a"))
    answers, waiter = 0, None
    with pytest.raises(ConnectionResetError):
        while True:
            writer.write(b"GET /?seconds=0.02 HTTP/1.1\r\n\r\n")
            await reader.readuntil(b'"env": null}')
            answers, waiter = answers + 1, waiter or edge.send("b")
    assert (await waiter).status == 200
    assert events.read_text().count("request") == answers


async def test_a_query_that_outlasts_silence_is_not_left_paused(live, tmp_path):
    pausing = {"evict": "pause", "max_wait": 0.2}
    edge = await live.edge({"a": TCP | {"silence": 0.05}, "b": QUICK}, defaults=pausing)
    query = edge.send("a", f"?gate={tmp_path}/gate")
    await until(lambda: edge.replica("a").starts)
    await edge.get("b", "?seconds=0.3")
    (tmp_path / "gate").touch()
    assert (await asyncio.wait_for(query, 20)).status == 200


async def slow_reader(address):
    """Its small buffer leaves an answer waiting on the agent's side."""
    own = socket.socket()
    own.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
    own.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 536)  # so that the agent's stays small
    own.connect(tuple(address))
    return await asyncio.open_connection(sock=own, limit=4096)


async def test_a_client_that_reads_slowly_is_not_silent(live):
    waiter = QUICK | {"max_wait": 0.05, "queue_timeout": 0.5}
    edge = await live.edge({"a": TCP | {"silence": 0.05}, "b": waiter})
    reader, writer = await slow_reader(edge.address("a"))
    writer.write(b"GET /large?mib=8 HTTP/1.1\r\n\r\n")
    await reader.readuntil(b"\r\n\r\n")
    await asyncio.sleep(0.2)  # for longer than its `silence`
    await refusal_of(edge.send("b"))
    assert await reader.readexactly(8 << 20)
    await edge.get("b")
    writer.close()


async def test_a_chat_that_may_not_load_its_model_holds_it_and_counts(live, tmp_path):
    edge = await live.edge({"a": REAL, "b": QUICK | {"max_wait": 0.05, "queue_timeout": 0.5}})
    await edge.get("a")
    path, body = "/v1/completions?autoload=false", {"model": "a", "usage": {"prompt_tokens": 7}}
    chat = asyncio.create_task(edge.ask(f"{path}&gate={tmp_path}/gate", "POST", json=body))
    await until(lambda: edge.agent.runtime.running[edge.replica("a")].upstream.awaited)
    waiter = edge.send("b")
    await until(lambda: edge.replica("a").phase.value != "running")
    assert (await edge.ask(path, "POST", json=body)).status == 400  # it would have to load it again
    assert "a POST to /v1/completions" in await refusal_of(waiter)
    (tmp_path / "gate").touch()
    assert await (await chat).json(content_type=None) == body
    assert await edge.metric("slotwise_tokens_total", kind="prompt") == 7


async def test_an_unframed_answer_from_a_worker_that_was_killed_is_not_whole(live):
    edge = await live.edge({"a": {"command": [backend()[0], "-c", FORKING, "${PORT}"]}})
    assert (await edge.send("a")).body == b"half"
    with pytest.raises(aiohttp.ClientPayloadError):
        await edge.send("a", "die")
    assert (await edge.send("a")).body == b"half"
    assert edge.replica("a").starts == 1


async def test_an_idle_connection_keeps_no_newcomer_out_after_a_reload(live, dial):
    edge = await live.edge({"a": TCP}, defaults={"max_wait": 0.5})
    pooled = await dial(edge)
    await edge.reload({"a": TCP | {"command": backend("--changed")}})
    assert (await asyncio.wait_for(edge.send("a"), 20)).status == 200
    assert b"200" in await pooled()


@pytest.mark.parametrize("protocol", ["http", "grpc"])
async def test_a_subscription_keeps_no_newcomer_out_after_a_reload(live):
    edge = await live.edge({"a": REAL}, defaults={"max_wait": 0.3, "silence": None})
    live.callback(edge.send("a", "events?gate=never").cancel)
    await until(lambda: edge.replica("a").serving)
    await edge.reload({"a": {"command": backend("--changed")}})
    assert (await asyncio.wait_for(edge.send("a"), 20)).status == 200


async def test_a_reload_to_another_protocol_refuses_held_connections_and_keeps_the_slot(live):
    edge = await live.edge({"a": TCP | {"max_concurrency": 1}, "b": QUICK})
    reader, first = await asyncio.open_connection(*edge.address("a"))
    first.write(PING)
    await reader.readline()
    held = edge.send("a")
    await edge.holds("a", 2)
    await edge.reload({"a": QUICK | {"max_concurrency": 1}, "b": QUICK})
    first.close()
    assert (await asyncio.wait_for(held, 20)).status == 0
    assert await edge.get("a") and await edge.get("b")


@pytest.mark.slow
async def test_a_call_on_a_slow_link_gets_every_byte_at_a_shutdown(programs, live):
    agent = programs.agent({"a": speaking("grpc", REAL)})

    async def pump(reader, writer, is_slow):
        left = 1 << 20
        with suppress(ConnectionError), closing(writer):
            while piece := await reader.read(8192):
                writer.write(piece)
                left -= len(piece)  # the end is slowest, so that it outlasts gRPC's own patience
                await asyncio.sleep(is_slow * len(piece) / (160_000 if left > 160_000 else 6_000))

    async def link(*near):
        far = await slow_reader(("127.0.0.1", agent.event("listening")["port"]))
        await asyncio.gather(pump(near[0], far[1], False), pump(far[0], near[1], True))

    server = await live.enter_async_context(await asyncio.start_server(link, "127.0.0.1"))
    address = Address(*server.sockets[0].getsockname())
    answer = asyncio.ensure_future(ask("grpc", address, "large?mib=1"))
    await until(lambda: agent.events("start") and agent.metric("slotwise_in_service"))
    agent.process.terminate()
    assert len(body := (await answer).body) == 1 << 20, body[:200]
    assert await until(lambda: agent.process.poll() is not None) and agent.process.poll() == 0


SAYS_ALL_AND_CLOSES = """
import socket, sys, threading
def answer(client):
    with client:
        client.sendall(bytes(int(client.recv(99) or 0)))
with socket.create_server(("127.0.0.1", int(sys.argv[1]))) as server:
    while True:
        threading.Thread(target=answer, args=server.accept()[:1]).start()
"""


@pytest.mark.slow
async def test_the_end_of_an_answer_outlasts_its_service_at_a_shutdown(programs):
    command = [backend()[0], "-c", SAYS_ALL_AND_CLOSES, "${PORT}"]
    agent = programs.agent({"a": TCP | {"command": command}})
    address, sizes = (
        ("127.0.0.1", agent.event("listening")["port"]),
        range(180_000, 420_000, 20_000),
    )
    clients = [await slow_reader(address) for _ in sizes]  # some end in the agent's own buffer
    for (reader, writer), size in zip(clients, sizes, strict=True):
        writer.write(b"%d" % size)
        await reader.readexactly(1)
    agent.process.terminate()
    received = []
    for reader, writer in reversed(clients):
        await asyncio.sleep(1.5)
        received.insert(0, 1 + len(await reader.read()))
        writer.close()
    assert received == list(sizes)
