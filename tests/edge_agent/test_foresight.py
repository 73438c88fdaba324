"""Timers, live."""

import asyncio
from time import monotonic

import pytest

from tests.harness.live import Live
from tests.harness.programs import backend, until

HOUR = 3600


async def test_a_rhythm_of_hours_outlives_the_agent_and_the_controller(tmp_path):
    services, store = (
        {name: {"emulate": {}} for name in ("other", "job")},
        str(tmp_path / "kept.db"),
    )
    async with Live(tmp_path) as first:
        controller = await first.controller(store=store)
        edge = await first.edge(services, controller=controller.address)
        forecast, due = edge.agent.runtime.scheduler.policy.forecast, monotonic() + 9
        for ago in (5, 4, 3, 2):  # the last run fell while the agent was down
            forecast.notice(edge.service("job").id, due - 2 * ago * HOUR, 1.0)
    async with Live(tmp_path) as second:
        controller = await second.controller(store=store)
        edge = await second.edge(dict(reversed(services.items())), controller=controller.address)
        await edge.reaches("job", "running")
        await edge.get("job")
        assert await edge.metric("slotwise_ahead_used_total", service="job") == 1
        assert not edge.replica("other").starts


@pytest.mark.slow
async def test_a_timer_finds_its_process_ready_by_its_fifth_run(live, caplog):
    edge = await live.edge(
        {name: {"command": backend("--delay", 0.4)} for name in ("job", "other")}
    )
    began, waits = monotonic(), []
    for run in range(5):
        await asyncio.sleep(began + 6 * run - monotonic())
        waits.append(
            float((await edge.send("job")).headers["Server-Timing"].split(",")[0].split("=")[1])
        )
        await asyncio.sleep((0, 1.5, 0.2, 2.2, 0)[run])
        await edge.get("other")
    print("the timer's waits, ms:", waits)
    await until(lambda: "it comes every 6 s" in caplog.text)
    assert await edge.metric("slotwise_ahead_used_total", service="job") == 1
