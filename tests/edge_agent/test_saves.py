"""Processes that save as they stop are given time, and those that merely linger are not."""

import os
import shlex
import signal
import subprocess
import sys

import psutil
import pytest

from benchmarks.ports import free_port
from edge_agent.services.drivers.grace import LONGEST_SAVE, Grace
from tests.edge_agent.test_processes import SERVER
from tests.harness.programs import alive, backend, fetch, missing, until, wait_until, write_edge
from tests.harness.saves import shorten_default_stop_timeout

slow = pytest.mark.slow
SAVER = """
import http.server, os, signal, sys, time

def save(*_):
    signal.signal(signal.SIGTERM, lambda *_: os._exit(1))  # a second signal means "do not save"
    open("told", "w").close()
    draft = open("draft", "w")
    while not os.path.exists("go"):
        print("saving", flush=True)
        if sys.argv[1] == "appends":
            draft.close()
            with open("draft", "a") as draft:
                draft.write(".")
        time.sleep(0.05)
    os.rename("draft", "saved")
    os._exit(0)

signal.signal(signal.SIGTERM, save)
address = "127.0.0.1", int(os.environ["PORT"])
http.server.HTTPServer(address, http.server.SimpleHTTPRequestHandler).serve_forever()
"""
LOOKS_AS_NOBODY = """
import os, sys, time
from edge_agent.services.drivers.grace import Writes
os.setuid(65534)
writes = Writes(pids := [int(sys.argv[1])])
time.sleep(1)
print(writes.look(pids))
"""
WORKS = "sh -c 'while :; do sleep 0.05; done'"
HEIR = {"command": f"test -e saved && exec {SERVER}"}
EMULATED = {"emulate": {"delivery_time": 0}}


def saver(way="buffers", **keys):
    return {"command": [sys.executable, "-Sc", SAVER, way], **keys}


@pytest.mark.parametrize(
    "service",
    [
        saver("appends"),
        pytest.param(saver("buffers"), marks=slow),
        pytest.param(saver(stop_command="kill ${PID}"), marks=slow),
        pytest.param(saver(stop_command="sleep 3; kill ${PID}"), marks=slow),
    ],
    ids=["appends", "buffers", "stop_command", "slow stop_command"],
)
async def test_a_service_that_is_still_writing_is_given_time(live, caplog, tmp_path, service):
    edge = await live.edge({"a": service | {"stop_timeout": 1}, "b": HEIR})
    shorten_default_stop_timeout(edge)
    await edge.send("a")
    heir = edge.send("b")
    await until(lambda: "a is still writing" in caplog.text or heir.done())
    assert not heir.done()
    assert (
        "still writing" in await (await edge.http.get(f"http://{edge.agent.admin}/services")).text()
    )
    (tmp_path / "go").touch()
    assert (await heir).status == 200


@slow
async def test_an_outside_service_that_is_writing_is_not_told_to_stop_again(live, caplog, tmp_path):
    start = f"setsid {shlex.join(saver('appends')['command'])} >/dev/null 2>&1 & echo $! > pid"
    (tmp_path / "start").write_text(start)
    outside = {"address": f"http://127.0.0.1:{free_port()}", "start_command": "sh start"}
    outside |= {"stop_command": "kill $(cat pid)", "stop_timeout": 1}
    edge = await live.edge({"a": outside, "b": HEIR})
    shorten_default_stop_timeout(edge)
    await edge.send("a")
    heir = edge.send("b")
    await until(lambda: "a is still writing" in caplog.text or heir.done())
    (tmp_path / "go").touch()
    assert (await heir).status == 200


async def test_a_stop_timeout_in_the_file_binds_a_service_that_is_writing(live, tmp_path):
    edge = await live.edge({"a": saver("appends", stop_timeout=0.4), "b": EMULATED})
    await edge.send("a")
    await edge.get("b")
    assert not (tmp_path / "saved").exists()


@pytest.mark.parametrize("idling", ["sleep 999", pytest.param("echo alive; sleep 0.1", marks=slow)])
async def test_a_service_that_ignores_the_signal_and_saves_nothing_is_killed(live, caplog, idling):
    script = f"trap '' TERM; exec 3>> log; {SERVER} --ignore-term & while :; do {idling}; done"
    edge = await live.edge({"a": {"command": script, "stop_timeout": 0.5}, "b": EMULATED})
    shorten_default_stop_timeout(edge)
    pid = (await edge.get("a"))["pid"]
    await edge.get("b")
    assert not alive(pid) and "so it is killed" in caplog.text


@slow
@pytest.mark.parametrize(("script", "works"), [("sleep 999", False), (WORKS, True)])
def test_another_users_process_counts_as_writing_while_it_works(script, works):
    if os.getuid():
        missing("root, to be two users")
    with subprocess.Popen(["sh", "-c", f"exec {script}"]) as process:
        try:
            wait_until(lambda: works or psutil.Process(process.pid).name() == "sleep")
            wait_until(lambda: psutil.Process(process.pid).status() == psutil.STATUS_SLEEPING)
            look = [sys.executable, "-c", LOOKS_AS_NOBODY, str(process.pid)]
            assert subprocess.check_output(look, text=True) == f"{works}\n"
        finally:
            process.kill()


def test_writing_for_ever_earns_ten_minutes(monkeypatch):
    now = 0.0
    monkeypatch.setattr("edge_agent.services.drivers.grace.monotonic", lambda: now)
    grace = Grace(10, is_fixed=False)
    while now < grace.ends_at:
        now += 1
        grace.note(has_written=True)
    assert now == LONGEST_SAVE == 600


@pytest.mark.parametrize(
    "when", ["running", pytest.param("paused", marks=slow), pytest.param("saving", marks=slow)]
)
def test_a_killed_agents_service_saves_and_the_next_agent_waits(programs, tmp_path, when):
    agent = programs.agent({"a": saver(evict="pause", preload=True), "b": EMULATED})
    agent.event("start")
    wait_until(lambda: '"phase": "running"' in fetch(f"{agent.admin}/services"))
    if when == "paused":
        agent.get("b")
    elif when == "saving":
        agent.signal(signal.SIGTERM)
        wait_until((tmp_path / "told").exists)
    agent.kill()
    file = write_edge(tmp_path / "next.yaml", {"b": HEIR})
    successor = programs.start("agent", file, "--log-format=json")
    wait_until(lambda: successor.events("awaiting_wardens") or successor.events("agent_ready"))
    assert (tmp_path / "told").exists() and not successor.events("agent_ready")
    (tmp_path / "go").touch()
    assert successor.ready("agent").get("b")


@slow
def test_an_agent_that_waits_for_an_earlier_ones_services_can_be_stopped(programs, tmp_path):
    agent = programs.agent({"a": saver()})
    fetch(f"{agent.url}/upstream/a/")
    agent.kill()
    successor = programs.start("agent", agent.file, "--log-format=json")
    successor.event("awaiting_wardens")
    assert successor.stop() == 0
    (tmp_path / "go").touch()
    wait_until((tmp_path / "saved").exists)


@slow
def test_a_second_signal_does_not_cut_a_save(programs, tmp_path):
    agent = programs.agent({"a": saver("appends")})
    fetch(f"{agent.url}/upstream/a/")
    agent.signal(signal.SIGTERM)
    agent.event("draining")
    agent.signal(signal.SIGTERM)
    draft = tmp_path / "draft"
    twenty_seconds = 400  # of dots
    wait_until(
        lambda: agent.process.poll() is not None or draft.stat().st_size > twenty_seconds,
        seconds=90,
        ignoring=[FileNotFoundError],
    )
    assert agent.process.poll() is None
    (tmp_path / "go").touch()
    assert agent.process.wait(30) == 0 and (tmp_path / "saved").exists()


@slow
def test_a_warden_stops_its_service_on_the_terms_of_the_last_reload(programs, tmp_path):
    agent = programs.agent({"a": {"command": backend()}})
    pid = agent.get("a")["pid"]
    write_edge(agent.file, {"a": {"command": backend(), "stop_command": "echo ${PID} > pid"}})
    agent.signal(signal.SIGHUP)
    agent.event("reloaded")
    agent.kill()
    wait_until(lambda: not alive(pid))
    assert int((tmp_path / "pid").read_text()) == pid
