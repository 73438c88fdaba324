"""GetPlacement for an edge of 100 services, against a bare grpc.aio echo, in turns."""

import asyncio
import statistics
import time
from collections.abc import Awaitable, Callable

import grpc

from benchmarks import yardsticks
from benchmarks.figures import Figure, cpu_seconds, peak_megabytes, start_agent, workshop
from slotwise.v1 import placement_pb2 as pb
from slotwise.v1 import placement_pb2_grpc
from slotwise_cli.lifetime import run

_CALLS, _CALLERS = 6400, 32
Call = Callable[[pb.GetPlacementRequest], Awaitable[object]]


async def _round(call: Call, server: int) -> tuple[float, float]:
    """Calls a second, and the server's CPU time for each."""
    request = pb.GetPlacementRequest(edge="edge")

    async def caller() -> None:
        for _ in range(_CALLS // _CALLERS):
            await call(request)

    began, used = time.perf_counter(), cpu_seconds(server)
    await asyncio.gather(*(caller() for _ in range(_CALLERS)))
    return _CALLS / (time.perf_counter() - began), (cpu_seconds(server) - used) / _CALLS


async def _measure() -> list[Figure]:
    async with workshop() as children:
        controller, port, _ = await children.server("controller", "controller")
        services = {f"service-{n}": {"command": "true"} for n in range(100)}
        await start_agent(
            children, "edge", capacity=10, services=services, controllers=[f"127.0.0.1:{port}"]
        )
        bare, bare_port = await yardsticks.start(children, "echo")
        one, two = (grpc.aio.insecure_channel(f"127.0.0.1:{p}") for p in (port, bare_port))
        async with one, two:
            message = pb.GetPlacementRequest
            echo: Call = two.unary_unary(
                "/Bare/Echo", message.SerializeToString, message.FromString
            )
            query: Call = placement_pb2_grpc.PlacementServiceStub(one).GetPlacement
            rounds = [
                (
                    *await _round(query, controller.process.pid),
                    *await _round(echo, bare.process.pid),
                )
                for _ in range(5)
            ]
        ours, our_cpu, theirs, their_cpu = map(statistics.median, zip(*rounds, strict=True))
        return [
            Figure("GetPlacement, calls a second", ours),
            Figure("echo", theirs),
            Figure(
                "GetPlacement / echo", statistics.median(r[0] / r[2] for r in rounds), at_least=0.8
            ),
            Figure("server's CPU for a call, against echo's", our_cpu / their_cpu),
            Figure("controller's peak memory, MB", peak_megabytes(controller.process.pid)),
        ]


def measure() -> list[Figure]:
    return run(_measure())
