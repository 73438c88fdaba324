"""The rules of the agent stream, with agents driven by hand."""

import math

import grpc
import numpy as np
import pytest

from slotwise import whittle_index
from slotwise.policies import Truth
from slotwise.totals import ARRIVALS
from slotwise.v1 import agent_pb2, placement_pb2
from slotwise.wire.tables import decode_table
from tests.harness.live import Live, hello, report
from tests.harness.programs import until


async def acked(stream, error=""):
    table = (await stream.read()).table
    await stream.write(agent_pb2.ConnectRequest(ack={"version": table.version, "error": error}))
    return table


async def ending(stream):
    with pytest.raises(grpc.aio.AioRpcError) as caught:
        while await stream.read():
            pass
    return caught.value.code().name, caught.value.details()


async def visit(live, controller, *reports, **who):
    """One whole stream. Returns the edge's arrivals afterwards."""
    stream = await live.stream(controller, **who)
    for message in reports:
        await stream.write(message)
    await stream.done_writing()
    while await stream.read():
        pass
    return controller.fleet.edges["edge"].totals.lifetime[ARRIVALS].tolist()


async def test_each_edge_gets_the_index_of_its_own_rates(live):
    controller = await live.controller()
    for name, rate in (("quiet", 1), ("busy", 30)):
        stream = await live.stream(controller, name)
        await acked(stream)
        await stream.write(report(10_000, [rate * 10_000, 20_000]))
        row = decode_table(await acked(stream), 2).index[0]
        np.testing.assert_allclose(
            row, whittle_index(rate, 5, 63, objective="per-request"), rtol=0.04
        )


async def test_one_push_is_outstanding_and_only_material_changes_are_pushed(live):
    controller = await live.controller()
    stream, counts = await live.stream(controller), controller.fleet.counts
    first = (await stream.read()).table
    for step in (1, 2, 3):
        await stream.write(report(1000 * step, [10_000 * step, 10_000 * step]))
    await until(lambda: counts["reports"] == 3)
    assert counts["pushes"] == 1
    await stream.write(agent_pb2.ConnectRequest(ack={"version": first.version}))
    assert (await acked(stream)).version.sequence == first.version.sequence + 1
    await stream.write(report(3010, [30_100, 30_100]))
    await stream.write(report(3110, [31_100, 31_800]))
    assert list((await acked(stream, "no")).services) == [1]
    await stream.write(report(3210, [32_100, 33_500]))
    assert list((await acked(stream)).services) == [0, 1]
    assert (counts["pushes"], counts["nacks"]) == (4, 1)


async def test_nothing_is_counted_twice(live):
    controller = await live.controller()
    repeated, late = report(2, [5, 1]), report(1, [3, 0])
    assert await visit(live, controller, late, repeated, repeated, late) == [5, 1]
    assert await visit(live, controller, report(3, [6, 1]), attempt=2) == [6, 1]
    assert await visit(live, controller, report(1, [2, 2]), boot="restarted") == [8, 3]
    assert await visit(live, controller, report(4, [7, 1]), attempt=3) == [9, 3]
    assert await visit(live, controller, report(1, [1, 1, 1]), boot="new", names="cba") == [
        1,
        4,
        10,
    ]
    for number in range(5):
        await visit(live, controller, report(1, [0, 0, 0]), boot=f"idle-{number}", names="cba")
    assert await visit(live, controller, report(9, [1, 1, 1]), boot="new", names="cba") == [
        1,
        4,
        10,
    ]


async def test_a_second_agent_with_one_name_is_refused_and_reported(live, caplog):
    controller = await live.controller()
    first = await live.stream(controller, attempt=2)
    await acked(first)
    assert (await ending(await live.stream(controller, boot="twin")))[0] == "ALREADY_EXISTS"
    assert "also claims this name" in controller.fleet.edges["edge"].conflict
    assert "another agent is connected as 'edge'" in caplog.text
    assert (await ending(await live.stream(controller, attempt=1)))[0] == "ALREADY_EXISTS"
    await acked(await live.stream(controller, attempt=3))
    assert await ending(first) == ("UNAVAILABLE", "the agent has opened a newer stream")


def remembering(**memory):
    return agent_pb2.ConnectRequest(report={"uptime_seconds": 2, "clients": [memory]})


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (report(2, [math.nan, 9]), "arrivals holds a value that is negative, too large or NaN"),
        (report(2, [9, 9], start_seconds=[-1, 0]), "start_seconds holds a value"),
        (report(2, [9, 9], deliveries=[1e300, 9]), "deliveries holds a value"),
        (report(2, [9, 9], deliveries=[9]), "deliveries has 1 entries for 2 services"),
        (report(2, [4, 9]), "arrivals runs backwards"),
        (report(2, [9, 9], services=[0, 7]), "not in the hello"),
        (report(2, [9, 9], tallies=[1]), "tallies has 1 entries"),
        (report(math.inf, [9, 9]), "uptime_seconds"),
        (
            agent_pb2.ConnectRequest(report={"uptime_seconds": 2, "placement": {"services": [0]}}),
            "length",
        ),
        (remembering(service=2), "a memory of clients is of no service"),
        (remembering(gaps=[1, 2]), "gaps is of the wrong length"),
        (remembering(loop=[1, 1, -1, math.nan]), "loop is of the wrong length, out of range"),
        (agent_pb2.ConnectRequest(hello=hello()), "only one hello"),
    ],
)
async def test_a_bad_report_is_rejected_and_no_other_edge_notices(live, bad, reason):
    controller = await live.controller()
    stream, other = await live.stream(controller), await live.stream(controller, "other")
    await stream.write(report(1, [5, 5]))
    await stream.write(bad)
    code, details = await ending(stream)
    assert code == "INVALID_ARGUMENT" and reason in details
    assert controller.fleet.edges["edge"].totals.lifetime[ARRIVALS].tolist() == [5, 5]
    await acked(other)
    await other.write(report(10, [100, 100]))
    assert (await acked(other)).version.sequence == 2


async def test_limits_are_refused_by_name(live):
    controller = await live.controller(max_edges=1)
    await acked(await live.stream(controller))
    for who, code, reason in (
        ({"edge": "second"}, "RESOURCE_EXHAUSTED", "--max-edges"),
        ({"names": map(str, range(10_001))}, "RESOURCE_EXHAUSTED", "10,000 services at most"),
        ({"edge": "x" * 201}, "INVALID_ARGUMENT", "over 200 characters"),
        ({"names": "aa"}, "INVALID_ARGUMENT", "two services have one name"),
    ):
        with pytest.raises(grpc.aio.AioRpcError) as caught:
            await (await live.stream(controller, **who)).read()
        assert caught.value.code().name == code and reason in caught.value.details()
    async with grpc.aio.insecure_channel(str(controller.address)) as unlimited:
        with pytest.raises(grpc.aio.AioRpcError, match="Received message larger than max"):
            await unlimited.unary_unary("/slotwise.v1.PlacementService/ListEdges")(bytes(33 << 20))


async def test_the_largest_edge_fits_the_wire(live):
    controller = await live.controller()
    stream = await live.stream(controller, names=map(str, range(10_000)), pauses=False)
    for _ in ("the first table", "a change to every row"):
        tables = [decode_table(await acked(stream), 10_000) for _ in range(20)]
        assert [at for table in tables for at in table.swaps.services] == list(range(10_000))
        await stream.write(report(100, [1000] * 10_000))


@pytest.mark.parametrize("policy", ["ucb-whittle", "q-whittle", "whittle", "lru"])
async def test_an_edge_that_is_a_front_door_for_a_while_keeps_its_counts(live, policy):
    settings = {"policy": policy, "store": str(live.folder / "db")}
    settings |= {"truths": {"a": Truth(1, 2)}} if policy == "whittle" else {}
    async with Live(live.folder) as first:
        controller = await first.controller(**settings)
        assert await visit(first, controller, report(9, [5]), names="a") == [5]
        assert await visit(first, controller, report(9, []), names="", boot="door") == []
        asked = placement_pb2.GetEstimatesRequest(edge="edge")
        assert not (await (await first.queries(controller)).GetEstimates(asked)).services
    controller = await live.controller(**settings)
    assert await visit(live, controller, report(9, [2]), names="a", boot="again") == [7]
