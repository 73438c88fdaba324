"""Services that misbehave, as real processes."""

import asyncio
import os
import shlex
import signal
import socket
import sys
from itertools import pairwise, product

import aiohttp
import psutil
import pytest

from benchmarks.ports import free_port
from edge_agent.endpoints.channel import Channel
from edge_agent.services.drivers.wardens import Wardens
from slotwise.config.values import Address
from tests.harness.programs import BACKEND, PATIENCE, alive, backend, until, wait_until
from tests.harness.protocols import OTHERS, every_protocol, is_refusal

OTHER = {"b": {"command": backend()}}
SERVER = f"{shlex.quote(sys.executable)} -S {shlex.quote(BACKEND)} ${{PORT}}"
ESCAPING = f"(setsid {SERVER} &); exec sleep 999"


def events(path, kind):
    lines = path.read_text().splitlines() if path.exists() else []
    return [int(line.split()[1]) for line in lines if line.startswith(kind)]


async def test_a_stop_that_comes_with_the_start_needs_no_kill(tmp_path):
    wardens = Wardens("edge")
    warden = await wardens.take()
    for _ in range(10):
        warden.run(["sleep", "999"], ([], int(signal.SIGTERM), 999, True), tmp_path, {**os.environ})
        await asyncio.wait_for(warden.stop(), PATIENCE)
    wardens.give_back(warden)
    await wardens.close()


async def test_a_service_gets_its_port_env_and_cwd_but_not_our_secrets(live, tmp_path, monkeypatch):
    monkeypatch.setenv("SLOTWISE_AGENT_TOKEN", "hush")
    (tmp_path / "home").mkdir()
    edge = await live.edge({"a": {"command": SERVER, "env": {"AT": ":${PORT}"}, "cwd": "home"}})
    seen = await edge.get("a", "?env=1")
    assert seen["env"]["AT"] == f":{seen['port']}" == f":{seen['env']['PORT']}"
    assert seen["cwd"] == str(tmp_path / "home")
    assert "hush" not in str(seen)


@pytest.mark.parametrize(
    ("script", "evict", "protocol"),
    [
        *product([f"{SERVER} & wait", ESCAPING], ["stop", "pause"], ["http"]),
        *product([ESCAPING], ["stop"], OTHERS),
    ],
)
async def test_no_descendant_outlives_its_service(live, script, evict):
    edge = await live.edge({"a": {"command": ["sh", "-c", script], "evict": evict}, **OTHER})
    seen = await edge.get("a")
    await edge.get("b")
    if evict == "pause":
        await edge.reload(OTHER)
        await until(lambda: edge.replica("a") not in edge.agent.runtime.running)
    assert not alive(seen["pid"])
    socket.create_server(("127.0.0.1", seen["port"])).close()


@pytest.mark.parametrize(
    ("command", "logged"),
    [
        (
            f"{SERVER} --delay 5 --events events & sleep 0.3",
            "code 0 (a server must stay in the foreground)",
        ),
        (
            "echo out of memory >&2; exit 3",
            "exited with code 3; its last output was: out of memory",
        ),
        (["no-such-program"], "cannot run 'no-such-program': No such file or directory"),
    ],
)
@every_protocol
async def test_a_command_that_fails_fails_its_waiters(live, caplog, tmp_path, command, logged):
    edge = await live.edge({"a": {"command": command}, **OTHER})
    for answer in await asyncio.gather(edge.send("a"), edge.send("a")):
        assert await is_refusal(answer, 502, "start_failed")
    assert logged in caplog.text
    await edge.get("b")
    assert not any(map(alive, events(tmp_path / "events", "started")))


@every_protocol
async def test_restarts_back_off_and_a_later_request_succeeds(live, caplog, tmp_path):
    edge = await live.edge({"a": {"command": f"test -e mended && exec {SERVER}"}})
    for _ in range(3):
        assert await is_refusal(await edge.send("a"), 502, "start_failed")
    (tmp_path / "mended").touch()
    await edge.get("a")
    starts = [r.created for r in caplog.records if r.getMessage().startswith("start a")]
    gaps = [later - earlier for earlier, later in pairwise(starts)]
    assert all(gap >= least for gap, least in zip(gaps, (0.25, 0.5, 1.0), strict=True))
    assert await edge.metric("slotwise_failures_total") == 3


@every_protocol
async def test_a_service_that_ignores_sigterm_is_killed_before_its_successor_starts(
    live, caplog, tmp_path
):
    stubborn = {"command": backend("--ignore-term"), "stop_timeout": "500ms"}
    heir = {"command": f"kill -0 $(cat pid) && exit 1; exec {SERVER}"}
    edge = await live.edge({"a": stubborn, "b": heir})
    (tmp_path / "pid").write_text(str((await edge.get("a"))["pid"]))
    await edge.get("b")
    assert "a did not stop within stop_timeout" in caplog.text


async def test_a_stop_signal_is_sent_in_place_of_sigterm(live, caplog, tmp_path):
    script = f"trap 'touch interrupted' INT; {SERVER} --ignore-term"
    edge = await live.edge({"a": {"command": script, "stop_signal": "INT"}, **OTHER})
    await edge.get("a")
    await edge.get("b")
    assert (tmp_path / "interrupted").exists() and "did not stop" not in caplog.text


async def test_a_stop_command_stops_the_service(live, tmp_path):
    stop = "echo ${PORT} > stopped; kill -9 ${PID}"
    edge = await live.edge(
        {"a": {"command": backend("--ignore-term"), "stop_command": stop}, **OTHER}
    )
    seen = await edge.get("a")
    await edge.get("b")
    assert int((tmp_path / "stopped").read_text()) == seen["port"]
    assert not alive(seen["pid"])


@every_protocol
async def test_a_service_that_is_never_ready_frees_its_slot(live, caplog, protocol):
    probe, why = {
        "http": ({"ready": "/ready"}, "GET /ready answered 503"),
        "grpc": ({}, "its gRPC health check answered NOT_SERVING"),
    }.get(protocol, ({"ready_command": "false"}, "its ready_command exited with code 1"))
    never = {"command": backend("--unready"), "start_timeout": 3 if protocol == "grpc" else 2}
    edge = await live.edge({"a": never | probe, **OTHER})
    assert await is_refusal(await edge.send("a"), 504, "start_timeout")
    assert f"a was not ready in time: {why}" in caplog.text
    await edge.get("b")


@every_protocol
async def test_a_stranger_on_the_port_is_not_taken_for_the_service(live, caplog):
    port = free_port()
    edge = await live.edge({"a": {"command": "sleep 999", "port": port, "start_timeout": 1.5}})
    waiting = edge.send("a")
    await until(lambda: any(each.port == port for each in edge.agent.runtime.running.values()))
    with socket.create_server(("127.0.0.1", port)):
        assert await is_refusal(await waiting, 504, "start_timeout")
        assert "answers, but not from a process that the command started" in caplog.text
        assert await is_refusal(await edge.send("a"), 502, "start_failed")
        assert f"port {port} is already in use by another program" in caplog.text


def test_two_agents_never_give_one_port_to_services_that_are_still_loading(programs):
    services = {"a": {"command": "sleep 999", "port": free_port(), "preload": True}}
    first = psutil.Process(programs.agent(services).pid)
    wait_until(lambda: "sleep" in [child.name() for child in first.children(recursive=True)])
    second = programs.agent(services, name="second", embedded={"store": "second.db"})
    wait_until(lambda: "is already in use by another program" in second.log)


@every_protocol
async def test_a_crash_fails_only_the_request_in_service(live, tmp_path):
    edge = await live.edge({"a": {"command": backend(), "max_concurrency": 1}})
    doomed = edge.send("a", f"crash?gate={tmp_path}/go")
    await edge.holds("a", 1)
    queued = [edge.send("a") for _ in range(3)]
    await edge.holds("a", 4)
    (tmp_path / "go").touch()
    assert await is_refusal(await doomed, 502, "crashed")
    assert [answer.status for answer in await asyncio.gather(*queued)] == [200] * 3
    assert await edge.metric("slotwise_requests_total", outcome="failed") == 1
    assert await edge.metric("slotwise_starts_total") == 2


@pytest.mark.parametrize("protocol", ["grpc"])
async def test_a_call_ends_if_its_channel_is_closed_before_its_failure_is_heard(live, tmp_path):
    events = tmp_path / "events"
    edge = await live.edge({"a": {"command": backend("--events", events)}})
    call = edge.send("a", f"?gate={tmp_path}/never")
    await until(lambda: events.exists() and "request" in events.read_text())
    await edge.agent.runtime.running[edge.replica("a")].endpoint.close()
    assert await is_refusal(await asyncio.wait_for(call, 15), 502, "crashed")


async def test_a_health_check_ends_if_its_channel_is_closed():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        channel = Channel(Address(*silent.getsockname()), is_secure=False)
        checking = asyncio.create_task(channel.check("", {}, 60))
        with (await asyncio.to_thread(silent.accept))[0]:
            await channel.close()
            assert "UNAVAILABLE" in await checking


async def test_half_an_answer_is_not_passed_off_as_whole(live):
    edge = await live.edge({"a": {"command": backend()}})
    with pytest.raises(aiohttp.ClientPayloadError):
        await edge.send("a", "events?die=1")
    assert await edge.metric("slotwise_requests_total", outcome="failed") == 1


@every_protocol
async def test_a_flood_of_output_stalls_nothing_and_is_not_kept(live, caplog):
    edge = await live.edge({"a": {"command": backend("--flood")}})
    flooder = psutil.Process((await edge.get("a"))["pid"])
    before = psutil.Process().memory_info().rss
    await until(lambda: flooder.io_counters().write_chars > 100e6)
    await edge.get("a")
    assert psutil.Process().memory_info().rss - before < 30e6
    assert "[a] a line that says nothing at all" in caplog.text
    assert len(caplog.records) < 10_000


@every_protocol
async def test_a_paused_process_is_frozen_and_its_request_goes_on_afterwards(live, tmp_path):
    edge = await live.edge(
        {"a": {}, "b": {"weight": 100}}, defaults={"command": backend(), "evict": "pause"}
    )
    frozen = psutil.Process((await edge.get("a"))["pid"])
    slow = edge.send("a", f"?gate={tmp_path}/a")
    await edge.holds("a", 1)
    urgent = edge.send("b", f"?gate={tmp_path}/b")
    await until(lambda: frozen.status() == psutil.STATUS_STOPPED)
    for name in "ab":
        (tmp_path / name).touch()
    assert (await urgent).status == 200
    assert (await (await slow).json())["pid"] == frozen.pid


@every_protocol
async def test_swapping_leaks_no_descriptor_task_or_process(live, protocol):
    edge = await live.edge({"a": {"command": backend()}, "c": {"command": "false"}, **OTHER})

    async def held_after(names):
        for name in names:
            await edge.send(
                name, **{"headers": {"Connection": "close"}} if protocol == "http" else {}
            )
        return (
            len(os.listdir("/proc/self/fd")),
            len(asyncio.all_tasks()),
            len(psutil.Process().children(True)),
        )

    before = await held_after("ab")
    await held_after("abcab" * 2)

    async def back_to_before():
        return all(now <= then for now, then in zip(await held_after(""), before, strict=True))

    await until(back_to_before)
