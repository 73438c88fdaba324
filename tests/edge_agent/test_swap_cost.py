"""What the agent learns of a stop's cost from real requests, and where it shows that."""

import asyncio
import csv

import pytest

from slotwise.workload.trace import load_trace
from slotwise_cli.status import of_agent
from slotwise_cli.status_tables import show
from tests.edge_agent.test_silence import TUNNEL
from tests.harness.programs import backend, until
from tests.harness.protocols import every_protocol

MODEL = {"a": {"command": backend()}}


async def turn(edge, read, cached, client="one"):
    """backend.py answers with the counts that it is sent. It reads 20,000 tokens a second."""
    timings = {"prompt_n": read, "cache_n": cached, "prompt_ms": read / 20, "predicted_n": 1}
    path, body = f"/v1/completions?seconds={read / 20_000}", {"model": "a", "timings": timings}
    assert (await edge.ask(path, "POST", json=body, headers={"User-Agent": client})).status == 200


async def unload(edge):
    (await edge.http.post(f"http://{edge.agent.admin}/services/a/unload")).release()
    await edge.reaches("a", "stopped")


async def logged(edge, path, count):
    await edge.agent.runtime.counts._access_log.flush()  # or it would take a second
    await until(lambda: path.read_text().count("\n") > count)
    return list(csv.DictReader(path.read_text().splitlines()))


async def test_a_lost_cache_is_priced_shown_and_logged_once(live, tmp_path, capsys):
    controller = await live.controller()
    edge = await live.edge(MODEL, controller=controller.address, access_log="access.csv")
    await turn(edge, 1000, 0)
    await turn(edge, 200, 1001)
    await unload(edge)
    await turn(edge, 1400, 0)

    cost = edge.service("a").stop_cost
    assert cost.cold == pytest.approx(0.05, rel=0.01) and cost.stop_time > 0
    assert await edge.metric("slotwise_cold_seconds") == cost.cold
    assert await edge.metric("slotwise_stop_seconds") == cost.stop_time
    async with edge.http.get(f"http://{edge.agent.admin}/services") as answer:
        status = of_agent(await answer.json())
    assert status["services"][0]["cold_seconds"] == cost.cold
    show([status])
    assert "start, s cold, s stop, s" in " ".join(capsys.readouterr().out.split())
    told = controller.fleet.edges["edge"].outcomes
    await until(lambda: told.of(0) and told.of(0).stop_seconds == cost.stop_time)

    first, warm, cold = rows = await logged(edge, tmp_path / "access.csv", 3)
    assert [first["cold"], float(warm["cold"]), float(cold["cold"])] == ["", 0.05005, 0.0601]
    in_all = sum(float(row["duration"]) + float(row["wait"]) for row in rows)
    latency = await edge.metric("slotwise_request_duration_seconds_sum")
    assert in_all + 0.0601 == pytest.approx(latency, abs=1e-4)
    assert load_trace(tmp_path / "access.csv").colds[1:].tolist() == [0.05005, 0.0601]


async def test_a_forwarded_conversation_is_priced_where_it_is_served(live):
    entry, host = await live.group({"idle": {"emulate": {}}}, MODEL)
    await turn(entry, 1000, 0)
    await turn(entry, 1000, 0, client="other")
    await turn(entry, 200, 1001)
    await turn(entry, 100, 1001, client="other")  # as a turn of the first, it would be a miss
    assert host.service("a").stop_cost.cold == pytest.approx((1202 / 4 + 1102 / 2) / 20_000)


@every_protocol
async def test_a_server_that_is_slow_at_its_first_request_is_priced(live):
    edge = await live.edge(MODEL)
    cost = edge.service("a").stop_cost
    for number in range(200):  # on a busy machine, it takes more answers and starts to be sure
        if number % 20 == 0:
            await unload(edge)
        await edge.get("a", f"?seconds={0.2 * (number % 20 == 0)}")
        if cost.cold:
            break
    assert 0.05 < cost.cold <= await edge.metric("slotwise_request_duration_seconds_sum")


@pytest.mark.parametrize("protocol", ["http", "tcp"])
async def test_a_first_connection_that_stays_open_is_not_a_slow_answer(live, protocol):
    edge = await live.edge(MODEL)
    address, prefix = edge.agent.address, b"/upstream/a"
    if protocol == "tcp":
        address, prefix = edge.address("a"), b""
    for seconds in (0.3, 0, 0, 0):
        reader, writer = await asyncio.open_connection(*address)
        writer.write(TUNNEL % prefix)
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"hello")
        await reader.readexactly(5)
        await asyncio.sleep(seconds)
        writer.close()
        await edge.holds("a", 0)
    row = edge.service("a").stop_cost.row()
    assert (row[5], row[9]) == (1, 3) and row[6] < 0.3  # the answers' counts; the first one's time


async def test_polls_errors_and_passive_requests_are_compared_with_no_job(live):
    edge = await live.edge({"a": {"command": backend(), "passive_paths": ["/health"]}})
    await edge.get("a", "job?seconds=0.2")
    for path in ("poll", "job?poison=1", "health") * 12:
        await edge.send("a", path)
    assert edge.service("a").stop_cost.cold == 0


async def test_a_stop_is_timed_until_its_process_is_gone(live):
    edge = await live.edge({"a": {"command": backend("--ignore-term"), "stop_timeout": 0.1}})
    await edge.get("a")
    await unload(edge)
    assert edge.service("a").stop_cost.stop_time >= 0.1
