"""The container driver, on the real engine."""

import asyncio
import uuid

import psutil
import pytest

from slotwise import SlotwiseError
from tests.harness.docker import containers
from tests.harness.programs import fetch, wait_until


@pytest.fixture
def name(httpd):
    edge = f"test-{uuid.uuid4().hex[:8]}"
    yield edge
    wait_until(lambda: not containers(edge))


async def test_containers_stop_and_pause_to_make_room(name, live, httpd, caplog):
    late = httpd | {
        "command": [
            "/bin/busybox",
            "sh",
            "-c",
            f"/bin/busybox sleep 1; exec {' '.join(httpd['command'])}",
        ]
    }
    edge = await live.edge(
        {"a": {"container": late}, "b": {"container": httpd, "evict": "pause", "ready": "/"}},
        name=name,
    )
    for service, expected in (
        ("a", [("a", "running")]),
        ("b", [("b", "running")]),
        ("a", [("a", "running"), ("b", "paused")]),
        ("b", [("b", "running")]),
    ):
        assert (await edge.send(service)).body == b"from a container"
        assert await asyncio.to_thread(containers, name) == expected
    assert await edge.metric("slotwise_starts_total", service="b") == 1
    assert "[b] " in caplog.text


async def test_a_container_that_exits_fails_its_waiters_with_its_last_words(
    name, live, httpd, caplog
):
    broken = httpd | {"command": ["/bin/busybox", "sh", "-c", "echo no $WHAT; exit 4"]}
    edge = await live.edge({"a": {"container": broken, "env": {"WHAT": "weights"}}}, name=name)
    assert (await edge.send("a")).status == 502
    assert "exited with code 4; its last output was: no weights" in caplog.text


async def test_a_missing_image_is_a_clear_error(name, live, httpd):
    with pytest.raises(SlotwiseError, match="has no image slotwise-none:1; pull or build it"):
        await live.edge({"a": {"container": httpd | {"image": "slotwise-none:1"}}}, name=name)


async def test_a_missing_engine_is_a_clear_error(live, tmp_path, monkeypatch):
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/none.sock")
    with pytest.raises(SlotwiseError, match="cannot reach the Docker engine"):
        await live.edge({"a": {"container": {"image": "x", "port": 1}}})


@pytest.mark.slow
def test_containers_do_not_outlive_a_killed_agent(name, programs, httpd):
    services = {each: {"container": httpd, "evict": "pause"} for each in "ab"}
    for warden_too in (False, True):
        agent = programs.agent(services, name=name)
        for service in services:
            fetch(f"{agent.url}/upstream/{service}/")
        for warden in psutil.Process(agent.pid).children() if warden_too else ():
            warden.kill()
        agent.kill()
        if not warden_too:
            wait_until(lambda: not containers(name))
    assert containers(name) == [("a", "paused"), ("b", "running")]
    assert (
        "removed 2 containers that an earlier agent left" in programs.agent(services, name=name).log
    )
    assert not containers(name)
