"""The agent as a process: signals, and a controller that comes and goes."""

import asyncio
import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.ports import free_port
from slotwise import Client, SlotwiseError
from slotwise.config.values import Address
from slotwise.daemon.tasks import background
from slotwise_cli import watching
from tests.harness.programs import alive, backend, need, run, until, wait_until, write_edge
from tests.harness.protocols import OTHERS, ask, speaking

EMULATED = {name: {"emulate": {"delivery_time": 0.02}, "evict": "pause"} for name in "abc"}
RATES = ("--rate=a=20", "--rate=b=10", "--rate=c=5")


def arrivals(address):
    with Client(address) as client:
        return {s.name: s.arrivals for s in client.get_placement("edge").placement.services}


def test_no_service_outlives_a_killed_agent(programs, tmp_path):
    stubborn = {"command": backend("--ignore-term"), "evict": "pause", "stop_timeout": 0.5}
    agent = programs.agent({"a": stubborn, "b": stubborn | {"stop_command": "touch stopped"}})
    pids = [agent.get(name)["pid"] for name in "ab"]
    assert all(map(alive, pids))
    agent.kill()
    wait_until(lambda: not any(map(alive, pids)) and (tmp_path / "stopped").exists())


def test_sighup_reloads_and_sigterm_drains_reports_and_exits_0(programs, tmp_path):
    controller, real = programs.controller(), {"command": backend()}
    keys = {"controllers": [controller.address], "capacity": 2}
    agent = programs.agent({"a": real}, **keys)
    pid = agent.get("a")["pid"]

    agent.file.write_text("capacity: none")
    agent.signal(signal.SIGHUP)
    assert "capacity" in agent.event("not_reloaded")["message"]
    write_edge(agent.file, {"b": real, "a": real}, **keys)
    agent.signal(signal.SIGHUP)
    agent.event("reloaded")
    assert agent.get("b")["pid"] != pid == agent.get("a")["pid"]

    with ThreadPoolExecutor() as pool:
        under_way = pool.submit(agent.get, "a", f"?gate={tmp_path}/go")
        wait_until(lambda: agent.metric("slotwise_in_service") == 1)
        agent.signal(signal.SIGTERM)
        agent.event("draining")
        (tmp_path / "go").touch()
        assert under_way.result()["pid"] == pid
    assert agent.process.wait(30) == 0 and not alive(pid)
    assert arrivals(controller.address) == {"a": 3, "b": 1}


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
async def test_a_signal_ends_every_protocol_as_it_does_http(programs, tmp_path, how):
    at = {each: Address("127.0.0.1", free_port()) for each in OTHERS}
    services = {each: speaking(each, {"command": backend()}, at[each].port) for each in OTHERS}
    agent = programs.agent(services, capacity=3)
    answers = await asyncio.gather(*(ask(each, at[each]) for each in OTHERS))
    pids = [json.loads(answer.body)["pid"] for answer in answers]
    await until(lambda: agent.metric("slotwise_in_service") == 0)
    under_way = asyncio.gather(*(ask(each, at[each], f"?gate={tmp_path}/go") for each in OTHERS))
    await until(lambda: agent.metric("slotwise_in_service") == 3)
    agent.signal(how)
    if drains := how == signal.SIGTERM:
        agent.event("draining")
        (tmp_path / "go").touch()
    assert [answer.status for answer in await under_way] == [200 * drains] * 3
    assert agent.process.wait(30) == (0 if drains else -how)
    await until(lambda: not any(map(alive, pids)))


def test_reload_says_whether_it_worked_and_watch_follows_the_file(programs, tmp_path):
    def edge(path, names, **keys):
        return write_edge(path, dict.fromkeys(names, EMULATED["a"]), **keys)

    (link := tmp_path / "edge.yaml").symlink_to(edge(tmp_path / "first.yaml", "a"))
    agent = programs.start("agent", link, "--watch", "--log-format=json").ready("agent")
    edge(link, "ab", url="http://box", defaults={"queue_timeout": 1})
    assert agent.event("reloaded") and agent.get("b")
    told = run("reload", "--agent", agent.admin).stdout
    assert "services: 2" in told and "a change to url takes effect only at a restart" in told
    assert "warning: " in told.split("\n")[1] and "queue_timeout" in told
    link.write_text("capacity: none")
    done = run("reload", "--agent", agent.admin)
    assert done.returncode == 2 and "nothing changes: " in done.stderr and agent.get("b")


async def test_a_watch_outlasts_renames_swapped_links_and_slow_writers(tmp_path, monkeypatch):
    monkeypatch.setattr(watching, "_LOOK_SECONDS", 0.001)
    looks, version, read = [], watching._version, []
    monkeypatch.setattr(watching, "_version", lambda path: looks.append(0) or version(path))

    async def has_read(*texts):
        looks.clear()
        await until(lambda: len(looks) > 5)
        assert read == list(texts)
        read.clear()

    for name in ("old", "new"):  # as Kubernetes lays out a ConfigMap
        (tmp_path / name).mkdir()
        (tmp_path / name / "edge.yaml").write_text(name)
    (tmp_path / "data").symlink_to("old")
    (file := tmp_path / "edge.yaml").symlink_to("data/edge.yaml")
    async with background(watching.FileWatch(file).run(lambda: read.append(file.read_text()))):
        await has_read()
        (tmp_path / "next").symlink_to("new")
        (tmp_path / "next").replace(tmp_path / "data")
        await has_read("new")
        file.rename(tmp_path / "edge.yaml~")
        await has_read()
        with file.open("w") as writer:
            print("half", end="", file=writer, flush=True)
            await has_read()
            writer.write(" and the rest")
        await has_read("half and the rest")


def test_a_second_signal_cuts_the_drain_short(programs):
    agent = programs.agent(EMULATED)
    with ThreadPoolExecutor() as pool:
        endless = pool.submit(agent.get, "a", "?seconds=1000")
        wait_until(lambda: agent.metric("slotwise_in_service") == 1)
        agent.signal(signal.SIGINT)
        agent.event("draining")
        assert agent.stop() == 0
        assert endless.exception()


@pytest.mark.slow
def test_no_request_fails_whatever_happens_to_the_controller(programs):
    port = free_port()
    agent = programs.agent(EMULATED, controllers=[f"127.0.0.1:{port}"])
    load = programs.load(agent, *RATES, "--seconds", 100)

    def goes_on(connected):
        wait_until(lambda: agent.metric("slotwise_controller_connected") == connected)
        served = agent.metric("slotwise_requests_total")
        wait_until(lambda: agent.metric("slotwise_requests_total") > served + 30)
        return agent.metric("slotwise_table_epoch"), agent.metric("slotwise_table_version")

    versions = [goes_on(False)]
    controller = programs.controller(port=port)
    versions.append(goes_on(True))
    controller.signal(signal.SIGSTOP)
    versions.append(goes_on(False))
    assert agent.metric("slotwise_table_stale_seconds") > 0
    controller.signal(signal.SIGCONT)
    versions.append(goes_on(True))
    controller.kill()
    versions.append(goes_on(False))
    controller = programs.controller(port=port)
    versions.append(goes_on(True))

    load.signal(signal.SIGINT)
    report = load.report()
    assert report["failed"] == 0 and versions == sorted(versions)
    sent = {name: row["sent"] for name, row in report["services"].items()}
    wait_until(lambda: arrivals(controller.address) == sent)


@pytest.mark.slow
def test_a_jump_of_the_wall_clock_changes_nothing(programs, tmp_path):
    library = subprocess.check_output(
        [need("faketime"), "-m", "-f", "+0", "printenv", "LD_PRELOAD"], text=True
    )
    (clock := tmp_path / "clock").write_text("+0")
    faked = {"LD_PRELOAD": library.strip(), "FAKETIME_TIMESTAMP_FILE": str(clock)}
    faked |= {"FAKETIME_NO_CACHE": "1", "FAKETIME_DONT_FAKE_MONOTONIC": "1"}
    agent = programs.agent(EMULATED, options={"env": os.environ | faked})
    address = f"127.0.0.1:{agent.event('controller_ready')['listen']}"
    for jump in ("+0", "+400d", "-400d"):
        (tmp_path / "next").write_text(jump)
        (tmp_path / "next").replace(clock)
        for _ in range(30):  # one at a time, so that no burst can come
            agent.get("a", "?seconds=0.025")
    wait_until(lambda: sum(arrivals(address).values()) == 90, ignoring=[SlotwiseError])
    with Client(address) as client:
        estimates = client.get_estimates("edge")
    assert 1 < estimates.services[0].arrival_rate.value < 60 and estimates.age_seconds < 60
    assert agent.stop() == 0
    assert agent.event("draining")["time"][:4] < agent.event("agent_ready")["time"][:4]


@pytest.mark.parametrize("key", ["listen", "admin"])
@pytest.mark.slow
def test_a_taken_port_is_a_one_line_error(programs, key):
    first = programs.controller()
    taken = first.address if key == "listen" else first.admin.removeprefix("http://")
    file = write_edge(
        programs.folder / "second.yaml", EMULATED, controllers=[first.address], **{key: taken}
    )
    flags = {"listen": "127.0.0.1:0", "admin": "127.0.0.1:0", "store": "other.db", key: taken}
    seconds = [
        programs.start("agent", file),
        programs.start("controller", *(f"--{k}={v}" for k, v in flags.items())),
    ]
    for second in seconds:
        assert second.process.wait(30) == 1
        assert second.log == f"error: cannot listen on {taken}: Address already in use\n"
