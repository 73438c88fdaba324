"""What a release's agent stored is used by today's, when that is started in its place."""

import json
import os
import shlex
import signal
import socket
from contextlib import suppress
from pathlib import Path

import pytest

from benchmarks.ports import free_port
from slotwise import Client
from tests.harness.docker import IMAGE
from tests.harness.programs import PATIENCE, accepts, backend, fetch, wait_until

WITH_A_STATE_FOLDER = pytest.mark.parametrize("release", ["4dbf930"], indirect=True)
ALONE = {"controllers": ["127.0.0.1:1"]}


def kinds_stored():
    folder = Path(os.environ["STATE_DIRECTORY"])
    return {path.relative_to(folder).parts[0] for path in folder.rglob("*") if path.is_file()}


def learned_size(agent, name):
    """Once the service has run, and has stopped."""
    fetch(f"{agent.url}/upstream/{name}/")
    wait_until(lambda: agent.metric("slotwise_memory_peak_bytes", service=name))
    fetch(f"{agent.admin}/services/{name}/unload", b"")
    return agent.metric("slotwise_memory_size_bytes", service=name)


def describe(port):
    with socket.create_connection(("127.0.0.1", port), PATIENCE) as connection:
        connection.sendall(b'{"type": "describe"}\n')
        with connection.makefile("rb") as answer:
            head = json.loads(answer.readline())
            return head.get("data") or json.loads(answer.read(head["data_length"]))


def listed_context(agent):
    return json.loads(fetch(f"{agent.url}/v1/models/chat")).get("context_length")


@WITH_A_STATE_FOLDER
def test_sizes_models_and_descriptions_are_known_with_no_start(release, programs):
    port = free_port()
    voice = {"protocol": "wyoming", "listen": f"127.0.0.1:{port}"}
    voice |= {"command": backend("--voice", "amy"), "env": {"BACKEND_PROTOCOL": "wyoming"}}
    services = {"chat": {"command": backend("--ctx", 4096, "--megabytes", 60)}, "voice": voice}
    keys = {"meter": "ram", "capacity": "2GB"}
    old = programs.agent(services, options=release.options, **keys)
    old.get("chat")
    wait_until(lambda: listed_context(old) == 4096)
    size, description = learned_size(old, "chat"), describe(port)
    assert 60e6 < size < 200e6 and description == {"tts": [{"name": "amy"}]}
    assert old.stop() == 0 and kinds_stored() == {"sizes", "models", "descriptions"}

    new = programs.agent(services, **keys)
    assert new.metric("slotwise_memory_size_bytes", service="chat") == pytest.approx(size, rel=0.1)
    assert (listed_context(new), describe(port)) == (4096, description)
    assert new.metric("slotwise_starts_total") == 0


@WITH_A_STATE_FOLDER
def test_a_containers_size_is_known_with_no_start(release, programs, httpd):
    container = {"image": IMAGE, "port": 8000, "command": "/bin/busybox httpd -f -p 8000 -h /"}
    services = {"site": {"container": container}}
    keys = {"meter": "ram", "capacity": "2GB", "name": f"release-{free_port()}"}
    old = programs.agent(services, options=release.options, **keys)
    guess = old.metric("slotwise_memory_size_bytes", service="site")
    fetch(f"{old.admin}/services/site/warm", b"")
    with suppress(OSError):  # It has no page to serve, but any answer ends its first start.
        fetch(f"{old.url}/upstream/site/")
    wait_until(lambda: old.metric("slotwise_memory_size_bytes", service="site") < guess / 2)
    assert old.stop() == 0

    new = programs.agent(services, **keys)
    assert new.metric("slotwise_memory_size_bytes", service="site") < guess / 2


@pytest.mark.parametrize("release", ["ce5108a", "4dbf930"], indirect=True)
def test_an_outside_service_that_it_left_running_is_stopped(release, programs, tmp_path):
    port, pid = free_port(), tmp_path / "pid"
    server = shlex.join(backend()).replace("${PORT}", str(port))
    outside = {
        "address": f"http://127.0.0.1:{port}",
        "start_command": f"setsid {server} >/dev/null 2>&1 & echo $! > {pid}",
        "stop_command": f"kill $(cat {pid}) && rm {pid}",
    }
    try:
        old = programs.agent({"wiki": outside}, options=release.options, **ALONE)
        old.get("wiki")
        old.kill()
        assert accepts(port) and kinds_stored() == {"started"}
        programs.agent({"wiki": outside}, **ALONE)
        assert not accepts(port)
    finally:
        with suppress(OSError):
            os.kill(int(pid.read_text()), signal.SIGKILL)


@WITH_A_STATE_FOLDER
def test_a_cordon_holds_until_it_is_lifted(release, programs):
    services, keys = {"a": {"emulate": {}}}, {"peers": [f"http://127.0.0.1:{free_port()}"]}
    old = programs.agent(services, options=release.options, **keys)
    fetch(f"{old.admin}/cordon", b"")
    assert old.stop() == 0 and kinds_stored() == {"cordoned"}

    new = programs.agent(services, **keys)
    assert new.metric("slotwise_cordoned") == 1
    fetch(f"{new.admin}/uncordon", b"")
    assert new.stop() == 0
    assert programs.agent(services, **keys).metric("slotwise_cordoned") == 0


def test_its_embedded_controllers_store_is_taken_over_and_added_to(release, programs, tmp_path):
    def arrivals(agent):
        with Client(f"127.0.0.1:{agent.event('controller_ready')['listen']}") as client:
            return sum(edge.arrivals for edge in client.list_edges())

    def serve_three(before, options=None):
        agent = programs.agent({"a": {"command": backend()}}, options=options)
        assert arrivals(agent) == before
        for _ in range(3):
            agent.get("a")
        wait_until(lambda: arrivals(agent) == before + 3)
        assert agent.stop() == 0

    serve_three(0, release.options)
    assert (tmp_path / "slotwise.db").exists()
    serve_three(3)
    serve_three(6)
