"""Starts that are slow, that overlap, or that somebody else made; and what people see of them."""

import asyncio
import json
import subprocess
import sys

import pytest

from benchmarks.ports import free_port
from edge_agent.services.drivers.output import Output, Place, Scrollback
from slotwise.config.edge import load_edge
from tests.edge_agent.test_by_hand import admin
from tests.harness.programs import accepts, backend, fetch, run, until, wait_until, write_edge

SERVE = " ".join(backend())


def python(script):
    return [sys.executable, "-S", "-u", "-c", script]


async def test_a_start_that_fails_beside_another_is_tried_again_alone(live, tmp_path):
    lock, go = tmp_path / "measuring", tmp_path / "go"
    load = f"mkdir {lock} || exit 1; until [ -e {go} ]; do sleep .01; done; rmdir {lock}"
    edge = await live.edge(
        {name: {"command": f"{load}; exec {SERVE}"} for name in "ab"}, capacity={"gpu": 2}
    )
    first = edge.send("a")
    await until(lock.exists)
    second = edge.send("b")
    await until(lambda: second.done() or b_was_stopped(edge))
    go.touch()
    assert [answer.status for answer in await asyncio.gather(first, second)] == [200, 200]


def b_was_stopped(edge):
    return edge.agent.runtime.journal.counts[edge.service("b"), "stop"]


async def test_a_start_may_go_on_for_as_long_as_its_progress_rises(live):
    rising = 'for n in $(seq 30); do printf "\\rpulling $n%%"; sleep .1; done'
    chatter = 'while :; do echo "12/24 load 5%"; sleep .05; done'
    services = {"pulls": {"command": f"{rising}; exec {SERVE}"}, "talks": {"command": chatter}}
    edge = await live.edge(services, capacity=2, defaults={"start_timeout": 2.5})
    answers = await asyncio.gather(edge.send("pulls"), edge.send("talks"))
    assert [answer.status for answer in answers] == [200, 504]


async def test_a_probe_can_send_a_key(live, monkeypatch):
    monkeypatch.setenv("KEY", "own")
    keyed = {"ready": "/keyed", "probe_headers": {"Authorization": "Bearer ${env.KEY}"}}
    await (await live.edge({"a": {"command": backend()} | keyed})).get("a")


def test_status_and_the_log_say_why_a_service_is_not_there(programs):
    port = free_port()
    agent = programs.agent(
        {"keyed": {"command": backend(), "ready": "/keyed", "preload": True}, "b": {"emulate": {}}},
        embedded={"listen": f"127.0.0.1:{port}"},
    )
    why = "not ready yet: GET /keyed answered 401; if it wants a key, give it `probe_headers`"
    wait_until(lambda: why in agent.log)
    fetch(f"{agent.admin}/services/b/unload?for=1h", b"")
    both = (why, "b is unloaded for 60 min more")
    for flags in (("--controller", f"127.0.0.1:{port}"), ("--agent", agent.admin)):
        wait_until(lambda f=flags: all(map(run("status", *f).stdout.__contains__, both)))
    assert "--controller" in run("status", "--controller", f"127.0.0.1:{free_port()}").stderr


async def test_output_shows_a_progress_bar_at_once_and_keeps_128_kib(live, tmp_path):
    script = f"""import os, time
print(*(f'line {{n:0100}}' for n in range(1500)), sep='\\n')
print('\\r'.join(f'{{n}}%' for n in range(51)), end='')
while not os.path.exists({str(tmp_path / "go")!r}): time.sleep(0.01)
print('\\r99%', end=''); time.sleep(60)"""
    edge = await live.edge({"a": {"command": python(script), "preload": True}})

    async def kept():
        text = (await admin(edge, "/services/a/logs", "GET"))[1]
        return text.endswith("01499\n50%") and text

    text = await until(kept, 10)
    assert 127 * 1024 < len(text) <= 128 * 1024 and text.startswith("line ")
    async with edge.http.get(f"http://{edge.agent.admin}/services/a/logs?follow=true") as stream:
        await stream.content.readexactly(len(text))
        (tmp_path / "go").touch()
        assert await stream.content.readexactly(4) == b"\r99%"


async def test_the_admin_port_answers_odd_requests_in_good_order(live):
    edge = await live.edge({"a": {"command": python("print('said')")}})
    await edge.send("a")
    reader, writer = await asyncio.open_connection(*edge.agent.admin)
    writer.write(b"HEAD /services/a/logs HTTP/1.1\r\nHost: localhost\r\n\r\n")
    writer.write(b"GET /services HTTP/1.1\r\nHost: localhost:x\r\nConnection: close\r\n\r\n")
    first, second, _ = (await reader.read()).split(b"\r\n\r\n", 2)
    writer.close()
    assert first.startswith(b"HTTP/1.1 200") and second.startswith(b"HTTP/1.1 403")


@pytest.mark.parametrize("moved", ["..data", "edge.yaml"])
async def test_a_file_behind_a_link_that_moves_keeps_its_services(live, tmp_path, moved):
    def publish(version):
        (folder := tmp_path / version).mkdir()
        write_edge(folder / "edge.yaml", {n: {"command": backend()} for n in "ab"}, capacity=2)
        (tmp_path / moved).unlink(missing_ok=True)
        (tmp_path / moved).symlink_to(version if moved == "..data" else f"{version}/edge.yaml")

    edge, file = await live.edge({"x": {"emulate": {}}}), tmp_path / "edge.yaml"
    file.unlink()
    file.symlink_to("..data/edge.yaml")
    publish("v1")
    await edge.agent.reload(load_edge(file))
    pid = (await edge.get("a"))["pid"]
    publish("v2")
    (tmp_path / "v1").rename(tmp_path / "gone")
    assert (await edge.get("b"))["cwd"] == str(tmp_path / "v2")
    await edge.agent.reload(load_edge(file))
    assert (await edge.get("a"))["pid"] == pid


@pytest.fixture
def already_up():
    """Gives the keys of an outside service whose server is running."""
    servers = []

    def start(**keys):
        port = free_port()
        servers.append(subprocess.Popen([w.replace("${PORT}", str(port)) for w in backend()]))
        wait_until(lambda: accepts(port))
        commands = {"start_command": "false", "stop_command": f"kill {servers[-1].pid}"}
        return {"address": f"http://127.0.0.1:{port}", **commands, **keys}

    yield start
    for each in servers:
        each.kill()
        each.wait()


def is_up(keys):
    return accepts(int(keys["address"].rpartition(":")[2]))


async def test_what_is_up_at_boot_counts_against_capacity_and_falls_idle(live, already_up):
    services = {"a": already_up(), "idle": already_up(idle_timeout=0.2), "extra": already_up()}
    edge = await live.edge(services, capacity=2)
    await until(lambda: [is_up(keys) for keys in services.values()] == [True, False, False], 10)
    await edge.get("a")
    assert edge.replica("a").starts == 0


async def test_a_sleeper_that_is_found_is_woken_before_it_is_asked(live, already_up, tmp_path):
    naps = {"evict": "sleep", "sleep_command": "true", "wake_command": f"touch {tmp_path}/awake"}
    await (await live.edge({"a": already_up(**naps)})).get("a")
    assert (tmp_path / "awake").exists()


def test_check_warns_of_a_missing_folder(tmp_path):
    services = {"a": {"command": "sleep 999", "cwd": "docs"}}
    said = json.loads(run("check", write_edge(tmp_path / "e.yaml", services), "--json").stdout)
    assert [text.split(": ")[2][:18] for text in said["warnings"]] == ["there is no folder"]


def test_nested_progress_bars_are_kept_as_their_last_drawing():
    output = Output("a", Scrollback())
    output.feed(b"\router 0%")
    for share in range(100):
        output.feed(b"\n\rinner %d%%\x1b[A" % share)
    output.feed(b"\router 100%\n")
    assert output.scrollback.since(Place())[0] == b"outer 100%\n"
