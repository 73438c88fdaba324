"""Sizes that are measured: real processes, in RAM and on a stand-in card."""

import asyncio
import json
import os
import shlex
import sys
from pathlib import Path

import pytest
from playwright.async_api import expect

from edge_agent.memory import gauge
from edge_agent.memory.meters import command
from edge_agent.services.state_file import state_path
from slotwise.config.values import MEGABYTE
from tests.harness import card as stand_in
from tests.harness.metered import Card, measured, megabytes, memory, placed
from tests.harness.programs import alive, backend, run, run_json, until, wait_until


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(command.Command, "rest_seconds", 0.15)
    monkeypatch.setattr(gauge, "_EMPTY_GAP", 0.2)


@pytest.fixture(params=["command", "nvidia"])
def card(request, tmp_path, monkeypatch):
    made = Card(tmp_path / "card")
    if request.param != "command":
        stand_in.install_nvml(monkeypatch, [made.folder], 10**7 * (request.param != "nvidia"))
        made.meter = "nvidia:0"
    yield made
    made.free()


def metered(live, card, services, **keys):
    return live.edge(services, **{"capacity": "auto", "meter": card.meter} | keys)


@pytest.mark.parametrize("card", ["command", "nvidia", "nvidia in a container"], indirect=True)
async def test_sizes_are_learned_and_what_fits_stays_together(live, card):
    sizes = {"a": 200, "b": 300, "c": 150}
    edge = await metered(live, card, {name: card.service(n) for name, n in sizes.items()})
    await measured(edge, *sizes)
    assert {name: megabytes(edge, name, "peak") for name in sizes} == sizes
    for name, size in sizes.items():
        await until(lambda name=name, n=size: n < megabytes(edge, name, "size") <= 1.06 * n)
    assert (placed(edge), card.count("started")) == (set(sizes), 3)
    assert await edge.metric("slotwise_memory_used_bytes", service="b") == 300 * MEGABYTE
    assert await edge.metric("slotwise_device_memory_used_bytes") == 650 * MEGABYTE


async def test_a_size_that_was_declared_too_small_loses_no_request(live, card, caplog):
    services = {name: card.service(600, size="100MB") for name in "ab"}
    edge = await metered(live, card, services)
    await measured(edge, "a")
    answers = await asyncio.gather(*(edge.send("b") for _ in range(5)))
    assert [answer.status for answer in answers] == [200] * 5
    assert "b failed: its output says that it lacked memory" in caplog.text
    await measured(edge, "b")
    for name in "abab":
        await edge.get(name)
    assert card.count("lacked") == 1
    assert await edge.metric("slotwise_failures_total") == 0


async def test_another_program_takes_half_the_card_and_no_request_is_lost(live, card, caplog):
    sizes = {"a": 200, "b": 280, "large": 700}
    services = {name: card.service(n, idle_timeout="1h") for name, n in sizes.items()}
    edge = await metered(live, card, services)
    await measured(edge, "large", "a", "b")
    await edge.get("a")
    await until(lambda: placed(edge) == {"a", "b"})
    card.hog(500)
    await until(lambda: len(placed(edge)) == 1)
    assert "memory is short" in caplog.text
    waiter = edge.send("large")
    await until(lambda: "other programs use 500MB" in memory(edge, "large").shortage)
    for name in "abab":
        await edge.get(name)
    assert not waiter.done() and not card.count("lacked")
    card.free()
    assert (await waiter).status == 200
    assert megabytes(edge, "a", "peak") == 200


async def test_what_can_never_fit_is_said_plainly_and_evicts_nothing_more(live, card):
    services = {"a": card.service(200), "huge": card.service(1500)}
    edge = await metered(live, card, services | {"vast": card.service(1, size="2GB")})
    await measured(edge, "a")
    assert (await edge.send("huge")).status == 503
    pid, lacked = (await edge.get("a"))["pid"], card.count("lacked")
    for name in ("huge", "vast"):
        error = json.loads((await edge.send(name)).body)["error"]
        assert error["code"] == "too_large"
        assert "does not fit: it needs at least" in error["message"]
        assert "of 1000MB" in error["message"]
    assert alive(pid) and card.count("lacked") == lacked == 2


async def test_a_start_that_outgrows_a_declared_capacity_is_made_once(live, tmp_path):
    (events := tmp_path / "events").touch()
    never_ready = f"open({str(events)!r}, 'a').write('x'); kept = b'x' * 200_000_000; "
    words = [sys.executable, "-c", never_ready + "import signal; signal.pause()"]
    services = {"a": {"command": backend()}, "large": {"command": words}}
    edge = await live.edge(services, capacity="150MB", meter="ram")
    assert (await edge.send("large")).status == 503
    pid = (await edge.get("a"))["pid"]
    error = json.loads((await edge.send("large")).body)["error"]
    assert error["code"] == "too_large" and "its last start ran out of room" in error["message"]
    assert alive(pid) and events.read_text() == "x"


async def test_an_idle_service_goes_when_another_grows(live, card):
    edge = await metered(live, card, {n: card.service(300, idle_timeout="1h") for n in "ab"})
    await measured(edge, "a", "b")
    pid = (await edge.get("b", "?megabytes=690"))["pid"]
    await until(lambda: placed(edge) == {"b"})
    assert alive(pid)
    await edge.get("a")
    assert not alive(pid) and megabytes(edge, "b", "peak") == 690


@pytest.mark.parametrize("mood", ["hang", "lots"])
async def test_a_meter_that_hangs_or_talks_nonsense_loses_no_request(
    live, card, mood, monkeypatch, caplog
):
    monkeypatch.setattr(command, "COMMAND_SECONDS", 1.0)
    monkeypatch.setattr(gauge, "HANG_SECONDS", 1.2)
    card.mood(mood)
    edge = await metered(live, card, {"a": card.service(600), "b": card.service(700)})
    assert "one service at a time" in caplog.text
    for name in "aba":
        await edge.get(name)
    card.mood("")
    await until(lambda: edge.metric("slotwise_meter_up"))
    await measured(edge, "b")
    card.mood(mood)
    await until(lambda: edge.agent.runtime.memory.gauges[""].last_error)
    answers = await asyncio.gather(*(edge.send(name) for name in "abab"))
    assert [answer.status for answer in answers] == [200] * 4


async def test_each_of_two_cards_has_its_own_meter_and_a_pin_keeps_its_room(
    live, tmp_path, monkeypatch
):
    cards = [Card(tmp_path / "0", 500), Card(tmp_path / "1")]
    stand_in.install_nvml(monkeypatch, [each.folder for each in cards])

    def service(size, **keys):
        flags = ("--card", f"{tmp_path}/${{DEVICE}}", "--megabytes", size)
        return {"command": backend(*flags), **keys}

    edge = await live.edge(
        {"pin": service(300, pinned=True, devices=["0"]), "a": service(750), "b": service(100)},
        capacity={"0": "auto", "1": "800MB"},
        meter={"0": "nvidia:0", "1": "nvidia:1"},
    )
    await measured(edge, "pin", "b", "a", "b")
    homes = edge.agent.runtime.scheduler.ledger.placed
    where = {each.spec.name: alloc[0][0] for each, alloc in homes.items()}
    assert where == {"pin": "0", "a": "1", "b": "0"}


async def test_ram_is_measured_between_two_readings_and_in_a_container(live, httpd):
    services = {"a": {"command": backend()}, "boxed": {"container": httpd, "ready": "/"}}
    edge = await live.edge(services, capacity="2GB", meter="ram", name=f"ram-{os.getpid()}")
    await measured(edge, "a")
    assert (await edge.send("boxed")).status == 200
    pid, idle = (await edge.get("a"))["pid"], megabytes(edge, "a", "peak")
    await edge.get("a", "?megabytes=200")
    await edge.get("a", "?megabytes=0")
    await until(lambda: megabytes(edge, "a", "peak") >= idle + 195)
    await until(lambda: idle + 195 < megabytes(edge, "a", "size") < 1.15 * (idle + 200))
    tenants = edge.agent.runtime.memory.gauges[""].drivers
    inside = next(d.processes() for t, d in tenants.items() if t.replica.spec.name == "boxed")
    for each in (pid, *inside[:2]):
        assert Path(f"/proc/{each}/oom_score_adj").read_text() == "1000\n"
    assert len(inside) >= 2 and 0 < megabytes(edge, "boxed", "peak") < 20


def test_sizes_outlast_a_restart_until_the_command_changes_and_simulate_uses_them(programs):
    def sizes(agent):
        listed = run_json("status", "--agent", agent.admin)["edges"][0]["services"]
        return {each["name"]: (each["peak_bytes"], each["is_unmeasured"]) for each in listed}

    def agent_with(megabytes):
        services = {"a": {"command": backend("--megabytes", megabytes)}}
        services["b"] = {"command": backend("--megabytes", 100)}
        return programs.agent(services, capacity="200MB", meter="ram")

    agent = agent_with(120)
    agent.get("a"), agent.get("b")
    assert agent.stop() == 0
    assert json.loads(state_path("sizes", "edge").read_text())["format"] == 1
    flags = ("simulate", agent.file, "--rate=a=1", "--rate=b=1", "--start-time=1", "--policy=lru")
    blocks = run_json(*flags, "--seconds=60", "--capacity=200MB,300MB")["capacities"]
    starts = {block["capacity"]: block["policies"]["lru"]["starts"] for block in blocks}
    assert starts[200] > starts[300] == 2

    assert "a does not fit in 125MB" in run(*flags, "--capacity=125MB").stderr
    assert run_json(*flags[:2], *flags[3:], "--seconds=60", "--capacity=125MB")["capacities"]

    known = sizes(agent := agent_with(50))
    assert known["a"] == (None, True) and 100e6 < known["b"][0] < 140e6 and not known["b"][1]


def test_warm_measures_again_what_was_once_too_large(programs, tmp_path):
    (appetite := tmp_path / "appetite").write_text("150")
    words = shlex.join(map(str, backend("--megabytes")))
    services = {"a": {"command": ["sh", "-c", f"exec {words} $(cat {appetite})"]}}
    agent = programs.agent(services, capacity="300MB", meter="ram")
    agent.get("a")
    assert agent.stop() == 0
    appetite.write_text("10")
    agent = programs.agent(services, capacity="100MB", meter="ram")
    assert "needs at least" in run("status", "--agent", agent.admin).stdout
    assert run("warm", "a", "--agent", agent.admin).returncode == 0
    assert agent.get("a")["pid"]


@pytest.mark.parametrize("stored", ['{"format": 2}', '{"format": 1, "sizes": 3}', "\0"])
async def test_sizes_that_cannot_be_read_are_left_as_they_are(live, stored, caplog):
    path = state_path("sizes", "edge")
    path.parent.mkdir(parents=True)
    path.write_text(stored)
    edge = await live.edge({"a": {"command": backend()}}, capacity="1GB", meter="ram", name="edge")
    await measured(edge, "a")
    await edge.agent.runtime.memory.close()
    assert "sizes are learned anew" in caplog.text and path.read_text() == stored


def test_with_no_meter_ram_is_shown_and_a_lack_of_it_is_named(programs):
    controller = programs.controller()
    services = {"a": {"command": backend("--megabytes", 100)}}
    greedy = "import sys; sys.tracebacklimit = 0; bytearray(2**62)"
    services["b"] = {"command": [sys.executable, "-c", greedy]}
    agent = programs.agent(services, capacity=2, controllers=[controller.address])
    agent.get("a")
    wait_until(
        lambda: agent.metric("slotwise_memory_peak_bytes", service="a") > 100e6,
        ignoring=[AssertionError],  # there is no sample until the first reading
    )

    def with_peak():
        shown = run("status", "--controller", controller.address).stdout.partition("ram:")[2]
        return "peak" in shown and shown

    shown = wait_until(with_peak)
    assert "all programs use" in shown and "size" not in shown
    refused = run("warm", "b", "--agent", agent.admin).stderr
    assert "lacked memory" in refused and "with a `meter`" in refused


async def test_both_pages_show_use_peak_and_size(live, browser, tmp_path):
    card, controller = Card(tmp_path / "card"), await live.controller()
    services = {"a": card.service(300), "vast": card.service(1, size="2GB")}
    edge = await metered(live, card, services, controller=controller.address, name="box")
    await measured(edge, "a")
    page = await browser.new_page()
    await page.goto(f"http://{edge.agent.admin}/")
    for text in ("uses 300 MB · peak 300 MB · size 3", "300 MB of 1000 MB", "Short of memory"):
        await expect(page.locator("main")).to_contain_text(text)
    await page.goto(f"http://{controller.admin}/#box")
    for text in ("running300 MB300 MB3", "300 MB of 1000 MB", "short of memory", "of 938 MB"):
        await expect(page.locator("main")).to_contain_text(text)
