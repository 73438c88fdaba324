import signal
import time
import uuid

import pytest

from benchmarks.ports import free_port
from slotwise import Client, SlotwiseError
from slotwise.v1 import placement_pb2 as pb
from tests.controller.test_queries import placement
from tests.controller.test_streams import acked, ending
from tests.edge_agent.test_lifetime import EMULATED, RATES
from tests.harness.etcd import Cluster
from tests.harness.live import report
from tests.harness.programs import until, wait_until


async def test_any_controller_answers_for_any_edge_and_follows_it(live, etcd):
    store = f"etcd://{etcd.endpoints}/{uuid.uuid4().hex}"
    one, two = await live.controller(store=store), await live.controller(store=store)
    near, far = await live.stream(one, "near"), await live.stream(two, "far")
    first = await acked(far)
    for stream in (near, far):
        await stream.write(report(1, [5, 0]))
        await stream.write(placement(2))
    await until(lambda: one.fleet.counts["reports"] == two.fleet.counts["reports"] == 2)
    queries = await live.queries(one)
    listed = (await queries.ListEdges(pb.ListEdgesRequest())).edges
    assert [(e.name, e.controller) for e in listed] == [
        ("far", str(two.address)),
        ("near", str(one.address)),
    ]
    assert len((await queries.LocateService(pb.LocateServiceRequest(service="a"))).locations) == 2
    assert (await queries.GetEstimates(pb.GetEstimatesRequest(edge="far"))).services[
        0
    ].arrivals == 5
    assert (await ending(await live.stream(one, "far", boot="twin")))[0] == "ALREADY_EXISTS"

    watch = queries.WatchPlacement(pb.WatchPlacementRequest(edge="far"))
    assert (await watch.read()).placement.services[0].placed
    moved = await live.stream(one, "far", attempt=2)
    assert (await acked(moved)).version.epoch > first.version.epoch
    await moved.write(report(3, [8, 0]))
    await moved.write(placement(4, queued=7))
    await far.write(report(5, [500, 0]))
    assert await ending(far) == ("UNAVAILABLE", "another controller has claimed the edge")
    while (await watch.read()).placement.services[0].queued != 7:
        pass
    moved.cancel()
    await until(lambda: "far" not in one.fleet.edges)
    stored = (
        await (await live.queries(two)).GetPlacement(pb.GetPlacementRequest(edge="far"))
    ).placement
    assert (stored.connected, stored.services[0].arrivals) == (False, 8)


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_a_fleet_rides_out_lost_controllers_and_a_lost_etcd(programs, tmp_path):
    with Cluster(tmp_path, members=3) as cluster:
        ports, store = [free_port(), free_port()], f"--store=etcd://{cluster.wait().endpoints}"
        controllers = [programs.controller(store, port=port) for port in ports]
        addresses = [controller.address for controller in controllers]
        agents = {
            f"e{n}": programs.agent(EMULATED, name=f"e{n}", controllers=addresses) for n in range(3)
        }
        loads = {
            name: programs.load(agent, *RATES, "--seconds", 300) for name, agent in agents.items()
        }
        versions = {name: [] for name in agents}

        def edges(at):
            for name, agent in agents.items():
                versions[name].append(
                    (agent.metric("slotwise_table_epoch"), agent.metric("slotwise_table_version"))
                )
            with Client(addresses[at], timeout=2) as client:
                return {edge.name: edge for edge in client.list_edges()}

        def recovers(what, at):
            """Every edge has an owner that has taken a report from after this moment."""
            began = time.monotonic()
            counts = {
                name: agent.metric("slotwise_requests_total") for name, agent in agents.items()
            }

            def working():
                found = edges(at)
                return all(
                    n in found and found[n].connected and found[n].arrivals > c
                    for n, c in counts.items()
                )

            wait_until(working, ignoring=[SlotwiseError])
            print(f"{what}: {time.monotonic() - began:.1f} s")

        def owner():
            return addresses.index(edges(0)["e0"].controller)

        recovers("start", 0)
        lost = owner()
        controllers[lost].kill()
        recovers("controller killed", 1 - lost)
        controllers[lost] = programs.controller(store, port=ports[lost])

        frozen = owner()
        controllers[frozen].signal(signal.SIGSTOP)
        recovers("controller frozen", 1 - frozen)
        wait_until(lambda: cluster.leases() == 1)
        controllers[frozen].signal(signal.SIGCONT)
        recovers("controller thawed", frozen)

        leader = cluster.leader()
        cluster.kill(leader)
        recovers("etcd's leader killed", 0)
        for member in list(cluster.processes):
            cluster.kill(member)
        wait_until(
            lambda: not any(a.metric("slotwise_controller_connected") for a in agents.values())
        )
        for member in range(3):
            cluster.start(member)
        recovers("etcd restarted", 1)

        for load in loads.values():
            load.signal(signal.SIGINT)
        reports = {name: load.report() for name, load in loads.items()}
        assert [each["failed"] for each in reports.values()] == [0, 0, 0]
        wait_until(
            lambda: all(edge.arrivals == reports[name]["sent"] for name, edge in edges(0).items())
        )
        assert all(seen == sorted(seen) and seen[0] < seen[-1] for seen in versions.values())
