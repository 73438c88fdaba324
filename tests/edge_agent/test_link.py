"""The agent against a controller that pushes bad tables."""

import asyncio

import grpc
import numpy as np

from slotwise.config.values import Address
from slotwise.index.build import prior_table
from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.v1 import agent_pb2, agent_pb2_grpc
from slotwise.wire.channels import SERVER_OPTIONS
from slotwise.wire.tables import encode_table


def push(sequence, spoil=lambda table: None, **fields):
    table = prior_table(
        EdgeSpec(1, (ServiceSpec("a", pauses=True), ServiceSpec("b"))), np.arange(2)
    )
    table.index[:] *= sequence
    spoil(table)
    message = encode_table(table)
    message.MergeFrom(agent_pb2.TablePush(version={"epoch": 1, "sequence": sequence}, **fields))
    return message


PUSHES = [
    (push(2), ""),
    (push(1), "is not newer"),
    (push(3, lambda table: table.index.put(70, np.nan)), "negative, infinite or NaN"),
    (push(4, lambda table: table.swaps.keep.put(0, -1)), "keep holds a value that is negative"),
    (push(5, lambda table: table.index.put(5, 0)), "falls as a queue grows"),
    (push(6, lambda table: table.services.put(1, 9)), "does not have"),
    (push(7, states=63), "bytes where"),
    (push(8, swaps={"holding_cost": [1]}), "holding_cost has the wrong length"),
    (push(9, thresholds={5: 1}), "out of range"),
]


async def test_a_bad_table_is_refused_with_a_reason_and_the_last_good_one_stays(live):
    errors, done = [], asyncio.Event()

    class Controller(agent_pb2_grpc.AgentServiceServicer):
        async def Connect(self, _, context):
            for message, _ in PUSHES:
                await context.write(agent_pb2.ConnectResponse(table=message))
                while not (answer := await context.read()).HasField("ack"):
                    pass
                errors.append(answer.ack.error)
            done.set()
            while await context.read():
                pass

    server = grpc.aio.server(options=SERVER_OPTIONS)
    agent_pb2_grpc.add_AgentServiceServicer_to_server(Controller(), server)
    address = Address("127.0.0.1", server.add_insecure_port("127.0.0.1:0"))
    await server.start()
    live.push_async_callback(server.stop, 0)
    services = {"a": {"evict": "pause"}, "b": {}}
    edge = await live.edge(services, controller=address, defaults={"emulate": {"delivery_time": 0}})
    await done.wait()
    for error, (_, expected) in zip(errors, PUSHES, strict=True):
        assert expected in error and bool(expected) == bool(error)
    assert edge.agent.link.version == (1, 2)
    assert edge.agent.runtime.scheduler.policy.rows[edge.replica("a")][1] == np.float32(2 * np.e)
    await edge.get("b")


async def test_changes_of_placement_are_coalesced(live):
    controller = await live.controller()
    services = {name: {"emulate": {"delivery_time": 0}, "evict": "pause"} for name in "ab"}
    edge = await live.edge(services, controller=controller.address)
    began = asyncio.get_running_loop().time()
    for name in "ab" * 300:
        await edge.get(name)
    seconds = asyncio.get_running_loop().time() - began
    assert await edge.metric("slotwise_pauses_total") == 599
    assert 2 <= controller.fleet.counts["reports"] <= 10 * seconds + 3
