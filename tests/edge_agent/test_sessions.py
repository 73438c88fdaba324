"""Clients that wait for their answers, live."""

import asyncio
import csv

import aiohttp
import pytest

from tests.harness.live import Live
from tests.harness.programs import until

SERVICES = {name: {"emulate": {"start_time": 0.5, "delivery_time": 0.02}} for name in "ab"}


async def script(edge, service, count):
    for _ in range(count):
        await edge.get(service, "?seconds=0.03")


async def test_two_scripts_take_turns_and_the_next_boot_remembers_them(tmp_path, caplog):
    caplog.set_level("INFO")
    store = str(tmp_path / "kept.db")
    async with Live(tmp_path) as first:
        edge = await first.edge(SERVICES, controller=(await first.controller(store=store)).address)
        await asyncio.gather(script(edge, "a", 30), script(edge, "b", 30))
        assert await edge.metric("slotwise_starts_total") <= 12
        assert "its clients come back soon after each answer" in caplog.text
        scheduler = edge.agent.runtime.scheduler
        learned = scheduler.policy.agent_states(scheduler.services)
    async with Live(tmp_path) as second:
        controller = await second.controller(store=store)
        edge = await second.edge(dict(reversed(SERVICES.items())), controller=controller.address)
        scheduler = edge.agent.runtime.scheduler
        await until(lambda: scheduler.policy.agent_states(scheduler.services))
        restored = scheduler.policy.agent_states(scheduler.services)
    for before, after in ((learned[0], restored[1]), (learned[1], restored[0])):
        assert sum(after["gaps"]) > 20
        assert after["stop_cost"][2:] == pytest.approx(before["stop_cost"][2:], rel=1e-5)
        for part in before.keys() - {"stop_cost", "trust"}:  # the shutdown adds to those
            assert after[part] == pytest.approx(before[part], rel=1e-5, abs=1e-6)


async def test_a_start_is_kept_for_a_client_that_timed_out_and_tries_again(live, caplog):
    edge = await live.edge({name: {"emulate": {"start_time": 2}} for name in "ab"})
    first = edge.send("a")
    await edge.reaches("a", "starting")
    other = edge.send("b")
    await edge.holds("b", 1)
    first.cancel()
    await until(lambda: "keep a: a client that gave up on it" in caplog.text)
    await edge.get("a", "?seconds=0")
    assert edge.replica("a").starts == 1
    other.cancel()


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


async def test_the_access_log_tells_clients_apart_and_names_none(live, tmp_path):
    edge = await live.edge({"a": {"emulate": {}}}, access_log="access.csv")
    for key in ("first-key", "second-key", "first-key"):
        async with aiohttp.ClientSession(headers={"Authorization": f"Bearer {key}"}) as http:
            await (await http.get(f"{edge.url}/upstream/a/?seconds=0")).read()
    await until(lambda: len(rows(tmp_path / "access.csv")) == 3)
    one, other, again = (row["client"] for row in rows(tmp_path / "access.csv"))
    assert one == again != other and len(one) == 10 and int(one, 16)


async def test_an_access_log_with_other_columns_is_moved_aside_whole(live, tmp_path):
    old = "time,service,duration,wait,outcome,status\n1,a,1,0,served,200\n"
    for name in ("access.csv", "access.csv.1"):
        (tmp_path / name).write_text(old * (name == "access.csv"))
    edge = await live.edge({"a": {"emulate": {}}}, access_log="access.csv")
    await edge.get("a", "?seconds=0")
    assert (await until(lambda: rows(tmp_path / "access.csv")))[0]["client"]
    assert [(tmp_path / f"access.csv.{n}").read_text() for n in (1, 2)] == ["", old]


async def test_a_forwarded_request_is_logged_with_its_own_client(live, tmp_path):
    each = ({"idle": {"emulate": {}}}, {"far": {"emulate": {}}})
    entry, _ = await live.group(*each, access_log="access.csv")
    for agent in ("one", "other", "one"):
        await entry.get("far", "?seconds=0", headers={"User-Agent": agent})
    await until(lambda: len(rows(tmp_path / "access.csv")) == 3)
    one, other, again = (row["client"] for row in rows(tmp_path / "access.csv"))
    assert one == again != other
