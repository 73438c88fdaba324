"""What an edge tells a fleet's operator."""

import asyncio
import hashlib
import signal
from importlib import metadata
from time import monotonic

import pytest

from edge_agent.status.overview import Overview
from slotwise.sharing.leases import LeaseState
from tests.harness.programs import fetch, run, run_json, until, wait_until


async def test_the_last_hour_has_what_ended_in_it_and_what_is_still_queued(live):
    edge = await live.edge({"a": {"emulate": {"start_time": 600}, "start_timeout": 900}})
    runtime = edge.agent.runtime
    overview = Overview(runtime)  # the agent's own takes samples by the real clock

    for minute in range(1, 91):
        waited = 100.0 if minute <= 30 else 2.0
        runtime.counts.add(edge.service("a"), LeaseState("a", 0.0), "served", 200, 1.0, waited, "")
        told = overview.describe(runtime.booted + 61 * minute)
    assert (told.span_seconds, told.requests) == (pytest.approx(3600), 59)
    assert told.waited_seconds == pytest.approx(2 * 3600 / 61)

    asking = asyncio.create_task(edge.get("a"))
    await until(lambda: edge.service("a").first.queue)
    stuck = overview.describe(monotonic() + 61 * 90)
    asking.cancel()
    assert stuck.waited_seconds - told.waited_seconds == pytest.approx(61 * 90, rel=0.01)


@pytest.mark.slow
def test_status_ranks_the_edges_and_names_the_one_that_refused_a_reload(programs):
    controller = programs.controller()
    services = {name: {"emulate": {"start_time": 0.1, "delivery_time": 0}} for name in "ab"}
    roomy, tight = (
        programs.agent(services, name=name, capacity=capacity, controllers=[controller.address])
        for name, capacity in (("roomy", 2), ("tight", 1))
    )
    for agent in (roomy, tight):
        for name in "ababab":
            agent.get(name)
    good = roomy.file.read_text()
    roomy.file.write_text(good.replace('"capacity"', '"capcity"'))
    roomy.signal(signal.SIGHUP)

    def overviews():
        edges = run_json("status", "--controller", controller.address)["edges"]
        return {edge["name"]: edge["overview"] for edge in edges}

    told = wait_until(lambda: (o := overviews())["roomy"]["refused_reload"] and o)
    assert told["roomy"]["file_hash"] == hashlib.sha256(good.encode()).hexdigest()
    assert told["tight"]["version"] == metadata.version("slotwise")
    assert (told["roomy"]["evictions"], told["tight"]["evictions"] >= 5) == (0, True)
    ranking = run("status", "--controller", controller.address).stdout.partition("last hour:")[2]
    assert [line.split()[0] for line in ranking.splitlines()[3:5]] == ["tight", "roomy"]
    assert f"ago at roomy: {roomy.file}:1: " in ranking and "capcity" not in ranking
    assert "capcity: unknown key" in run("status", "--agent", roomy.admin).stdout
    series = [n for n in fetch(f"{roomy.admin}/metrics").splitlines() if n.startswith("slotwise_")]
    assert all('edge="roomy"' in each for each in series)
    assert roomy.metric("slotwise_reload_refused") == 1

    roomy.file.write_text(good + "\n")
    roomy.signal(signal.SIGHUP)
    wait_until(lambda: roomy.metric("slotwise_reload_refused") == 0)
    assert told["roomy"]["file_hash"] not in fetch(f"{roomy.admin}/metrics")
