import asyncio
import math
import time

import numpy as np
import pytest
from aiohttp import web
from scipy import stats

from benchmarks.ports import free_port
from loadgen.generator import Generator, Target
from slotwise.sessions import Step
from slotwise.workload.poisson import Workload
from tests.harness.programs import until


@pytest.fixture
async def serve(live):
    async def start(handler):
        runner, port = web.ServerRunner(web.Server(handler), shutdown_timeout=0.01), free_port()
        await runner.setup()
        live.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, "127.0.0.1", port).start()
        return f"http://127.0.0.1:{port}"

    return start


def test_a_workload_is_poisson_in_each_phase():
    workload = Workload(((100, {"a": 50, "b": 150}), (100, {"a": 20})))
    times, services = map(
        np.concatenate, zip(*workload.arrivals(300, np.random.default_rng(1)), strict=True)
    )
    assert stats.kstest(np.diff(times[times < 100]), "expon", (0, 1 / 200)).pvalue > 0.01
    assert services[times < 100].mean() == pytest.approx(0.75, abs=0.01)
    assert (
        (services[times > 100] == 0).sum() == (times > 100).sum() == pytest.approx(4000, rel=0.05)
    )


async def test_no_request_waits_for_an_earlier_one(serve):
    seen, everyone = [], asyncio.Event()

    async def hold(request):
        seen.append(request.raw_path)
        await everyone.wait()
        return web.Response(headers={"Server-Timing": "queue;dur=250, slot;dur=50, start;dur=200"})

    generator = Generator(Target(await serve(hold)), ["a/b é"])
    running = asyncio.create_task(generator.play([Step(0, 0.5, n / 1000)] for n in range(200)))
    await until(lambda: len(seen) == 200)
    everyone.set()
    report = await running
    assert set(seen) == {"/upstream/a%2Fb%20%C3%A9/?seconds=0.500000"}
    assert (report["served"], report["mean_wait_seconds"]) == (200, 0.25)


async def test_each_kind_of_failure_is_counted(serve):
    async def misbehave(request):
        if "hang" in request.path:
            await asyncio.Event().wait()
        if "drop" in request.path:
            request.transport.abort()
        return web.Response(status=429)

    generator = Generator(Target(await serve(misbehave), timeout=1), ["hang", "drop", "full"])
    report = await generator.play([Step(service, math.nan, 0)] for service in range(3))
    assert report["errors"] == {"timed out": 1, "connection lost": 1, "HTTP 429": 1}
    assert (report["failed"], report["mean_latency_seconds"]) == (3, None)


async def test_falling_behind_is_admitted_and_counts_as_latency(serve):
    async def answer(_):
        return web.Response()

    def stalling():
        time.sleep(0.3)  # as if the machine were busy
        yield from ((0, 0, math.nan) for _ in range(10))

    report = await Generator(Target(await serve(answer)), ["a"]).play(
        [Step(service, duration, at)] for at, service, duration in stalling()
    )
    assert not report["kept_up"] and report["mean_latency_seconds"] >= 0.3


async def test_a_session_sends_each_request_only_after_the_last_answer(serve):
    seen, may_answer = [], asyncio.Event()

    async def hold(request):
        seen.append(request.headers["User-Agent"])
        await may_answer.wait()
        return web.Response(status=500 if len(seen) < 4 else 200)

    generator = Generator(Target(await serve(hold)), ["a"])
    running = asyncio.create_task(generator.play([[Step(0, math.nan, 0.0)] * 5] * 3))
    await until(lambda: len(seen) >= 3)
    assert generator.results.report(1.0)["sent"] == len(set(seen)) == 3
    may_answer.set()
    report = await running
    assert report["sent"] == report["served"] + report["failed"] == 15 and report["failed"]
    assert [seen.count(each) for each in set(seen)] == [5, 5, 5]
