"""The container driver, on the real engine."""

import asyncio
import os
import re
import stat
import uuid
from contextlib import closing, suppress

import psutil
import pytest

from benchmarks.ports import free_port
from edge_agent.services.drivers import container_stop
from slotwise import SlotwiseError
from tests.harness.card import write_amd_cards
from tests.harness.docker import build_image, containers, docker, remove_all_of, volumes
from tests.harness.programs import backend, fetch, missing, until, wait_until, write_edge
from tests.harness.saves import shorten_default_stop_timeout


@pytest.fixture
def name(httpd):
    edge = f"test-{uuid.uuid4().hex[:8]}"
    yield edge
    wait_until(lambda: not containers(edge))
    remove_all_of(edge)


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


@pytest.mark.slow
async def test_a_container_whose_server_has_died_is_replaced(name, live, httpd):
    script = f"{' '.join(httpd['command'])} & echo $! > /pid; exec /bin/busybox sleep 999"
    wrapped = httpd | {"command": ["/bin/busybox", "sh", "-c", script]}
    edge = await live.edge({"a": {"container": wrapped, "max_concurrency": 1}}, name=name)
    for kill in (
        ["exec", "{}", "/bin/busybox", "sh", "-c", "read p < /pid; kill $p"],
        ["kill", "{}"],
    ):
        assert (await edge.send("a")).status == 200
        found = docker("ps", "-q", "--filter", f"label=slotwise.edge={name}")
        await asyncio.to_thread(docker, *(word.format(found) for word in kill))
        answers = await asyncio.gather(*(edge.send("a") for _ in range(3)))
        assert [answer.status for answer in answers].count(200) >= 2
    assert edge.replica("a").starts == 3


async def test_a_slot_stays_taken_while_the_engine_is_away(name, live, httpd, tmp_path, caplog):
    links, path = [], tmp_path / "engine.sock"

    async def relay(*near):
        async def copy(reader, writer):
            with suppress(OSError), closing(writer):
                while data := await reader.read(65536):
                    writer.write(data)

        far = await asyncio.open_unix_connection("/var/run/docker.sock")
        links.append(near[1])
        await asyncio.gather(copy(near[0], far[1]), copy(far[0], near[1]))

    door = await asyncio.start_unix_server(relay, path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DOCKER_HOST", f"unix://{path}")
        edge = await live.edge({"a": {"container": httpd}, "b": {"command": backend()}}, name=name)
    await edge.send("a")
    door.close()
    for link in links:
        link.close()
    heir = edge.send("b")
    await until(lambda: "its slot stays taken" in caplog.text)
    assert (edge.replica("b").phase.value, containers(name)) == ("stopped", [("a", "running")])
    door = await asyncio.start_unix_server(relay, path)
    assert ((await heir).status, containers(name)) == (200, [])
    door.close()


async def test_a_folder_beside_the_file_is_mounted_and_gpus_are_asked_for_by_number(
    name, live, httpd, tmp_path
):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/index.html").write_text("from the host")
    services = {"a": {"container": httpd | {"volumes": "./site:/www"}}}
    edge = await live.edge(services | {"b": {"container": httpd | {"gpus": [7000]}}}, name=name)
    assert (await edge.send("a")).body == b"from the host"
    assert re.search(b"gpu|device", (await edge.send("b")).body)  # no machine has that one


async def test_a_container_is_told_its_device_and_may_sleep(name, live, httpd):
    script = f"echo ${{DEVICE}} $AT > /www/index.html; exec {' '.join(httpd['command'])}"
    told = {"container": httpd | {"command": ["/bin/busybox", "sh", "-c", script]}}
    told |= {"env": {"AT": "on-${DEVICE}"}, "sleep_command": "true", "wake_command": "true"}
    services = {"a": told | {"evict": "sleep"}, "b": {"emulate": {"delivery_time": 0}}}
    edge = await live.edge(services, capacity={"gpu7": 1}, name=name)
    bodies = [(await edge.send(service)).body for service in "aba"]
    assert bodies[0] == bodies[2] == b"gpu7 on-gpu7\n" and edge.replica("a").wakes == 1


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


def in_shell(httpd, script, **keys):
    """A container that runs this script with busybox's programs, and SERVE as its web server."""
    script = script.replace("SERVE", " ".join(httpd["command"]).replace("/www", "/data"))
    script = re.sub(r"\b(sleep|mkdir)\b", r"/bin/busybox \1", script)
    return httpd | {"command": ["/bin/busybox", "sh", "-c", script], **keys}


@pytest.mark.slow
@pytest.mark.parametrize("how", ["declared", "listed"])
async def test_a_volume_with_no_name_outlasts_its_container(name, live, httpd, how):
    keys = {"volumes": "/data"}
    if how == "declared":
        keys = {"image": build_image("slotwise-test-volume", ["/bin/busybox"], "VOLUME /data")}
    counting = in_shell(httpd, "echo run >> /data/index.html; exec SERVE", **keys)
    edge = await live.edge({each: {"container": counting} for each in ("a/b", "a-b")}, name=name)
    runs = [(await edge.send(each)).body.count(b"run") for each in ("a%2Fb", "a-b", "a%2Fb")]
    assert runs == [1, 1, 2]
    assert all(each.startswith(f"slotwise-{name}-a-b-data-") for each in volumes(name))


@pytest.mark.slow
@pytest.mark.parametrize("evict", ["stop", "pause"])
@pytest.mark.parametrize("in_sight", [True, False])
async def test_a_container_is_given_time_only_while_it_writes(
    name, live, httpd, tmp_path, caplog, monkeypatch, evict, in_sight
):
    if not in_sight:  # as for an agent that is in a container itself
        monkeypatch.setattr(container_stop, "init_of", lambda details: 0)
    save = "for n in 1 2 3 4 5 6 7 8; do sleep 1; echo $n >> /data/saved; done; exit"
    saving = in_shell(httpd, f"trap '{save}' TERM; SERVE & wait", volumes=f"{tmp_path}:/data")
    stubborn = in_shell(httpd, "trap '' TERM; mkdir /data; exec SERVE")
    if not in_sight:  # the engine tells only of work that is worth mentioning
        saving["command"][-1] = saving["command"][-1].replace(
            "echo $n", "i=0; while [ $i -lt 3000 ]; do i=$((i+1)); done; echo $n"
        )
    services = {"saving": {"container": saving}, "stubborn": {"container": stubborn}}
    edge = await live.edge(services, name=name, defaults={"stop_timeout": 5, "evict": evict})
    shorten_default_stop_timeout(edge)
    for service in services:
        await edge.send(service)
    await edge.http.post(f"http://{edge.agent.admin}/unload")
    assert (tmp_path / "saved").read_text().split() == list("12345678")
    assert "saving is still writing" in caplog.text
    assert "stubborn did not stop within stop_timeout" in caplog.text


@pytest.mark.slow
def test_a_second_agent_of_one_name_leaves_the_first_ones_containers(name, programs, httpd):
    first = programs.agent({"a": {"container": httpd}}, name=name)
    fetch(f"{first.url}/upstream/a/")
    file = write_edge(
        programs.folder / "second.yaml",
        {"a": {"container": httpd}},
        name=name,
        controllers=f"127.0.0.1:{free_port()}",
    )
    another_user = os.environ | {"STATE_DIRECTORY": str(programs.folder / "other")}
    second = programs.start("agent", file, "--log-format=json", env=another_user)
    wait_until(lambda: second.process.poll() is not None or second.events("agent_ready"))
    assert len(containers(name)) == 1 and second.process.poll() == 1
    assert "is already running containers on this Docker engine" in second.log


@pytest.mark.slow
async def test_a_container_with_an_earlier_releases_label_is_swept(name, live, httpd):
    labels = (f"--label=slotwise.edge={name}", "--label=slotwise.daemon=a")
    docker("run", "-d", "--init", *labels, httpd["image"], "/bin/busybox", "sleep", "999")
    await live.edge({"a": {"container": httpd}}, name=name)
    assert not containers(name)


@pytest.mark.parametrize("shell", ["", "cd /; "], ids=["plain", "in a script"])
async def test_docker_run_needs_no_stop_command(name, live, httpd, shell):
    """As process 1, this server ignores the SIGTERM that `docker run` passes on."""
    serve = " ".join(httpd["command"]).replace("${PORT}", "80")
    run = f"docker run --rm --name {name} -p 127.0.0.1:${{PORT}}:80 {httpd['image']} {serve}"
    services = {"a": {"command": shell + run, "ready": "/", "stop_timeout": 1}}
    edge = await live.edge(services | {"b": {"emulate": {"delivery_time": 0}}})
    assert (await edge.send("a")).body == b"from a container"
    await edge.get("b")
    assert not docker("ps", "-q", "--filter", f"name={name}")


async def test_a_container_with_an_amd_gpu_has_its_files_its_group_and_shared_memory(
    name, live, httpd, tmp_path, monkeypatch
):
    write_amd_cards(monkeypatch, tmp_path, [16 * 10**9])
    monkeypatch.setattr("edge_agent.services.drivers.gpus.DEV", tmp_path)
    monkeypatch.setattr("edge_agent.services.drivers.gpus._NVIDIAS_DRIVER", tmp_path / "none")
    (node := tmp_path / "dri/renderD128").parent.mkdir()
    try:
        os.mknod(node, stat.S_IFCHR | 0o660, os.stat("/dev/null").st_rdev)
    except PermissionError:
        missing("the right to make a device's file")
    os.chown(node, 0, 4321)
    looks = f"B=/bin/busybox; ($B id -G; $B ls {node}; $B df -m /dev/shm) > /www/index.html"
    command = ["/bin/busybox", "sh", "-c", f"{looks}; exec {' '.join(httpd['command'])}"]
    edge = await live.edge(
        {"a": {"container": httpd | {"command": command, "gpus": "all"}}}, name=name
    )
    groups, found, _, shared = (await edge.send("a")).body.decode().splitlines()
    assert "4321" in groups.split() and found == str(node) and int(shared.split()[1]) > 1000
