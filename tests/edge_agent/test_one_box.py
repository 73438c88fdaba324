"""Devices, sleep and outside services, with real processes."""

import asyncio
import json
import os
import random
import signal
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.ports import free_port
from edge_agent.services import strays
from slotwise.v1 import placement_pb2 as pb
from slotwise.v1 import types_pb2
from tests.edge_agent.test_processes import OTHER, SERVER
from tests.harness.programs import (
    ROOT,
    accepts,
    alive,
    backend,
    need,
    run_json,
    until,
    wait_until,
    write_edge,
)

LOCKING = ROOT / "tests/harness/locking.py"
GPUS = {"gpu0": 2, "gpu1": 2}


@pytest.fixture
def model(tmp_path):
    """A service of this size, which fails to start or wake unless its devices have the room."""
    for name in ("gpu0.0", "gpu0.1", "gpu1.0", "gpu1.1"):
        (tmp_path / name).touch()

    def service(size, sleeps=False, **keys):
        units = max(size.values()) if isinstance(size, dict) else size
        command = [sys.executable, "-S", LOCKING, "${PORT}", tmp_path, "${DEVICE}", str(units)]
        if sleeps:
            post = [need("curl"), "-fsX", "POST", "--noproxy", "*"]
            keys = {"evict": "sleep", "sleep_command": [*post, "127.0.0.1:${PORT}/sleep"]} | keys
            keys.setdefault("wake_command", [*post, "127.0.0.1:${PORT}/wake_up"])
        return {"command": command, "size": size, **keys}

    return service


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_two_thousand_mixed_requests_over_two_devices(programs, model):
    services = {"a": model(1), "b": model(1, True), "c": model(2, True), "d": model(2)}
    services |= {
        "e": model(1, devices="gpu1"),
        "f": model(GPUS, True),
        "g": model({"gpu0": 1, "gpu1": 1}),
    }
    agent, rng = programs.agent(services, capacity=GPUS), random.Random(0)
    asked = rng.choices(list(services), [6, 6, 4, 3, 2, 1, 1], k=2000)
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(agent.get, asked))
    pids, devices = defaultdict(set), defaultdict(set)
    for name, answer in zip(asked, answers, strict=True):
        pids[name].add(answer["pid"])
        devices[name].add(",".join(answer["devices"]))
    print(
        {name: agent.metric(f"slotwise_{name}_total") for name in ("starts", "wakes", "failures")}
    )
    assert (
        agent.metric("slotwise_failures_total") == 0 and agent.metric("slotwise_wakes_total") > 50
    )
    assert (
        [len(pids[name]) for name in "bcf"] == [len(devices[name]) for name in "bcf"] == [1, 1, 1]
    )
    assert (devices["a"], devices["e"], devices["f"]) == ({*GPUS}, {"gpu1"}, {"gpu0,gpu1"})
    agent.get("f")
    agent.kill()
    wait_until(lambda: not any(alive(pid) for each in pids.values() for pid in each))


async def test_devices_and_sleep_show_in_every_answer(live, model):
    controller = await live.controller()
    services = {
        "a": model(2, True),
        "b": model(2, preload=True, devices="gpu0"),
        "large": model(GPUS),
    }
    edge = await live.edge(services, capacity=GPUS, sleep_capacity=3, controller=controller.address)
    await edge.reaches("b", "running")
    first = await edge.get("a")
    assert (await edge.get("large"))["devices"] == ["gpu0", "gpu1"]
    assert await edge.get("a") == first == {"pid": first["pid"], "devices": ["gpu1"]}
    await edge.get("large")
    assert await edge.metric("slotwise_asleep") == await edge.metric("slotwise_wakes_total") == 1
    assert await edge.metric("slotwise_device_taken", device="gpu1", service="large") == 2

    queries = await live.queries(controller)

    async def told():
        placement = (await queries.GetPlacement(pb.GetPlacementRequest(edge="edge"))).placement
        arrived = sum(service.arrivals for service in placement.services) == 4
        return arrived and placement.services[2].phase == types_pb2.PHASE_RUNNING and placement

    sleeper = (await until(told)).services[0]
    assert (sleeper.phase, sleeper.placed) == (types_pb2.PHASE_ASLEEP, False)
    (status,) = (await asyncio.to_thread(run_json, "status", "--controller", controller.address))[
        "edges"
    ]
    assert status["devices"] == [{"name": name, "capacity": 2, "used": 2} for name in GPUS]
    row = status["services"][0]
    assert (status["asleep"], status["sleep_capacity"], row["devices"]) == (2, 3, ["gpu1"])
    assert (row["starts"], row["wakes"]) == (1, 1) and row["wake_seconds"] > 0
    await until(lambda: edge.agent.runtime.scheduler.policy._tables.sleep.learned)


@pytest.mark.parametrize("broken", ["sleep_command", "wake_command"])
@pytest.mark.parametrize("command", ["false", "sleep 999"])
async def test_a_failed_sleep_or_wake_costs_a_start_and_no_request(live, broken, command):
    commands = {"sleep_command": "true", "wake_command": "true", broken: command}
    sleeper = {"command": backend(), "evict": "sleep", "start_timeout": 3, **commands}
    edge = await live.edge({"a": sleeper, **OTHER})
    first = await edge.get("a")
    await edge.get("b")
    assert (await edge.get("a"))["pid"] != first["pid"]
    assert await edge.metric("slotwise_failures_total") == 1


async def test_a_sleeper_that_dies_is_noticed_and_one_too_many_is_stopped(live, caplog):
    sleeper = {
        "command": backend(),
        "evict": "sleep",
        "sleep_command": "true",
        "wake_command": "true",
    }
    edge = await live.edge(dict.fromkeys("abc", sleeper), sleep_capacity=2)
    pids = {name: (await edge.get(name))["pid"] for name in "abc"}
    os.kill(pids["a"], signal.SIGKILL)
    await edge.reaches("a", "stopped")
    assert "a failed: it was killed by signal 9" in caplog.text
    await edge.reload(dict.fromkeys("abc", sleeper), sleep_capacity=0)
    await until(lambda: not alive(pids["b"]))
    assert (await edge.get("c"))["pid"] == pids["c"]


async def test_a_reload_moves_only_what_may_no_longer_stay(live, model):
    services = {"a": model(1, devices="gpu0"), "b": model(1, devices="gpu0")}
    edge = await live.edge(services, capacity=GPUS)
    before = {name: await edge.get(name) for name in services}
    changed = {"a": model(1), "b": model(1, devices="gpu1"), "c": model(1, preload=True)}
    await edge.reload(changed)
    await edge.reaches("c", "running")
    assert await edge.get("a") == before["a"] and (await edge.get("b"))["devices"] == ["gpu1"]


async def test_an_env_entry_called_device_is_left_alone(live):
    own = {"command": f"{SERVER} --label ${{DEVICE}}", "env": {"DEVICE": "own", "AT": "${DEVICE}"}}
    given = {"command": backend(), "env": {"AT": "${DEVICE}"}}
    edge = await live.edge({"own": own, "given": given}, capacity={"7": 2})
    seen = [(await edge.get(name, "?env=1"))["env"] for name in ("own", "given")]
    assert [(env["DEVICE"], env["AT"]) for env in seen] == [("own", "${DEVICE}"), ("7", "7")]


@pytest.fixture
def outside(tmp_path):
    """It goes on in a session of its own, as under systemd or Compose."""
    port = free_port()
    yield (
        port,
        {
            "address": f"http://127.0.0.1:{port}",
            "start_command": f"setsid {SERVER} >/dev/null 2>&1 & echo $! > pid",
            "stop_command": "kill $(cat pid)",
        },
    )
    if accepts(port):
        os.kill(int((tmp_path / "pid").read_text()), signal.SIGKILL)


@pytest.mark.slow
def test_an_outside_service_is_stopped_for_others_at_exit_and_after_a_kill(programs, outside):
    port, service = outside
    services = {"a": service, **OTHER}
    agent = programs.agent(services)
    for name, running in (("a", True), ("b", False), ("a", True)):
        agent.get(name)
        assert accepts(port) == running
    agent.kill()
    assert accepts(port)
    agent = programs.agent(services)
    assert not accepts(port) and "which an earlier agent left running" in agent.log
    agent.get("a")
    assert (agent.stop(), accepts(port)) == (0, False)
    assert "earlier agent" not in programs.agent(services).log


@pytest.mark.slow
def test_a_leftover_is_known_by_its_address_and_never_forgotten(programs, outside):
    port, service = outside
    agent = programs.agent({"a": service})
    agent.get("a")
    agent.kill()
    refused = programs.start("agent", write_edge(programs.folder / "other.yaml", OTHER))
    assert refused.process.wait(30) == 1 and "left a running" in refused.log and accepts(port)
    programs.agent({"renamed": service})
    assert not accepts(port)


async def test_an_outside_service_keeps_its_slot_until_its_port_closes(live, outside, tmp_path):
    port, service = outside
    tried = tmp_path / "tried"
    lies_once = f"if test -e {tried}; then {service['stop_command']}; else touch {tried}; fi"
    edge = await live.edge(
        {"a": service | {"stop_command": lies_once, "stop_timeout": 0.2}, **OTHER}
    )
    await edge.get("a")
    await edge.get("b")
    assert tried.exists() and not accepts(port)


async def test_an_outside_service_that_is_up_is_adopted_and_may_die_asleep(live, outside):
    port, service = outside
    sleeps = {"evict": "sleep", "sleep_command": "true", "wake_command": "true"}
    edge = await live.edge({"a": service | sleeps, **OTHER})
    server = await asyncio.create_subprocess_exec(*backend()[:-1], str(port))
    try:
        await until(lambda: accepts(port))
        assert (await edge.get("a"))["pid"] == server.pid
        await edge.get("b")
    finally:
        server.kill()
        await server.wait()
    assert (await edge.get("a"))["pid"] != server.pid


async def test_an_outside_service_that_fails_to_start_says_why(live, outside):
    broken = outside[1] | {"start_command": "exit 4;", "stop_command": "false"}
    edge = await live.edge({"a": broken, **OTHER})
    assert b"its start_command exited with code 4" in (await edge.send("a")).body
    await edge.get("b")


async def test_an_address_alone_is_always_there_and_takes_no_capacity(live):
    port = free_port()
    edge = await live.edge({"hosted": {"address": f"http://127.0.0.1:{port}/base"}, **OTHER})
    pid = (await edge.get("b"))["pid"]
    assert json.loads((await edge.send("hosted")).body)["error"]["code"] == "crashed"
    server = await asyncio.create_subprocess_exec(*backend()[:-1], str(port))
    try:
        await until(lambda: accepts(port))
        assert (await edge.get("hosted", "x?y"))["path"] == "/base/x?y"
        assert (await edge.send("hosted", "../x")).status == 400
    finally:
        server.kill()
    assert (await edge.get("b"))["pid"] == pid


async def test_an_outside_service_that_is_started_by_hand_gets_room(live, outside, monkeypatch):
    monkeypatch.setattr(strays, "LOOK_SECONDS", 0.05)
    port, service = outside
    edge = await live.edge({"a": service, **OTHER})
    other = (await edge.get("b"))["pid"]
    server = await asyncio.create_subprocess_exec(*backend()[:-1], str(port))
    (live.folder / "pid").write_text(str(server.pid))
    await edge.reaches("a", "running")
    assert not alive(other) and (await edge.get("a"))["pid"] == server.pid
    await edge.get("b")
    await server.wait()
