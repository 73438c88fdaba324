"""An address that is down is not taken to be alive, however it fails to answer."""

import asyncio
import json
import os
import socket
import subprocess
import sys
import uuid
from types import SimpleNamespace

import pytest

from benchmarks.ports import free_port
from tests.edge_agent.test_by_hand import admin
from tests.harness.programs import SLOTWISE, backend, missing, need, until, wait_until


async def test_an_address_that_gave_a_502_is_shown_as_down_until_it_answers(live):
    port = free_port()
    services = {"hosted": {"address": f"http://127.0.0.1:{port}"}, "own": {"command": backend()}}
    edge = await live.edge(services, choices={"any": ["hosted", "own"]})

    async def shown():
        models = json.loads((await edge.ask("/v1/models")).body)["data"]
        running = json.loads((await edge.ask("/running")).body)["running"]
        phase = (await admin(edge, "/services", "GET"))[1]["services"][0]["phase"]
        return models[0]["status"]["value"], "hosted" in [each["model"] for each in running], phase

    assert (await edge.send("hosted")).status == 502
    assert await shown() == ("unloaded", False, "down")
    for _ in range(3):
        assert (await edge.ask("/v1/embeddings", "POST", json={"model": "any"})).status == 200
    server = await asyncio.create_subprocess_exec(*backend()[:-1], str(port))
    try:

        async def is_shown_as_up():
            return await shown() == ("loaded", True, "running")

        await until(is_shown_as_up)
    finally:
        server.kill()
        await server.wait()


@pytest.fixture
def hosts():
    """Two network namespaces with a cable between them, each as the words that run a command."""
    if os.getuid():
        missing("root, to make network namespaces")
    ip, names = need("ip"), [f"slotwise-test-{uuid.uuid4().hex[:8]}" for _ in range(2)]
    steps = [f"netns add {name}" for name in names]
    steps += [f"-n {names[0]} link add lan type veth peer name lan netns {names[1]}"]
    for number, name in enumerate(names, 1):
        steps += [f"-n {name} address add 10.9.0.{number}/24 dev lan"]
        steps += [f"-n {name} link set {device} up" for device in ("lo", "lan")]
    try:
        for step in steps:
            subprocess.run([ip, *step.split()], check=True)
        yield SimpleNamespace(
            near=[ip, "netns", "exec", names[0]], far=[ip, "netns", "exec", names[1]]
        )
    finally:
        for name in names:
            subprocess.run([ip, "netns", "delete", name])


FAR_SERVER = """
import http.server, os, time
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path == "/long":
            open("begun", "w").close()
            while not os.path.exists("done"):
                time.sleep(0.01)
        self.wfile.write(b"HTTP/1.0 200 OK\\r\\nContent-Length: 0\\r\\n\\r\\n")
class Server(http.server.HTTPServer):
    request_queue_size = 0
    def server_bind(self):
        self.socket.bind(self.server_address)  # with no look-up of its name
server = Server(("10.9.0.2", 80), Handler)
print(flush=True)
server.serve_forever()
"""


@pytest.fixture
def far_server(hosts, tmp_path):
    """It does one thing at a time, and its backlog holds one connection."""
    command = [*hosts.far, sys.executable, "-Sc", FAR_SERVER]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as server:
        server.stdout.readline()
        yield
        server.kill()


def near_agent(programs, hosts, **keys):
    options = {"program": [*hosts.near, *SLOTWISE]}
    return programs.agent({"a": {"address": "http://10.9.0.2", **keys}}, options=options)


def ask(hosts, agent, path=""):
    """A process that prints the answer's status."""
    flags = ("-s", "--noproxy", "*", "-m", "90", "-o", os.devnull, "-w", "%{http_code}")
    command = [*hosts.near, need("curl"), *flags, f"{agent.url}/upstream/a/{path}"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def firewall(host, rule):
    return [*host, need("iptables"), *rule.split()]


@pytest.mark.slow
def test_an_address_behind_an_icmp_reject_is_refused_at_the_first_try(programs, hosts):
    subprocess.run(firewall(hosts.near, "-A OUTPUT -d 10.9.0.2 -p tcp -j REJECT"), check=True)
    agent = near_agent(programs, hosts)
    assert ask(hosts, agent).communicate()[0] == "502"
    counts = subprocess.check_output(firewall(hosts.near, "-vxnL OUTPUT"), text=True)
    assert int(counts.splitlines()[-1].split()[0]) < 100


@pytest.mark.slow
def test_a_box_that_has_suspended_itself_is_woken_again(programs, hosts, far_server):
    suspend, wake = firewall(hosts.far, "-A INPUT -j DROP"), firewall(hosts.far, "-F INPUT")
    agent = near_agent(programs, hosts, start_command=wake, stop_command="false")
    assert ask(hosts, agent).communicate()[0] == "200"
    subprocess.run(suspend, check=True)
    assert ask(hosts, agent).communicate()[0] == "200"


@pytest.mark.slow
def test_a_far_server_whose_backlog_is_full_is_not_taken_for_suspended(
    programs, hosts, far_server, tmp_path
):
    agent = near_agent(programs, hosts, start_command="true", stop_command="touch stopped")
    long = ask(hosts, agent, "long")
    wait_until((tmp_path / "begun").exists)
    others = [ask(hosts, agent) for _ in range(3)]
    wait_until(lambda: "a request to a failed" in agent.log or (tmp_path / "stopped").exists(), 90)
    (tmp_path / "done").touch()
    for other in others:
        other.communicate()
    assert long.communicate()[0] == "200" and not (tmp_path / "stopped").exists()


async def test_a_peers_address_that_is_down_is_shown_so_until_it_answers(live):
    port = free_port()
    hosted = {"hosted": {"address": f"http://127.0.0.1:{port}"}}
    near, far = await live.group({"own": {"emulate": {}}}, hosted)

    async def is_running():
        return b"hosted" in (await near.ask("/running")).body

    async def is_down():
        return not await is_running()

    await until(is_running)
    assert (await far.send("hosted")).status == 502
    await until(is_down)
    with socket.create_server(("127.0.0.1", port)):
        await until(is_running)
