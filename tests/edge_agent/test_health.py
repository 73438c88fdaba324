"""Services that hang, that work with no request, or that are slow to go."""

import asyncio
import os
import signal
import sys

import psutil
import pytest

from edge_agent.endpoints.endpoint import Endpoint
from edge_agent.services import busy
from edge_agent.services.drivers import served
from slotwise.config.service import Health
from tests.edge_agent.test_processes import OTHER, SERVER
from tests.harness.programs import accepts, alive, backend, until

HEALTH = {"path": "/ready", "every": 0.05, "timeout": 0.5, "failures": 2}


async def test_a_service_that_stops_answering_is_restarted(live, caplog):
    edge = await live.edge({"a": {"command": backend(), "health": HEALTH, "max_concurrency": 1}})
    hung = (await edge.get("a"))["pid"]
    os.kill(hung, signal.SIGSTOP)
    caught = edge.send("a", "?gate=never")
    await edge.holds("a", 1)
    assert (await edge.get("a"))["pid"] != hung
    assert b"2 health checks in a row: GET /ready got no answer" in (await caught).body
    assert "a failed a health check" in caplog.text


async def test_a_paused_service_is_not_taken_for_a_hung_one(live):
    paused = {"command": backend(), "health": HEALTH, "evict": "pause"}
    edge = await live.edge({"a": paused, **OTHER})
    pid = (await edge.get("a"))["pid"]
    await edge.get("b", "?seconds=1.5")
    assert (await edge.get("a"))["pid"] == pid


async def test_without_health_a_hang_is_at_least_logged(live, caplog, monkeypatch):
    monkeypatch.setattr(served, "_NO_HEALTH", Health(every=0.05))
    monkeypatch.setattr(served, "HANG_SECONDS", 0.2)
    edge = await live.edge({"a": {"command": backend()}})
    request = edge.send("a", "?gate=never")
    await until(lambda: "a has begun no answer for" in caplog.text)
    request.cancel()


async def test_a_request_that_finds_its_server_gone_waits_for_a_new_one(live):
    edge = await live.edge({"a": {"command": f"{SERVER} & exec sleep 999"}})
    first = await edge.get("a")
    os.kill(first["pid"], signal.SIGKILL)
    await until(lambda: not accepts(first["port"]))
    seen = await asyncio.gather(*(edge.get("a", method="POST", data="kept") for _ in range(3)))
    assert [each["size"] for each in seen] == [4] * 3
    assert (edge.service("a").arrivals, edge.replica("a").starts) == (4, 2)


async def test_a_client_is_told_why_a_start_failed_but_not_what_the_service_wrote(live):
    unready = {"command": backend("--unready"), "ready": "/ready", "start_timeout": 2}
    edge = await live.edge({"a": {"command": "echo hush; exit 3"}, "b": unready}, capacity=2)
    for name, why in (("a", b"it exited with code 3"), ("b", b"GET /ready answered 503")):
        assert why in (body := (await edge.send(name)).body) and b"hush" not in body


async def test_an_accepted_job_keeps_its_service_until_it_is_done(live, tmp_path):
    asks = "echo ${PORT} >> asked; test -e job"
    worker = {"command": backend(), "busy_command": asks, "max_concurrency": 1, "idle_timeout": 0.1}
    edge = await live.edge({"a": worker, **OTHER})
    (tmp_path / "job").touch()
    seen = await edge.get("a")
    assert (await edge.get("a", "status"))["pid"] == seen["pid"]
    waiter = edge.send("b")
    await until(lambda: asked(tmp_path) >= 3)
    assert alive(seen["pid"]) and not waiter.done()
    (tmp_path / "job").unlink()
    assert (await waiter).status == 200
    assert (edge.service("a").arrivals, edge.replica("a").deliveries) == (2, 2)


def asked(folder):
    return (folder / "asked").read_text().count("\n") if (folder / "asked").exists() else 0


async def test_a_slow_stop_command_is_waited_for(live, tmp_path, caplog):
    stop = "until test -e flushed; do sleep 0.02; done; touch stopped"
    slow = {"command": backend(), "stop_command": stop, "stop_timeout": 0.1}
    edge = await live.edge({"a": slow, "b": {"command": f"test -e stopped && exec {SERVER}"}})
    await edge.get("a")
    heir = edge.send("b")
    await until(lambda: "a did not stop within stop_timeout" in caplog.text)
    (tmp_path / "flushed").touch()
    assert (await heir).status == 200


async def test_a_server_that_runs_elsewhere_keeps_its_slot_while_it_listens(live, tmp_path, caplog):
    elsewhere = {"command": "echo ${PORT} > port; exec sleep 999", "stop_command": "false"}
    edge = await live.edge({"a": elsewhere, **OTHER})
    first = edge.send("a")
    port = await until(lambda: (tmp_path / "port").exists() and (tmp_path / "port").read_text())
    server = await asyncio.create_subprocess_exec(*backend()[:-1], port.strip())
    try:
        await first
        heir = edge.send("b")
        await until(lambda: "a still listens" in caplog.text)
        assert edge.replica("b").phase.value == "stopped"
    finally:
        server.kill()
    assert (await heir).status == 200


@pytest.mark.parametrize("command", [f"timeout 999 {SERVER}; true", f"setsid -w {SERVER}; true"])
async def test_a_pause_reaches_other_process_groups(live, command):
    edge = await live.edge({"a": {"command": command, "evict": "pause"}, **OTHER})
    server = psutil.Process((await edge.get("a"))["pid"])
    await edge.get("b")
    await until(lambda: server.status() == psutil.STATUS_STOPPED)
    assert (await edge.get("a"))["pid"] == server.pid


ONE_AT_A_TIME = """
import http.server, os, sys, time
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        while self.path == "/long" and not os.path.exists("done"):
            time.sleep(0.01)
        self.wfile.write(b"HTTP/1.0 200 OK\\r\\nContent-Length: 0\\r\\n\\r\\n")
http.server.HTTPServer(("127.0.0.1", int(os.environ["PORT"])), Handler).serve_forever()
"""


@pytest.mark.parametrize("client_waits", [True, False])
async def test_a_server_that_is_busy_with_a_long_request_is_not_taken_for_a_hung_one(
    live, tmp_path, monkeypatch, client_waits
):
    probes, probe = [], Endpoint.probe_path

    async def count_probes(*arguments):
        probes.append(await probe(*arguments))
        return probes[-1]

    monkeypatch.setattr(Endpoint, "probe_path", count_probes)
    health = {"every": 0.02, "timeout": 0.1, "failures": 2}
    service = {"command": [sys.executable, "-Sc", ONE_AT_A_TIME], "health": health}
    edge = await live.edge({"a": service})
    edge.agent.runtime.config.services["a"].health.model_fields_set.discard("timeout")
    long = edge.send("a", "long")
    await until(lambda: sum(map(bool, probes)) > 4 or long.done())
    assert not long.done()
    if client_waits:
        (tmp_path / "done").touch()
        assert (await long).status == 200
    else:
        long.cancel()
        await edge.reaches("a", "stopped")


@pytest.mark.slow
async def test_a_busy_command_that_gets_no_answer_keeps_its_service(live, tmp_path, monkeypatch):
    monkeypatch.setattr(busy, "_ANSWER_SECONDS", 0.2)
    hangs = "if test -e job; then echo >> asked; sleep 999; fi; false"
    edge = await live.edge({"a": {"command": backend(), "busy_command": hangs}, **OTHER})
    await edge.get("a")
    (tmp_path / "job").touch()
    pid, waiter = (await edge.get("a"))["pid"], edge.send("b")
    await until(lambda: asked(tmp_path) >= 2 or waiter.done())
    assert alive(pid) and not waiter.done()
    (tmp_path / "job").unlink()
    assert (await waiter).status == 200


@pytest.mark.parametrize("command", [["no-such-program"], "no-such-program | no-such-filter"])
async def test_a_service_whose_busy_command_cannot_run_accepts_no_job(live, command):
    edge = await live.edge({"a": {"command": backend(), "busy_command": command}})
    answer = await edge.send("a")
    assert answer.status == 502 and b"its busy_command cannot be run" in answer.body


@pytest.mark.parametrize("key", [pytest.param("ready", marks=pytest.mark.slow), "health"])
async def test_a_token_in_a_probes_query_is_shown_nowhere(live, caplog, key):
    path = "/none?token=hush"
    keys = {"ready": path, "start_timeout": 2}
    if key == "health":
        keys = {"health": {"path": path, "every": 0.02}}
    logs_paths = [sys.executable, "-Sm", "http.server", "-b", "127.0.0.1", "${PORT}"]
    edge = await live.edge({"a": {"command": logs_paths, **keys}})
    shown = [(await edge.send("a")).body.decode()]
    await edge.reaches("a", "stopped")
    for page in ("services", "services/a/logs"):
        shown.append(await (await edge.http.get(f"http://{edge.agent.admin}/{page}")).text())
    assert "GET /none" in caplog.text and "hush" not in "".join([*shown, caplog.text])
