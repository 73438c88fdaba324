"""What a controller cannot do shows in its log, a metric, and the answers that it affects."""

import asyncio
import json
import subprocess
import uuid
from contextlib import closing

import pytest

from benchmarks.ports import free_port
from controller import fleet
from controller.stores import open_store
from controller.stores.base import Owner, StoreError
from controller.stores.etcd_gateway import b64
from slotwise import Client, InputError
from slotwise.config.values import Address
from slotwise.v1 import placement_pb2 as pb
from slotwise.wire.channels import Identity
from tests.controller.test_streams import acked, ending
from tests.harness.etcd import Cluster
from tests.harness.programs import metric, need, run, run_json, until, wait_until


@pytest.fixture
def store(etcd):
    return f"etcd://{etcd.endpoints}/{uuid.uuid4().hex}"


async def admin(live, controller, path):
    async with (await live.http()).get(f"http://{controller.admin}{path}") as answer:
        return answer.status, await answer.text()


async def troubles(live, controller, kind):
    text = (await admin(live, controller, "/metrics"))[1]
    return metric(text, "slotwise_controller_troubles", kind=kind)


async def test_a_refusal_always_keeps_its_reason(live, caplog):
    controller = await live.controller(agent_tokens=("right",), reader_tokens=("reader",))
    names = [f"service-{n}" for n in range(2000)]
    for _ in range(50):
        stream = await live.stream(controller, names=names, identity=Identity("wrong"))
        assert await ending(stream) == ("UNAUTHENTICATED", "this call needs the agent token")
    assert (
        caplog.text.count("refused the agent at") == controller.fleet.errors.count("refusal") == 1
    )


def test_a_claim_that_timed_out_but_was_applied_does_not_stay(store):
    with (
        closing(open_store(store, Identity())) as one,
        closing(open_store(store, Identity())) as two,
    ):
        call = one._gateway.call

        def applied_but_unanswered(path, body):
            answer = call(path, body)
            if path == "/kv/txn" and "request_put" in str(body):
                raise StoreError("timed out")
            return answer

        kept, one._gateway.call = (
            one.claim("kept", Owner("one:1", "boot", 1)),
            applied_but_unanswered,
        )
        with pytest.raises(StoreError):
            one.claim("edge", Owner("one:1", "boot", 1))
        wait_until(lambda: "edge" not in two.owners())
        assert two.holds(two.claim("edge", Owner("two:2", "next boot", 1)))
        assert one.holds(kept) and "kept" in two.owners()


@pytest.mark.slow
async def test_a_full_etcd_shows_and_is_recovered_from(live, tmp_path, caplog):
    with Cluster(tmp_path, flags=["--quota-backend-bytes=2000000"]) as cluster:
        controller = await live.controller(store=f"etcd://{cluster.wait().endpoints}")
        stream, call = await live.stream(controller), controller.fleet.store._gateway.call
        await acked(stream)
        with pytest.raises(StoreError, match=r"space exceeded.*alarm disarm"):
            for _ in range(50):
                call("/kv/put", {"key": b64("filler"), "value": b64(bytes(500_000))})
        await until(lambda: "no agent can join: etcd takes no writes" in caplog.text)
        status, why = await admin(live, controller, "/readyz")
        assert status == 503 and "NOSPACE" in why
        assert "NOSPACE" in (await ending(await live.stream(controller, "new")))[1]
        for kind in ("store", "refusal"):
            assert await troubles(live, controller, kind) == 1

        cluster.kill(0)
        cluster.flags = []
        cluster.start(0)
        alarms = wait_until(lambda: call("/maintenance/alarm", {}), ignoring=[StoreError])["alarms"]
        call("/maintenance/alarm", alarms[0] | {"action": "DEACTIVATE"})
        await until(lambda: "agents can join again" in caplog.text)
        await acked(await live.stream(controller, "new"))
        await live.aclose()


@pytest.mark.parametrize("advertised", ["nobody", "the other"])
async def test_a_wrong_advertise_does_not_make_live_edges_look_gone(
    live, store, caplog, advertised
):
    one = await live.controller(store=store)
    wrong = one.address if advertised == "the other" else Address("127.0.0.1", free_port())
    two, queries = await live.controller(store=store, advertise=wrong), await live.queries(one)
    await acked(await live.stream(two))
    await until(one.fleet.store.names)
    listed = (await queries.ListEdges(pb.ListEdgesRequest())).edges[0]
    placement = (await queries.GetPlacement(pb.GetPlacementRequest(edge="edge"))).placement
    for answer in (listed, placement):
        assert answer.connected and "--advertise" in answer.trouble
    assert "--advertise" in caplog.text and await troubles(live, one, "peer") == 1
    located = await queries.LocateService(pb.LocateServiceRequest(service="a"))
    assert str(wrong) in located.trouble


async def test_one_bad_record_hides_no_other_and_a_gone_edge_is_in_the_metrics(
    live, store, caplog, monkeypatch
):
    monkeypatch.setattr(fleet, "SCAN_SECONDS", 0.05)
    one, two = await live.controller(store=store), await live.controller(store=store)
    good = await live.stream(two, "good")
    await acked(good)
    shared = one.fleet.store
    shared.save([(shared.claim("bad", Owner("", "boot", 1)), b"rubbish")], release=True)
    edges = (await asyncio.to_thread(run_json, "status", "--controller", one.address))["edges"]
    assert [(edge["name"], edge["connected"]) for edge in edges] == [("bad", False), ("good", True)]
    assert "is corrupt" in edges[0]["trouble"] and "is corrupt" in caplog.text
    assert await troubles(live, one, "record") == 1

    good.cancel()
    await until(lambda: "good" in one.fleet.unowned)
    text = (await admin(live, one, "/metrics"))[1]
    assert metric(text, "slotwise_controller_edge_connected", edge="good") == 0


def test_an_etcd_with_its_gateway_off_is_named_as_such(tmp_path):
    client, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    settings = {"data-dir": str(tmp_path / "data"), "listen-peer-urls": peer}
    settings |= dict.fromkeys(("listen-client-urls", "advertise-client-urls"), client)
    (tmp_path / "etcd.yml").write_text(json.dumps(settings | {"enable-grpc-gateway": False}))
    command = [need("etcd"), "--config-file", tmp_path / "etcd.yml"]
    flags = ("--listen=127.0.0.1:0", "--admin=127.0.0.1:0", f"--store=etcd{client[4:]}")
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(lambda: "enable-grpc-gateway: true" in run("controller", *flags).stderr)
        finally:
            server.kill()


async def test_a_token_may_end_in_a_newline_and_a_broken_one_is_the_callers_fault(live):
    address = str((await live.controller(reader_tokens=("secret",))).address)
    with Client(address, token="secret\n") as client:
        assert await asyncio.to_thread(lambda: list(client.list_edges())) == []
    with pytest.raises(InputError, match="one line of printable ASCII"):
        Client(address, token="one\ntwo")
