"""The ports of services: reloads, and clients of the wrong protocol."""

import asyncio
import socket
import ssl
from contextlib import closing, suppress

import grpc
import pytest

from benchmarks.ports import free_port
from edge_agent.transport import mismatch
from slotwise.errors import SlotwiseError
from slotwise_cli.admin_client import AdminClient
from tests.harness.programs import accepts, alive, backend, until
from tests.harness.protocols import is_refusal, speaking

REAL = {"command": backend()}
FIRST_BYTES = {
    "HTTP": b"GET / HTTP/1.1\r\nConnection: close\r\n\r\n",
    "PostgreSQL": bytes.fromhex("0000000804d2162f"),
    "Redis": b"*1\r\n$4\r\nPING\r\n",
    "Wyoming": b'{"type": "describe"}\n',
    "another protocol": b"SSH-2.0-OpenSSH_9.2\r\n",
}


async def test_an_http_service_on_its_own_port_needs_no_prefix(live, tmp_path):
    (tmp_path / "keys").write_text("ours")
    services = {"a": REAL | {"listen": "127.0.0.1:0"}, "b": {"emulate": {}}}
    edge = await live.edge(services, security={"api_keys_file": "keys"})
    url = f"http://{edge.address('a')}/"
    async with edge.http.get(url) as answer:
        assert answer.status == 401
    for path in ("health", "upstream/b/x?model=b"):
        async with edge.http.get(url + path, headers={"X-API-Key": "ours"}) as answer:
            assert (await answer.json())["path"] == f"/{path}"
    async with edge.http.get(f"http://{edge.agent.admin}/services") as answer:
        assert (await answer.json())["services"][0]["url"] == url


async def test_a_reload_opens_moves_and_closes_ports_or_else_changes_nothing(live):
    one, two, three = ports = [free_port() for _ in range(3)]
    edge = await live.edge({"a": speaking("tcp", REAL, one)}, capacity=2)
    pid = (await edge.get("a"))["pid"]
    moved = {"a": speaking("tcp", REAL, two), "b": speaking("wyoming", REAL, one)}
    with socket.create_server(("127.0.0.1", three)):
        with pytest.raises(SlotwiseError, match=f"{three}: Address already in use"):
            await edge.reload(moved, grpc_listen=f"127.0.0.1:{three}")
        assert not accepts(two) and (await edge.get("a"))["pid"] == pid
    await edge.reload(moved, grpc_listen=f"127.0.0.1:{three}")
    assert all(map(accepts, ports)) and edge.address("a").port == two
    assert (await edge.get("a"))["pid"] == pid != (await edge.get("b"))["pid"]
    await edge.reload({"a": moved["a"] | {"listen": f"localhost:{two}"}})
    assert list(map(accepts, ports)) == [False, True, False]
    assert (await edge.get("a"))["pid"] == pid


async def speak(heard, address, ca=None):
    """As a client of that protocol would begin, over TLS if there is a `ca`."""
    if heard == "gRPC":
        trust = ca and grpc.ssl_channel_credentials(ca.read_bytes())
        own = [("grpc.use_local_subchannel_pool", 1)]
        channel = (
            grpc.aio.secure_channel(str(address), trust, own)
            if trust
            else grpc.aio.insecure_channel(str(address), own)
        )
        async with channel:
            with pytest.raises(grpc.aio.AioRpcError):
                await channel.unary_unary("/x.Y/z")(b"")
        return
    with suppress(OSError):
        tls = ssl.create_default_context(cafile=ca) if ca or heard == "TLS" else None
        reader, writer = await asyncio.open_connection(*address, ssl=tls)
        with closing(writer):
            writer.write(FIRST_BYTES[heard])
            await reader.read()


@pytest.fixture
def told(caplog, monkeypatch):
    monkeypatch.setattr(mismatch, "_logged_at", {})

    async def line_after(heard, address, ca=None):
        caplog.clear()
        for _ in range(2):
            await speak(heard, address, ca)
        (line,) = await until(lambda: [text for text in caplog.messages if "spoke" in text])
        return line

    return line_after


async def test_a_client_of_the_wrong_protocol_leaves_one_line_that_says_what_to_set(live, told):
    services = {each: speaking(each, REAL) for each in ("grpc", "wyoming")}
    edge = await live.edge(services | {"http": REAL | {"listen": "127.0.0.1:0"}})
    advice = {"gRPC": "`protocol: grpc`", "Wyoming": "`protocol: wyoming`", "TLS": "tls_cert"}
    advice["HTTP"] = "`protocol: http`"
    ports = {edge.address(each.lower()): each for each in ("HTTP", "gRPC", "Wyoming")}
    for address, spoken in (ports | {edge.agent.address: "HTTP"}).items():
        for heard in sorted({*FIRST_BYTES, *advice} - {spoken}):
            line = await told(heard, address)
            assert f"spoke {heard} to port {address.port}, which speaks {spoken}" in line
            assert advice.get(heard, "`protocol: tcp`") in line
    assert "`protocol: grpc`" in await told("gRPC", edge.agent.admin)
    answer = await edge.ask("/upstream/grpc/")
    assert answer.status == 400 and b"its clients call its own `listen`" in answer.body
    assert not edge.agent.runtime.running


async def test_so_does_one_that_waits_for_a_greeting(live, told, caplog, monkeypatch):
    monkeypatch.setattr(mismatch, "MUTE_SECONDS", 0.01)
    services = {each: speaking(each, REAL) for each in ("grpc", "wyoming")}
    edge = await live.edge(services | {"http": REAL | {"listen": "127.0.0.1:0"}})
    addresses = [*map(edge.address, ("grpc", "wyoming", "http")), edge.agent.address]
    for address in addresses * 2:
        live.enter_context(socket.create_connection(address))
    for address in addresses:
        words = f"a client says nothing on port {address.port},"
        (line,) = await until(lambda w=words: [text for text in caplog.messages if w in text])
        assert "`protocol: tcp`" in line


async def test_so_does_each_that_names_a_service_of_another_protocol(live, told, caplog):
    edge = await live.edge({"db": speaking("tcp", REAL)}, grpc_listen="127.0.0.1:0")
    assert await is_refusal(await edge.ask("/upstream/db/"), 400, "wrong_protocol")
    async with grpc.aio.insecure_channel(str(edge.address())) as channel:
        with pytest.raises(grpc.aio.AioRpcError):
            await channel.unary_unary("/x.Y/z")(b"", metadata=[("slotwise-service", "db")])
    lines = [text for text in caplog.messages if "its clients call its own `listen`" in text]
    assert [line.split()[3] for line in lines] == ["HTTP", "gRPC"]


async def test_so_does_one_on_a_port_with_tls(live, told, pki):
    own = pki.issue("edge")
    security = {"tls_cert": own.cert, "tls_key": own.key}
    edge = await live.edge({"a": speaking("grpc", REAL)}, security=security)
    assert "use TLS in the client" in await told("HTTP", edge.agent.address)
    assert "use TLS in the client" in await told("gRPC", edge.address("a"))
    assert "`protocol: tcp`" in await told("PostgreSQL", edge.agent.address)
    assert "`protocol: grpc`" in await told("gRPC", edge.agent.address, pki.ca)
    assert "`protocol: http`" in await told("HTTP", edge.address("a"), pki.ca)
    with pytest.raises(SlotwiseError, match="if it has a certificate, give --ca"):
        await asyncio.to_thread(AdminClient(str(edge.agent.admin), None, None).open, "GET", "/")


async def test_the_model_api_neither_loads_nor_unloads_a_service_of_another_protocol(live):
    edge = await live.edge({"db": speaking("tcp", REAL), "chat": REAL}, capacity=2)
    before = [(await edge.get(name))["pid"] for name in ("db", "chat")]
    await until(lambda: not any(each.present for each in edge.agent.runtime.running))
    for path in ("/models/load", "/models/unload", "/api/models/unload/db"):
        answer = await edge.ask(path, "POST", json={"model": "db"})
        assert await is_refusal(answer, 400, "wrong_protocol")
    assert (await edge.ask("/api/models/unload", "POST")).status == 200
    assert list(map(alive, before)) == [True, False]


async def test_a_peer_is_offered_no_service_of_another_protocol(live):
    own, peer = await live.group({"a": speaking("tcp", REAL), "b": REAL}, {"c": REAL})
    assert (await peer.ask("/upstream/a/")).status == 404
    assert (await peer.get("b"))["pid"] != (await own.get("a"))["pid"]
