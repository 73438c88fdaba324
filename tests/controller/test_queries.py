import asyncio
import json
import subprocess

import grpc
import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from slotwise import Client, InputError, SlotwiseError
from slotwise.v1 import agent_pb2, types_pb2
from slotwise.v1 import placement_pb2 as pb
from tests.controller.test_streams import acked
from tests.harness.programs import need, until

SERVICES = {name: {"emulate": {"delivery_time": 0}} for name in "ab"}


def placement(uptime, phase="RUNNING", queued=0):
    columns = {"services": [0], "phases": [f"PHASE_{phase}"], "queued": [queued], "in_service": [0]}
    return agent_pb2.ConnectRequest(report={"uptime_seconds": uptime, "placement": columns})


async def test_the_client_reads_all_that_is_known_of_an_edge(live):
    controller = await live.controller()
    edge = await live.edge(SERVICES, controller=controller.address)
    for name in "a" * 49 + "b":
        await edge.get(name)

    def ask():
        with Client(str(controller.address)) as client:
            for answer in client.watch_placement("edge"):
                if [(s.placed, s.arrivals) for s in answer.placement.services] == [
                    (False, 49),
                    (True, 1),
                ]:
                    break
            assert [(e.name, e.connected, e.used, e.arrivals) for e in client.list_edges()] == [
                ("edge", True, 1, 50)
            ]
            assert [found.url for found in client.locate_service("b")] == [edge.url]
            (row,) = client.get_index_table("edge", "b").rows
            assert (len(row.index), len(row.keep), len(row.start)) == (64, 240, 240)
            rate = client.get_estimates("edge").services[0].arrival_rate
            assert 0 < rate.low < rate.value < rate.high
            assert "replaces a" in client.get_history("edge").decisions[-1].reason
            assert 0 <= client.get_placement("edge").age_seconds < 60
            with pytest.raises(InputError, match="no edge called 'other'"):
                client.get_placement("other")
            with pytest.raises(SlotwiseError, match="stop its agent first"):
                client.forget_edge("edge")

    await asyncio.to_thread(ask)


async def test_edges_are_paged_and_located_best_first(live):
    controller = await live.controller()
    queries = await live.queries(controller)
    states = {
        "e": ("STARTING", 0),
        "d": ("RUNNING", 5),
        "c": ("PAUSED", 0),
        "b": ("RUNNING", 9),
        "a": ("RUNNING", 6),
    }
    streams = [await live.stream(controller, name) for name in states]
    for stream, state in zip(streams, states.values(), strict=True):
        await stream.write(placement(1, *state))
    await until(lambda: controller.fleet.counts["reports"] == 5)
    found = await queries.LocateService(pb.LocateServiceRequest(service="a"))
    assert [location.edge for location in found.locations] == list("dabe")
    pages, token = [], ""
    while token or not pages:
        page = await queries.ListEdges(pb.ListEdgesRequest(page_size=2, page_token=token))
        pages.append("".join(edge.name for edge in page.edges))
        token = page.next_page_token
    assert pages == ["ab", "cd", "e"]


async def test_a_watcher_that_never_reads_costs_bounded_memory_and_later_sees_the_newest(live):
    controller = await live.controller(max_watchers=1)
    stream = await live.stream(controller, names=[f"{n:0200}" for n in range(500)])
    await acked(stream)
    queries, request = await live.queries(controller), pb.WatchPlacementRequest(edge="edge")
    watch = queries.WatchPlacement(request)
    await watch.read()
    with pytest.raises(grpc.aio.AioRpcError, match="--max-watchers"):
        await queries.WatchPlacement(request).read()
    before = psutil.Process().memory_info().rss
    for step in range(1, 1001):  # over 100 MB, if each change were queued
        await stream.write(placement(step, queued=step))
        while controller.fleet.counts["reports"] < step:
            await asyncio.sleep(0)
    assert psutil.Process().memory_info().rss - before < 40e6
    reads = 1
    while (await watch.read()).placement.services[0].queued < 1000:
        reads += 1
    assert reads < 300


async def test_a_forgotten_edge_is_gone_for_good(live):
    controller = await live.controller()
    stream = await live.stream(controller)
    await acked(stream)
    stream.cancel()
    await until(lambda: not controller.fleet.store.owners())
    assert controller.fleet.store.names() == ["edge"]
    with Client(str(controller.address)) as client:
        await asyncio.to_thread(client.forget_edge, "edge")
        with pytest.raises(InputError):
            await asyncio.to_thread(client.forget_edge, "edge")
    assert not controller.fleet.edges and not controller.fleet.store.names()


async def test_health_and_reflection_work_with_standard_tools(live):
    controller = await live.controller()
    stream = await live.stream(controller)
    await stream.write(placement(1))
    await until(lambda: controller.fleet.counts["reports"])
    health = health_pb2_grpc.HealthStub(await live.channel(controller))
    answer = await health.Check(
        health_pb2.HealthCheckRequest(service="slotwise.v1.PlacementService")
    )
    assert answer.status == answer.SERVING

    def buf(path, *flags):
        command = [need("buf"), "curl", "--protocol=grpc", "--http2-prior-knowledge", *flags]
        return subprocess.check_output([*command, f"http://{controller.address}{path}"], text=True)

    assert "slotwise.v1.PlacementService" in await asyncio.to_thread(buf, "", "--list-services")
    read = await asyncio.to_thread(
        buf, "/slotwise.v1.PlacementService/GetPlacement", "-d", '{"edge": "edge"}'
    )
    assert json.loads(read)["placement"]["services"][0]["phase"] == types_pb2.Phase.Name(
        types_pb2.PHASE_RUNNING
    )
