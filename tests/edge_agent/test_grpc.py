"""gRPC calls through the agent, to a grpcio server."""

import asyncio
import csv
import json
import os
import subprocess
from contextlib import suppress

import grpc
import pytest
import trustme
from google.protobuf.descriptor_pool import DescriptorPool
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2, reflection_pb2_grpc

from edge_agent.grpc import stamps
from tests.edge_agent.test_grpc_stamps import frame
from tests.harness.programs import backend, need, until
from tests.harness.protocols import speaking

SHARED = {"grpc_listen": "127.0.0.1:0"}
REAL = speaking("grpc", {"command": backend()})
SERVING, NOT_SERVING = 1, 2
ID = ("x-request-id", "mine-1")
LARGE = [("grpc.max_receive_message_length", -1), ("grpc.max_metadata_size", 1 << 20)]


class Server(grpc.GenericRpcHandler):
    """It runs in the test's own loop. `seen` says how its calls went."""

    def __init__(self, name):
        self.name, self.seen, self.written = name, asyncio.Queue(), 0

    def service(self, details):
        method = getattr(self, details.method.rpartition("/")[2], None)
        return method and grpc.stream_stream_rpc_method_handler(method)

    async def echo(self, messages, context):
        await context.send_initial_metadata([("first", "1"), ("first-bin", b"\0\xff")])
        async for message in messages:
            await context.write(message)
        context.set_trailing_metadata([("last", "2"), ("last", "3")])

    async def join(self, messages, context):
        await context.write(b"".join([message async for message in messages]))

    async def spell(self, messages, context):
        for letter in await context.read():
            await context.write(bytes([letter]))

    async def who(self, messages, context):
        headers = [list(pair) for pair in context.invocation_metadata()]
        seen = {"name": self.name, "headers": headers, "left": context.time_remaining()}
        await context.write(json.dumps(seen, default=bytes.hex).encode())

    async def greet(self, messages, context):
        await context.send_initial_metadata(())
        await context.write(await context.read())

    async def refuse(self, messages, context):
        code = StatusCode[(await context.read()).decode()]
        await context.abort(code, "nö, 100%", (("grpc-status-details-bin", b"\x08\x03" * 9000),))

    async def hang(self, messages, context):
        self.seen.put_nowait("began")
        try:
            await asyncio.Event().wait()
        finally:
            self.seen.put_nowait("ended")

    async def flood(self, messages, context):
        for _ in range(400):
            await context.write(bytes(100_000 if self.written < 200 else 1))
            self.written += 1
        await context.abort(StatusCode.DATA_LOSS, "")


@pytest.fixture
def serve(live):
    async def start(name="a", pool=None, **keys):
        """Returns the server, and the keys of a service for it."""
        handler = Server(name)
        server = grpc.aio.server(None, [handler], None, LARGE)
        reflection.enable_server_reflection([f"of.{name}"], server, pool)
        port = server.add_insecure_port("127.0.0.1:0")
        await server.start()
        live.push_async_callback(server.stop, None)
        return handler, {"protocol": "grpc", "address": f"tcp://127.0.0.1:{port}", **keys}

    return start


@pytest.fixture
def connect(live):
    async def channel(address, *options, tls=None):
        options = [*LARGE, ("grpc.use_local_subchannel_pool", 1), *options]
        if tls is None:
            return await live.enter_async_context(grpc.aio.insecure_channel(str(address), options))
        return await live.enter_async_context(grpc.aio.secure_channel(str(address), tls, options))

    return channel


@pytest.fixture
async def alone(live, serve, connect):
    """An edge, its one service's server, and a channel to that service's port."""
    server, keys = await serve(listen="127.0.0.1:0")
    edge = await live.edge({"a": keys}, access_log="access.csv", max_body="20MB")
    return edge, server, await connect(edge.address("a"))


async def who(channel, service="x.Y", **options):
    return json.loads(await channel.unary_unary(f"/{service}/who")(b"", **options))


async def refusal(calling):
    with pytest.raises(grpc.aio.AioRpcError) as caught:
        await calling
    return caught.value


async def test_all_four_kinds_of_call_pass_with_their_headers_and_trailers(alone):
    edge, _, channel = alone
    unary = channel.unary_unary("/x.Y/echo")(b"", metadata=[ID])
    assert await unary == b""
    assert [*await unary.initial_metadata()] == [("first", "1"), ("first-bin", b"\0\xff")]
    assert [*await unary.trailing_metadata()] == [("last", "2"), ("last", "3"), ID]
    assert await channel.stream_unary("/x.Y/join")(iter([b"a", b"", b"c"])) == b"ac"
    assert [each async for each in channel.unary_stream("/x.Y/spell")(b"abc")] == [b"a", b"b", b"c"]
    both = channel.stream_stream("/x.Y/echo")()
    for word in (b"one", b"two"):
        await both.write(word)
        assert await both.read() == word
    await both.done_writing()
    assert await both.code() is StatusCode.OK
    assert await edge.metric("slotwise_requests_total", outcome="served") == 4


async def test_a_client_may_wait_for_headers_that_are_empty(alone):
    call = alone[2].stream_stream("/x.Y/greet")()
    assert not await call.initial_metadata()
    await call.write(b"now")
    assert await call.read() == b"now"


async def test_the_service_gets_the_metadata_and_the_deadline(alone):
    sent = [("a", "1"), ("a", "2"), ("b-bin", b"\1"), ("x-forwarded-for", "10.0.0.1")]
    seen = await who(alone[2], metadata=[*sent, ID, (stamps.HEADER, "forged")], timeout=50)
    own = sorted(pair for pair in seen["headers"] if pair[0] != "user-agent")
    hops = ["x-forwarded-for", "10.0.0.1, 127.0.0.1"]
    assert own == [["a", "1"], ["a", "2"], ["b-bin", "01"], hops, [*ID]]
    assert 10 < seen["left"] < 52 and (await who(alone[2]))["left"] is None


async def test_a_status_passes_with_its_details_even_amid_an_upload(alone, tmp_path):
    edge, _, channel = alone
    for code in ("INVALID_ARGUMENT", "UNAVAILABLE", "INTERNAL"):
        error = await refusal(channel.unary_unary("/x.Y/refuse")(code.encode(), metadata=[ID]))
        assert (error.code().name, error.details()) == (code, "nö, 100%")
        details = ("grpc-status-details-bin", b"\x08\x03" * 9000)
        assert [*error.trailing_metadata()] == [details, ID]

    def upload():  # the blocking client, since that of asyncio would itself lose the status
        with grpc.insecure_channel(str(edge.address("a")), LARGE) as own:
            messages = iter([b"ABORTED", *[bytes(100_000)] * 100])
            return own.stream_unary("/x.Y/refuse").future(messages).code()

    assert {await asyncio.to_thread(upload) for _ in range(10)} == {StatusCode.ABORTED}
    await edge.agent.runtime.counts._access_log.flush()
    rows = list(csv.DictReader((tmp_path / "access.csv").read_text().splitlines()))
    assert [row["status"] for row in rows[:4]] == ["400", "503", "500", "409"]
    assert {row["outcome"] for row in rows} == {"served"} and rows[0]["client"]


async def test_a_cancel_and_a_deadline_reach_the_service(alone):
    edge, server, channel = alone
    call = channel.unary_unary("/x.Y/hang")(b"")
    assert await server.seen.get() == "began"
    call.cancel()
    assert await server.seen.get() == "ended"
    error = await refusal(channel.unary_unary("/x.Y/hang")(b"", timeout=0.5))
    assert error.code() is StatusCode.DEADLINE_EXCEEDED
    await edge.holds("a", 0)
    assert await edge.metric("slotwise_requests_total", outcome="cancelled") == 2


async def test_an_upload_that_is_cancelled_is_not_passed_off_as_whole(alone, monkeypatch):
    edge, _, channel = alone
    ends = []
    done_writing = grpc.aio._call.StreamStreamCall.done_writing
    monkeypatch.setattr(
        grpc.aio._call.StreamStreamCall,
        "done_writing",
        lambda stream: ends.append(stream) or done_writing(stream),
    )
    for _ in range(20):
        call = channel.stream_stream("/x.Y/echo")()
        await call.write(b"half")
        await call.read()
        call.cancel()
        await edge.holds("a", 0)
    assert not ends
    await channel.stream_unary("/x.Y/join")(iter([b"all ", b"of it"]))
    assert len(ends) == 1


async def test_messages_may_be_as_large_as_max_body(alone):
    echo, message = alone[2].unary_unary("/x.Y/echo"), os.urandom(10_000_000)
    assert await echo(message) == message
    assert (await refusal(echo(message * 3))).code() is StatusCode.RESOURCE_EXHAUSTED


@pytest.fixture
def tap(live):
    async def before(port, reply_to):
        """Its address. A piece of either side's passes, unless `reply_to` answers it."""

        async def copy(source, back, sink):
            with suppress(ConnectionError):
                while piece := await source.read(1 << 16):
                    if reply := reply_to(piece):
                        back.write(reply)
                    else:
                        sink.write(piece)
            sink.close()

        async def join(reader, writer):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
            await asyncio.gather(
                copy(reader, writer, far_writer), copy(far_reader, far_writer, writer)
            )

        server = await asyncio.start_server(join, "127.0.0.1")
        live.callback(server.close)
        return f"127.0.0.1:{server.sockets[0].getsockname()[1]}"

    return before


async def test_an_answer_is_compressed_as_its_call_was(alone, connect, tap):
    pieces = []
    channel = await connect(await tap(alone[0].address("a").port, pieces.append))
    for compression in (grpc.Compression.Gzip, grpc.Compression.Deflate):
        echo = channel.unary_unary("/x.Y/echo")
        assert await echo(bytes(1_000_000), compression=compression) == bytes(1_000_000)
    assert sum(map(len, pieces)) < 20_000


async def test_a_call_that_crosses_a_goaway_is_sent_again(live, serve, connect, tap):
    """As from a server that limits the age of its connections."""
    _, keys = await serve(listen="127.0.0.1:0")
    goaways = [frame(7, 0, bytes(8), stream=0)]
    address = await tap(
        int(keys["address"].rpartition(":")[2]),
        lambda piece: b"crossing" in piece and goaways and goaways.pop(),
    )
    edge = await live.edge({"a": keys | {"address": f"tcp://{address}"}})
    channel = await connect(edge.address("a"))
    assert await channel.unary_unary("/x.Y/join")(b"crossing") == b"crossing" and not goaways


async def test_a_slow_reader_holds_the_service_back(alone, connect):
    edge, server, _ = alone
    channel = await connect(edge.address("a"), ("grpc.http2.bdp_probe", 0))
    call = channel.unary_stream("/x.Y/flood")(b"")
    await call.read()
    for _ in range(50):  # each takes as long as many of its messages would
        await who(channel)
    assert server.written < 20
    assert all([await call.read() for _ in range(399)])
    assert (await refusal(call.read())).code() is StatusCode.DATA_LOSS


async def test_one_port_routes_by_header_authority_and_service(live, serve, connect, caplog):
    services = {
        "a": (await serve("a", grpc_services=["shop.v1.A"], aliases=["ä 1"]))[1],
        "b": (await serve("b", hosts=["b.test"]))[1],
        "web": {"emulate": {}},
    }
    edge = await live.edge(services, **SHARED)
    plain = await connect(edge.address())
    by_host = await connect(edge.address(), ("grpc.default_authority", "B.test:8082"))

    def naming(name):
        return {"metadata": [("slotwise-service", name)]}

    assert (await who(plain, "shop.v1.A"))["name"] == "a"
    assert (await who(by_host, "shop.v1.A"))["name"] == "b"
    seen = await who(by_host, **naming("%C3%A4%201"))
    assert seen["name"] == "a" and "slotwise-service" not in dict(seen["headers"])
    for options, code, advice in (
        ({}, StatusCode.UNIMPLEMENTED, "list it in a service's `grpc_services`"),
        (naming("c"), StatusCode.NOT_FOUND, "no service called 'c'"),
        (naming("web"), StatusCode.UNIMPLEMENTED, "set `protocol: grpc`"),
    ):
        error = await refusal(who(plain, **options))
        assert error.code() is code and advice in error.details()
    async with edge.http.get(f"{edge.url}/v1/models") as answer:
        assert [each["id"] for each in (await answer.json())["data"]] == ["web"]


async def test_reflection_reaches_the_service_that_is_named(live, serve, connect):
    known = "grpc.reflection.v1alpha.ServerReflection"
    _, a = await serve("a", max_concurrency=1, grpc_services=[known])
    _, b = await serve("b", grpc_services=["slotwise.v1.AgentService"])
    _, blank = await serve("blank", DescriptorPool(), grpc_services=["slotwise.v1.Other"])
    edge = await live.edge({"blank": blank, "a": a, "b": b}, **SHARED)
    channel = await connect(edge.address())
    stub = reflection_pb2_grpc.ServerReflectionStub(channel)

    async def ask(call, **question):
        await call.write(reflection_pb2.ServerReflectionRequest(**question))
        return await call.read()

    async def listed(call):
        answer = await ask(call, list_services="")
        return [each.name for each in answer.list_services_response.service]

    assert await listed(stub.ServerReflectionInfo(metadata=[("slotwise-service", "b")])) == ["of.b"]
    call = stub.ServerReflectionInfo()
    assert await listed(call) == ["slotwise.v1.Other", known, "slotwise.v1.AgentService"]
    assert (await ask(call, file_containing_symbol="x.Y")).error_response.error_code == 5
    for symbol, calls in (
        ("grpc.health.v1.Health", [1, 1, 2]),  # which the agent knows itself
        (known, [1, 2, 2]),
        ("slotwise.v1.Report", [2, 2, 3]),  # by its package, which two share
        ("grpc.reflection.v1alpha.ErrorResponse", [2, 3, 3]),
        ("slotwise.v1.AgentService", [2, 3, 4]),
        ("google.protobuf.FileDescriptorProto", [2, 3, 5]),  # which follows the question before
    ):
        answer = await ask(call, file_containing_symbol=symbol)
        assert answer.file_descriptor_response.file_descriptor_proto
        assert [edge.service(name).arrivals for name in ("blank", "a", "b")] == calls
    assert (await who(channel, known, timeout=15))["name"] == "a"  # while that call is still open


@pytest.mark.parametrize("value", ["José".encode(), "José".encode("latin-1")])
def test_a_header_that_grpc_forbids_is_the_clients_fault(programs, value):
    agent = programs.agent({"a": REAL})
    url = f"http://127.0.0.1:{agent.event('listening')['port']}/x.Y/echo"
    words = [need("curl"), "-si", "--noproxy", "*", "--http2-prior-knowledge", "-d", "", url]
    for header in (b"content-type: application/grpc", b"te: trailers", b"x-user: " + value):
        words += ["-H", header]
    answer = subprocess.run(words, capture_output=True, text=True, timeout=30).stdout
    assert "slotwise-error: bad_request" in answer and "x-user" in answer
    assert agent.stop() == 0 and "Jos" not in agent.log


async def test_tls_and_api_keys_are_as_on_the_request_port(live, serve, connect, pki, tmp_path):
    (tmp_path / "keys").write_text("ours")
    own = pki.issue("edge")
    security = {"api_keys_file": "keys", "tls_cert": own.cert, "tls_key": own.key}
    services = {"a": (await serve(grpc_services=["x.Y"]))[1]}
    edge = await live.edge(services, security=security, **SHARED)
    channel = await connect(edge.address(), tls=grpc.ssl_channel_credentials(pki.ca.read_bytes()))
    for wrong in ([], [("authorization", "Bearer other")], [("slotwise-service", "unknown")]):
        assert (await refusal(who(channel, metadata=wrong))).code() is StatusCode.UNAUTHENTICATED
    keys = [("x-api-key", "ours"), ("authorization", "Bearer its own")]
    headers = dict((await who(channel, metadata=keys))["headers"])
    assert headers["authorization"] == "Bearer its own" and "x-api-key" not in headers
    message = os.urandom(3_000_000)
    assert await channel.unary_unary("/x.Y/echo")(message, metadata=keys) == message
    assert (await check(channel)) == SERVING
    assert (await refusal(check(channel, "a"))).code() is StatusCode.UNAUTHENTICATED

    (tmp_path / "keys").write_text("fresh")
    pki.issue("edge", by=(authority := trustme.CA()))
    await edge.reload(services)
    channel = await connect(
        edge.address(), tls=grpc.ssl_channel_credentials(authority.cert_pem.bytes())
    )
    assert await who(channel, metadata=[("authorization", "Bearer fresh")])


async def check(channel, service=""):
    asked = health_pb2.HealthCheckRequest(service=service)
    return (await health_pb2_grpc.HealthStub(channel).Check(asked)).status


async def test_an_idle_channel_and_health_checks_start_nothing_and_hold_nothing(
    live, connect, tmp_path
):
    own = {"command": backend("--mood", tmp_path / "mood"), "passive_paths": "/x.Y/ev*"}
    edge = await live.edge({"a": REAL | own | {"grpc_services": ["x.Y"]}, "b": REAL}, **SHARED)
    channel, shared = await connect(edge.address("a")), await connect(edge.address())
    watch = health_pb2_grpc.HealthStub(channel).Watch(health_pb2.HealthCheckRequest())
    assert (await watch.read()).status == SERVING
    assert [await check(channel), await check(shared, "a"), await check(shared, "x.Y")] == [1] * 3
    assert (await refusal(check(shared, "c"))).code() is StatusCode.NOT_FOUND
    passive = channel.unary_stream("/x.Y/events")
    assert "a passive request does not start it" in (await refusal(passive(b"").read())).details()
    assert edge.replica("a").phase.value == "stopped"

    await edge.get("a")
    assert len([each async for each in passive(b"")]) == 2
    (tmp_path / "mood").write_text("fail")
    assert await check(channel) == (await watch.read()).status == NOT_SERVING
    await edge.get("b")
    assert (await watch.read()).status == SERVING
    assert edge.service("a").arrivals == 1


async def test_a_service_that_fails_the_standard_check_is_restarted(live, caplog, tmp_path):
    health = {"every": 0.05, "failures": 2}
    edge = await live.edge({"a": REAL | {"command": backend("--mood", "mood"), "health": health}})
    first = await edge.get("a")
    (tmp_path / "mood").write_text("fail")
    await until(lambda: "2 health checks in a row: its gRPC health check answered" in caplog.text)
    (tmp_path / "mood").write_text("")
    assert (await edge.get("a"))["pid"] != first["pid"]


async def test_a_silent_stream_gives_way_and_a_slow_unary_call_does_not(live, connect, tmp_path):
    edge = await live.edge({"a": REAL | {"silence": 0.05}, "b": {"emulate": {"delivery_time": 0}}})
    channel = await connect(edge.address("a"))
    slow = edge.send("a", f"?gate={tmp_path}/go")
    await until(lambda: edge.replica("a").serving)
    stream = channel.unary_stream("/x.Y/events")(b"", metadata=[("query", "gate=never")])
    await stream.read()
    await edge.holds("a", 1)
    other = edge.send("b")
    await edge.holds("b", 1)
    (tmp_path / "go").touch()
    assert (await slow).status == (await other).status == 200
    assert (await refusal(stream.read())).code() is StatusCode.UNAVAILABLE
    assert await edge.metric("slotwise_requests_total", service="a", outcome="served") == 2
