import ssl

import grpc
import pytest
import trustme

from controller.directory import UNARY_QUERIES
from slotwise import InputError
from slotwise.config.values import Address
from slotwise.v1 import agent_pb2, operator_pb2, placement_pb2
from slotwise.wire.channels import Identity

TOKENS = {f"{role}_tokens": (f"{role}-secret",) for role in ("agent", "reader", "operator")}
ALLOWED = {
    "AgentService": {"agent"},
    "PlacementService": {"reader", "operator"},
    "OperatorService": {"operator"},
}
METHODS = {
    f"/{service.full_name}/{method.name}": ALLOWED[service.name]
    for module in (agent_pb2, operator_pb2, placement_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
    for method in service.methods
} | {"/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo": {"reader", "operator"}}
REFUSALS = ("UNAUTHENTICATED", "PERMISSION_DENIED")


async def status(channel, method, token=None):
    call = channel.stream_stream(method)(iter([b""]), metadata=Identity(token).metadata, timeout=20)
    try:
        async for _ in call:
            pass
    except grpc.aio.AioRpcError as error:
        return error.code().name
    return "OK"


async def joins(live, controller, edge, identity):
    try:
        await (await live.stream(controller, edge, identity=identity)).read()
    except grpc.aio.AioRpcError as error:
        return error.code().name
    return "OK"


@pytest.mark.parametrize("method", METHODS)
async def test_every_rpc_needs_the_token_of_its_role(live, method, caplog):
    channel = await live.channel(await live.controller(**TOKENS))
    for token in (None, "wrong", "reader-secre"):
        assert await status(channel, method, token) == "UNAUTHENTICATED"
    for role in ("agent", "reader", "operator"):
        code = await status(channel, method, f"{role}-secret")
        assert (code not in REFUSALS) if role in METHODS[method] else (code == "PERMISSION_DENIED")
    assert await status(channel, "/grpc.health.v1.Health/Check") == "OK"
    assert "secret" not in caplog.text


async def test_a_role_without_a_token_is_closed_once_any_is_set(live):
    controller = await live.controller(reader_tokens=("r",))
    assert [
        await joins(live, controller, "edge", Identity(token)) for token in (None, "r")
    ] == list(REFUSALS)


async def test_every_admin_route_but_the_probes_needs_the_reader_token(live, pki):
    own = pki.issue("controller")
    controller = await live.controller(tls_cert=own.cert, tls_key=own.key, **TOKENS)
    http, tls = await live.http(), ssl.create_default_context(cafile=pki.ca)

    async def get(path, authorization=""):
        url = f"https://{controller.admin}{path}"
        async with http.get(url, ssl=tls, headers={"Authorization": authorization}) as answer:
            return answer.status

    for path in ("/", "/app.js", "/metrics", *(f"/api/{query}" for query in UNARY_QUERIES)):
        for wrong in ("", "Bearer wrong", "Bearer agent-secret", "Basic !", "reader-secret"):
            assert await get(path, wrong) == 401
        for right in ("Bearer reader-secret", "Basic OnJlYWRlci1zZWNyZXQ="):
            assert await get(path, right) in (200, 400)
    assert await get("/healthz") == await get("/readyz") == 200


async def test_mutual_tls_binds_an_edge_to_its_certificate(live, pki):
    own = pki.issue("controller")
    controller = await live.controller(
        tls_cert=own.cert, tls_key=own.key, tls_ca=pki.ca, mutual_tls=True
    )
    assert await joins(live, controller, "edge-2", pki.issue("edge-1")) == "PERMISSION_DENIED"
    for stranger in (Identity(), Identity(ca=pki.ca), pki.issue("edge-1", by=trustme.CA())):
        assert await joins(live, controller, "edge-1", stranger) == "UNAVAILABLE"
    services = {"a": {"emulate": {}}}
    edge = await live.edge(
        services, name="edge-1", controller=controller.address, identity=pki.issue("edge-1")
    )
    assert edge.agent.link.tables_applied
    channel = await live.channel(controller, pki.issue("viewer"))
    assert await status(channel, "/slotwise.v1.PlacementService/ListEdges") == "OK"
    assert await status(channel, "/slotwise.v1.OperatorService/ForgetEdge") == "UNAUTHENTICATED"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"listen": Address("0.0.0.0", 0)}, "0.0.0.0:0 is open to the network.*--insecure"),
        ({"admin": Address("0.0.0.0", 0)}, "set a reader token"),
        ({"agent_tokens": ("same",), "reader_tokens": ("same",)}, "different tokens"),
        ({"mutual_tls": True}, "needs --tls-cert"),
    ],
)
async def test_unsafe_settings_are_refused(live, settings, message):
    with pytest.raises(InputError, match=message):
        await live.controller(**settings)
