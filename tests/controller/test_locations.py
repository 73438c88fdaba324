"""LocateService with cold edges."""

import asyncio

import pytest

from slotwise import Client, InputError
from slotwise.v1 import agent_pb2
from slotwise.v1 import placement_pb2 as pb
from tests.harness.live import report
from tests.harness.programs import until


def state(start_time, *placed, **more):
    """Of an edge of capacity 1, where `a` and `b` take 0.2 s a request."""
    starts = [10 * bool(start_time)] * 2
    message = report(100, [50, 50], starts=starts, start_seconds=[10 * start_time] * 2)
    columns = ("services", "phases", "queued", "in_service")
    placement = dict(zip(columns, zip(*placed, strict=True), strict=False))
    message.report.MergeFrom(agent_pb2.Report(placement=placement | more))
    return message


async def fleet(live, states):
    controller = await live.controller()
    streams = [await live.stream(controller, name, pauses=False) for name in states]
    for stream, message in zip(streams, states.values(), strict=True):
        await stream.write(message)
    await until(lambda: controller.fleet.counts["reports"] >= len(states))
    return controller, streams


async def test_cold_edges_come_by_their_expected_wait(live):
    controller, _streams = await fleet(
        live,
        {
            "slow": state(30),
            "quick": state(2),
            "busy": state(2, (1, "PHASE_RUNNING", 0, 3)),
            "warm": state(30, (0, "PHASE_RUNNING", 0, 1)),
            "new": state(0),
            "cordoned": state(1, cordoned=True),
        },
    )
    queries = await live.queries(controller)

    found = await queries.LocateService(pb.LocateServiceRequest(service="a", include_cold=True))
    hosting = await queries.LocateService(pb.LocateServiceRequest(service="a"))

    waits = {each.edge: each.expected_wait_seconds for each in found.locations}
    assert list(waits) == ["warm", "quick", "busy", "new", "slow"]
    assert list(waits.values()) == pytest.approx([0, 2, 2.2, 16, 30])  # `new` has the others' mean
    assert [each.edge for each in hosting.locations] == ["warm"]


async def test_an_unknown_name_is_told_from_a_cold_one(live):
    controller, (stream,) = await fleet(live, {"edge": state(2)})
    queries = await live.queries(controller)

    answers = [await queries.LocateService(pb.LocateServiceRequest(service=n)) for n in "az"]
    assert [(each.known, len(each.locations)) for each in answers] == [(True, 0), (False, 0)]

    stream.cancel()
    await until(lambda: not controller.fleet.edges["edge"].connected)
    with Client(str(controller.address)) as client:
        assert await asyncio.to_thread(client.locate_service, "a", include_cold=True) == []
        assert await asyncio.to_thread(client.locate_service, "z") == []
        with pytest.raises(InputError, match="no edge has a service called 'z'"):
            await asyncio.to_thread(client.locate_service, "z", include_cold=True)
