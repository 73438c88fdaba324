"""What an agent keeps over a restart, and what keeps two agents of one name apart."""

import json
import os
import resource
from contextlib import contextmanager

import pytest

from benchmarks.ports import free_port
from controller.stores.sqlite import SqliteStore
from edge_agent.services.state_file import file_name, state_path
from slotwise import Client
from tests.edge_agent.test_by_hand import admin
from tests.edge_agent.test_one_box import outside  # noqa: F401 - a fixture
from tests.harness.live import Live
from tests.harness.programs import accepts, wait_until, write_edge

EMULATED = {"emulate": {"delivery_time": 0}}
KINDS = ("sizes", "models", "descriptions", "cordoned", "unloaded")


def store(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


@contextmanager
def full_disk():
    """Files can be made, but nothing can be written to them."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_second_agent_of_one_name_is_refused_before_it_stops_anything(programs, outside):  # noqa: F811
    port, service = outside
    keys = {"controllers": f"127.0.0.1:{free_port()}"}
    first = programs.agent({"a": service}, **keys)
    first.get("a")
    second = programs.start("agent", first.file, "--log-format=json")
    wait_until(lambda: second.process.poll() is not None or second.events("agent_ready"))
    assert accepts(port) and second.process.poll() == 1
    assert "an agent called 'edge' is already running" in second.log


@pytest.mark.slow
def test_a_name_is_locked_even_if_the_state_folder_cannot_be_made(programs, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "file"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    first = programs.agent({"a": EMULATED}, controllers=f"127.0.0.1:{free_port()}")
    second = programs.start("agent", first.file)
    assert second.process.wait(30) == 1 and "is already running" in second.log


@pytest.mark.parametrize("order", ["/cordon", "/services/a/unload?for=1h"])
async def test_an_order_that_a_full_disk_refused_never_takes_hold(live, order):
    keys = {"peers": f"http://127.0.0.1:{free_port()}", "connect": False}
    first = await live.edge({"a": EMULATED}, controller=f"127.0.0.1:{free_port()}", **keys)
    with full_disk():
        status, _ = await admin(first, order)
    assert status == 500
    second = await live.edge({"a": EMULATED}, **keys)
    for edge in (first, second):
        assert await edge.metric("slotwise_cordoned") == 0 and await edge.get("a")


@pytest.mark.parametrize(("text", "cordoned"), [('{"format": 1, "edge": "edge"}\n', 1), ("", 0)])
async def test_an_earlier_releases_cordon_holds_unless_it_was_refused(live, text, cordoned):
    store(state_path("cordoned", "edge"), text)
    edge = await live.edge({"a": EMULATED}, peers=f"http://127.0.0.1:{free_port()}")
    assert await edge.metric("slotwise_cordoned") == cordoned


async def test_an_unload_for_a_time_outlasts_a_restart_until_a_warm(tmp_path):
    services = {"a": EMULATED | {"pinned": True}, "b": EMULATED}
    async with Live(tmp_path) as live:
        await admin(await live.edge(services, capacity=2), "/services/a/unload?for=1h")
    async with Live(tmp_path) as live:
        edge = await live.edge(services, capacity=2)
        await edge.get("b")
        assert (await edge.send("a")).status == 503 and not edge.replica("a").placed
        assert (await admin(edge, "/services", "GET"))[1]["services"][0]["unloaded_for_seconds"] > 0
        await admin(edge, "/services/a/warm")
    async with Live(tmp_path) as live:
        await (await live.edge(services, capacity=2)).get("a")


async def test_a_clock_that_is_set_back_does_not_lengthen_an_unload(live):
    bars = {"a": {"until": 1e12, "seconds": 0.3}}
    store(
        state_path("unloaded", "edge"), json.dumps({"format": 1, "edge": "edge", "services": bars})
    )
    edge = await live.edge({"a": EMULATED | {"pinned": True}})
    await edge.reaches("a", "running")


async def test_state_files_of_endless_brackets_do_not_stop_the_boot(live, caplog):
    paths = [state_path(kind, "edge") for kind in KINDS]
    paths.append(state_path("started", "edge") / file_name("a"))
    for path in paths:
        store(path, "[" * 100_000)
    edge = await live.edge({"a": EMULATED | {"size": "1MB"}}, capacity="1GB", meter="ram")
    await edge.get("a")
    assert all(f"{path} is damaged" in caplog.text for path in paths)
    assert all(path.read_text() == "[" * 100_000 for path in paths)


def arrivals(agent):
    agent.event("connected")
    with Client(f"127.0.0.1:{agent.event('controller_ready')['listen']}") as client:
        return client.get_placement("edge").placement.services[0].arrivals


def one_run(programs, folder, file):
    """How many requests its controller knew of at the boot. It then serves one more."""
    programs.folder = folder
    folder.mkdir(exist_ok=True)
    agent = programs.start("agent", file, "--log-format=json").ready("agent")
    known = arrivals(agent)
    agent.get("a")
    assert agent.stop() == 0
    return known


@pytest.mark.parametrize("keys", [{}, pytest.param({"store": "own.db"}, marks=pytest.mark.slow)])
def test_what_was_learned_in_a_working_folder_is_taken_over_and_found_from_anywhere(
    programs, tmp_path, keys
):
    old = tmp_path / "work" / keys.get("store", "slotwise.db")
    file = write_edge(tmp_path / "edge.yaml", {"a": EMULATED}, embedded={"store": old})
    assert one_run(programs, old.parent, file) == 0
    before = old.read_bytes()
    write_edge(file, {"a": EMULATED}, embedded=keys)
    assert one_run(programs, old.parent, file) == 1
    assert one_run(programs, tmp_path / "elsewhere", file) == 2
    assert old.read_bytes() == before and (tmp_path / "own.db").exists() == bool(keys)


@pytest.mark.slow
def test_of_two_stores_that_a_relative_path_could_mean_the_newer_is_not_dropped(programs, tmp_path):
    (tmp_path / "etc").mkdir()
    file = write_edge(tmp_path / "etc/edge.yaml", {"a": EMULATED}, embedded={"store": "own.db"})
    for when, path in enumerate((tmp_path / "etc/own.db", tmp_path / "own.db")):
        SqliteStore(path).close()
        os.utime(path, (when, when))
    agent = programs.start("agent", file)
    assert agent.process.wait(30) == 1 and "give the whole path" in agent.log
