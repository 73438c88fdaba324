"""No count is lost: at an agent's exit, to a large record, or to a changed list of services."""

import asyncio
import signal
import uuid
from contextlib import closing

import numpy as np
import pytest

from benchmarks.ports import free_port
from controller import removed
from controller.stores import open_store
from controller.stores.base import Owner
from controller.stores.etcd_gateway import b64
from edge_agent import link
from slotwise import Client
from slotwise.policies import Truth
from slotwise.wire.channels import Identity
from tests.controller.test_streams import ending, visit
from tests.harness.etcd import Cluster
from tests.harness.live import Live, report
from tests.harness.programs import until, wait_until

INSTANT = {"a": {"emulate": {"delivery_time": 0}}}


def arrivals(controller):
    with Client(controller.address) as client:
        return [edge.arrivals for edge in client.list_edges()]


@pytest.mark.slow
def test_an_agent_that_exits_while_etcd_restarts_loses_nothing(programs, tmp_path):
    with Cluster(tmp_path) as cluster:
        controller = programs.controller(f"--store=etcd://{cluster.wait().endpoints}")
        agent = programs.agent(INSTANT, controllers=[controller.address])
        agent.event("connected")
        cluster.kill(0)
        for _ in range(20):
            agent.get("a")
        agent.process.terminate()
        wait_until(lambda: "waiting for a controller" in agent.log)
        cluster.start(0)
        assert agent.process.wait(40) == 0 and not agent.events("totals_lost")
        assert arrivals(controller) == [20]


@pytest.mark.slow
def test_an_agent_whose_controller_is_frozen_leaves_its_totals_with_another(programs, etcd):
    store = f"--store=etcd://{etcd.endpoints}/{uuid.uuid4().hex}"
    controllers = {c.address: c for c in (programs.controller(store), programs.controller(store))}
    agent = programs.agent(INSTANT, controllers=list(controllers))
    controllers.pop(agent.event("connected")["controller"]).signal(signal.SIGSTOP)
    for _ in range(20):
        agent.get("a")
    assert (agent.stop(), arrivals(*controllers.values())) == (0, [20])


async def test_a_loss_that_cannot_be_helped_is_logged(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(link, "_HASTY_FAREWELL_SECONDS", 0.1)
    async with Live(tmp_path) as live:
        edge = await live.edge(INSTANT, controller=f"127.0.0.1:{free_port()}", connect=False)
        await edge.get("a")
    assert "no controller has stored the last totals: of this run's 1 requests" in caplog.text


async def test_a_stream_that_ends_during_a_large_push_gets_its_status(live):
    controller, names = await live.controller(), [str(n) for n in range(10_000)]
    stream = await live.stream(controller, names=names, pauses=False)
    await until(lambda: controller.fleet.counts["pushes"])
    await stream.write(report(1, [1] * 10_000))
    await stream.done_writing()
    await until(lambda: not controller.fleet.sessions)
    async with asyncio.timeout(30):
        while await stream.read():
            pass
        assert (await stream.code()).name == "OK"


def test_a_record_beyond_etcds_request_limit_is_replaced_whole_and_leaves_no_parts(etcd):
    prefix, rng = uuid.uuid4().hex, np.random.default_rng(0)
    with closing(open_store(f"etcd://{etcd.endpoints}/{prefix}", Identity())) as store:
        span = {"key": b64(f"{prefix}/parts/"), "range_end": b64(f"{prefix}/parts0")}
        neighbour = store.claim("edge/1", Owner("one:1", "boot", 1))
        store.save([(neighbour, large := rng.bytes(1_600_000))])
        claim = store.claim("edge", Owner("one:1", "boot", 1))
        delayed = store._write(claim, rng.bytes(1_100_000), False)
        for size, parts in ((3_500_000, 4), (2_000_000, 2), (10, 0), (1_000_001, 2)):
            assert store.save([(claim, record := rng.bytes(size))]) == []
            assert not store._gateway.call("/kv/txn", delayed).get("succeeded")
            found = store._gateway.call("/kv/range", span | {"count_only": True})
            assert (store.load("edge") == record, int(found["count"])) == (True, parts + 2)
        assert store.delete(claim) and store.load("edge/1") == large
        assert store._gateway.call("/kv/range", span | {"count_only": True})["count"] == "2"
        assert (store.names(), store._get(f"{prefix}/format")[0]) == (["edge/1"], b"2")


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("policy", ["ucb-whittle", "q-whittle"])
async def test_ten_thousand_services_keep_their_totals_over_ten_boots(
    live, programs, tmp_path, policy
):
    names, rng = [f"service-{n}" for n in range(10_000)], np.random.default_rng(0)
    total = np.zeros(10_000)
    with Cluster(tmp_path) as cluster:
        store = f"--store=etcd://{cluster.wait().endpoints}"
        controller = programs.controller(store, f"--policy={policy}")
        for boot in range(10):
            total += (counts := rng.integers(1, 1000, 10_000))
            noise = {key: rng.random(10_000) for key in ("service_seconds", "latency_seconds")}
            if policy == "q-whittle":  # a quarter of the states, with times that do not compress
                noise["tallies"] = (rng.random((10_000, 192)) * (np.arange(192) < 48)).ravel()
            stream = await live.stream(controller, names=names, boot=f"boot-{boot}")
            await stream.read()
            await stream.write(report(100, counts, **noise))
            await stream.done_writing()
            while await stream.read():
                pass
        controller.kill()
        with Client(programs.controller(store, f"--policy={policy}").address, timeout=60) as client:
            found = client.get_placement("edge").placement.services
    assert [service.arrivals for service in found] == total.tolist()


async def test_a_typo_in_a_name_erases_nothing(tmp_path, caplog):
    store, tallies = str(tmp_path / "store.db"), np.ones(2 * 192)
    async with Live(tmp_path) as live:
        controller = await live.controller(store=store, policy="q-whittle")
        await visit(live, controller, report(100, [7, 900], tallies=tallies), names=("a", "ocr"))
        known = {
            k: v[1].copy() for k, v in controller.fleet.edges["edge"].checkpoint().learned.items()
        }
        assert await visit(live, controller, report(1, [1, 2]), names=("orc", "a"), boot="2") == [
            1,
            9,
        ]
        assert "edge edge no longer lists 'ocr'; what is known of them is kept" in caplog.text
    async with Live(tmp_path) as live:
        controller = await live.controller(store=store, policy="q-whittle")
        assert await visit(live, controller, names=("ocr",), boot="3") == [900]
        edge = controller.fleet.edges["edge"]
        np.testing.assert_equal({k: v[0] for k, v in edge.learner.state().items()}, known)
        # The first boot's totals are not counted again when it comes back.
        assert await visit(live, controller, report(101, [8, 901]), names=("a", "ocr")) == [10, 901]
        await visit(
            live, controller, report(removed.KEPT_DAYS * 86_400 + 101, [8, 901]), names=("a", "ocr")
        )
        assert await visit(live, controller, names=("orc",), boot="4") == [0]


async def test_the_whittle_policy_needs_the_rates_only_of_services_in_use(tmp_path):
    store = str(tmp_path / "store.db")
    async with Live(tmp_path) as live:
        await visit(live, await live.controller(store=store), report(1, [3, 4]))
    async with Live(tmp_path) as live:
        controller = await live.controller(store=store, policy="whittle", truths={"a": Truth(1, 2)})
        assert "not given the rates of 'b'" in (await ending(await live.stream(controller)))[1]
        assert await visit(live, controller, names="a", boot="2") == [3]
