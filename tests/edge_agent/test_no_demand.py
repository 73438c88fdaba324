"""What is no demand starts nothing, and is never told that it has succeeded."""

import grpc
import pytest

from tests.harness.programs import backend
from tests.harness.protocols import speaking

REAL, QUICK = {"command": backend()}, {"emulate": {"delivery_time": 0}}


async def code_of(answer):
    return answer.status, (await answer.json())["error"]["code"]


async def test_a_post_to_a_stopped_services_passive_path_is_refused(live):
    services = {"a": REAL | {"passive_paths": "/hook"}}
    door, box = await live.group({}, services)
    for edge in (box, door):
        assert await code_of(await edge.send("a", "hook", method="POST", data=b"1")) == (
            503,
            "passive",
        )
        assert (await edge.get("a", "hook"))["phase"] == "stopped"
    await box.get("a")
    assert (await door.get("a", "hook", method="POST", data=b"1"))["size"] == 1


@pytest.mark.parametrize("default", ["a", "any"])
async def test_a_poll_of_a_job_does_not_start_the_default_model(live, default):
    services = {"a": REAL, "b": QUICK, "c": QUICK}
    edge = await live.edge(services, default_model=default, choices={"any": ["c", "a"]})
    await edge.get("b")
    for method in ("GET", "DELETE", "POST"):
        assert await code_of(await edge.ask("/v1/videos/7", method)) == (400, "model_not_loaded")
    assert edge.replica("b").phase.value == "running"
    await edge.get("a")
    assert (await (await edge.ask("/v1/videos/7")).json())["path"] == "/v1/videos/7"


async def test_an_icon_starts_nothing(live):
    edge = await live.edge({"a": REAL | {"hosts": "a.test"}})
    for path in ("/upstream/a/favicon.ico", "/upstream/a/apple-touch-icon.png", "/favicon.ico?v=2"):
        assert await code_of(await edge.ask(path, headers={"Host": "a.test"})) == (503, "passive")
    assert edge.replica("a").phase.value == "stopped"
    await edge.get("a")
    assert (await edge.get("a", "favicon.ico"))["path"] == "/favicon.ico"


async def test_a_list_of_grpc_health_starts_nothing(live):
    edge = await live.edge({"a": speaking("grpc", REAL)})
    async with grpc.aio.insecure_channel(str(edge.address("a"))) as channel:
        with pytest.raises(grpc.aio.AioRpcError):
            await channel.unary_unary("/grpc.health.v1.Health/List")(b"")
    assert (edge.replica("a").phase.value, edge.service("a").arrivals) == ("stopped", 0)
