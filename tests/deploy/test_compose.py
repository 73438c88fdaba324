"""The real Compose files, on the stand-in images of scripts/build-stand-ins."""

import json
import os
import shutil
import subprocess
import uuid
from urllib.parse import urlencode

import pytest

from benchmarks.ports import free_port
from slotwise import Client, SlotwiseError
from tests.harness.docker import docker, need_engine
from tests.harness.programs import ROOT, fetch, missing, need, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

PROJECT = f"slotwisetest{uuid.uuid4().hex[:6]}"
EDGES = ("edge-1", "edge-2", "edge-3")
PORTS = ("GRPC", "GRPC_2", "DASHBOARD", "DASHBOARD_2", "PROMETHEUS", "EDGE_1", "EDGE_2", "EDGE_3")


@pytest.fixture(autouse=True, scope="module")
def image_removed():
    """The first stack builds it, and the others use it too."""
    need_engine()
    yield
    if docker("images", "-q", PROJECT):
        docker("rmi", PROJECT)


@pytest.fixture(params=["docker-compose", "docker-compose-today"])
def compose(request):
    """Debian's 1.29, and the plugin of today, which .ci/run puts under that name."""
    return need(request.param)


class Stack:
    def __init__(self, program, *files):
        if not docker("images", "-q", "slotwise-stand-in-etcd"):
            missing("the images of scripts/build-stand-ins")
        self.name, self.ports = (
            PROJECT,
            {n: free_port() for n in PORTS},
        )
        images = {"BASE": "python", "PROMETHEUS": "prometheus", "ETCD": "etcd"}
        self.env = os.environ | {
            f"SLOTWISE_{k}_IMAGE": f"slotwise-stand-in-{v}" for k, v in images.items()
        }
        self.env |= {f"SLOTWISE_{name}_PORT": str(port) for name, port in self.ports.items()}
        self.env |= {"SLOTWISE_IMAGE": PROJECT, "SLOTWISE_PEER_TOKEN": "secret"}
        self.command = [
            program,
            "-p",
            self.name,
            *(f"--file={file}" for file in files),
        ]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.compose("down", "--volumes", "--timeout=1")

    def compose(self, *arguments):
        done = subprocess.run(
            [*self.command, *arguments], cwd=ROOT, env=self.env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return done.stdout.strip()

    def query(self, expression):
        asked = urlencode({"query": expression})
        url = f"http://127.0.0.1:{self.ports['PROMETHEUS']}/api/v1/query?{asked}"
        return [
            (row["metric"], float(row["value"][1]))
            for row in json.loads(fetch(url))["data"]["result"]
        ]

    def shows(self, expression, values):
        wait_until(lambda: [value for _, value in self.query(expression)] == values, 90, [OSError])

    def client(self, port="GRPC"):
        return Client(f"127.0.0.1:{self.ports[port]}", timeout=3)

    def edges(self, port="GRPC"):
        with self.client(port) as client:
            return {edge.name: edge for edge in client.list_edges()}

    def stop_load_and_compare(self, port="GRPC", fold=list):
        loads = [name.replace("edge", "load") for name in EDGES]
        self.compose("stop", *loads)
        reports = [
            json.loads(docker("logs", self.compose("ps", "-a", "-q", load))) for load in loads
        ]
        assert [report["failed"] for report in reports] == [0, 0, 0]
        sent = [report["sent"] for report in reports]
        wait_until(
            lambda: fold([edge.arrivals for edge in self.edges(port).values()]) == fold(sent),
            ignoring=[SlotwiseError],
        )
        print("sent, and counted by the controller:", sent)
        return sent


def test_the_stack_is_observable_and_outlives_its_controller(compose):
    with Stack(compose, "docker-compose.yml") as stack:
        stack.compose("up", "-d")
        stack.shows("up", [1] * 4)
        stack.shows("count(service:slotwise_request_duration_seconds:p99 > 0)", [6])
        with stack.client() as client:
            for edge in EDGES:
                assert any(
                    service.placed for service in client.get_placement(edge).placement.services
                )
        controller, network = stack.compose("ps", "-a", "-q", "controller"), f"{stack.name}_default"
        assert docker("exec", controller, "id", "-u") == "10001"
        assert all("-> 127.0.0.1:" in line for line in docker("port", controller).splitlines())

        for fault, remedy in (
            (["kill"], ["start"]),
            (["pause"], ["unpause"]),
            (
                ["network", "disconnect", network],
                ["network", "connect", "--alias=controller", network],
            ),
        ):
            docker(*fault, controller)
            stack.shows("sum(slotwise_controller_connected)", [0])
            docker(*remedy, controller)
            stack.shows("sum(slotwise_controller_connected)", [3])
        sent = stack.stop_load_and_compare()

        def learned():
            with stack.client() as client:
                return [
                    service.delivery_rate.value
                    for service in client.get_estimates("edge-1").services
                ]

        stack.compose("stop", *EDGES)  # or the last deliveries might be reported only afterwards
        before = learned()
        stack.compose("down")
        stack.compose("up", "-d", "controller")
        assert wait_until(learned, ignoring=[SlotwiseError]) == pytest.approx(before, rel=0.01)
        assert [edge.arrivals for edge in stack.edges().values()] == sent


def test_one_command_shows_the_tightest_edge_and_the_refused_reload(tmp_path):
    folder = shutil.copytree(ROOT / "deploy/compose", tmp_path / "etc")
    text = (folder / "edge.yaml").read_text() + "  rare: {emulate: {start_time: 2s}}\n"
    for edge, capacity in zip(EDGES, (7, 7, 1), strict=True):
        (folder / f"{edge}.yaml").write_text(text.replace("capacity: 3", f"capacity: {capacity}"))
    mounts = {"volumes": [f"{folder}:/etc/slotwise:ro"]}
    own = {e: mounts | {"command": f"agent /etc/slotwise/{e}.yaml --name {e}"} for e in EDGES}
    (tmp_path / "own.yml").write_text(json.dumps({"services": own}))
    with Stack(need("docker-compose-today"), "docker-compose.yml", tmp_path / "own.yml") as stack:
        stack.compose("up", "-d")
        stack.shows('sum(slotwise_starts_total{edge="edge-3"}) > bool 10', [1])
        (folder / "edge-1.yaml").write_text(text + "capcity: 2\n")
        stack.compose("kill", "--signal=HUP", "edge-1")

        def ranking():
            shown = stack.compose("exec", "-T", "controller", "slotwise", "status")
            return shown.partition("last hour:")[2].splitlines()[3:]

        lines = wait_until(lambda: "REFUSED" in "".join(found := ranking()) and found)
        print(*lines, sep="\n")
        assert lines[0].split()[0] == "edge-3"
        assert [line.split()[0] for line in lines[:3] if "REFUSED" in line] == ["edge-1"]
        assert "at edge-1: /etc/slotwise/edge-1.yaml:15: " in lines[3]

        method = (
            f"http://127.0.0.1:{stack.ports['GRPC']}/slotwise.v1.PlacementService/LocateService"
        )
        asked = json.dumps({"service": "rare", "include_cold": True})
        buf = [need("buf"), "curl", "--protocol=grpc", "--http2-prior-knowledge", "-d", asked]
        found = json.loads(subprocess.check_output([*buf, method]))["locations"]
        print(found)
        assert {each["phase"] for each in found} == {"PHASE_STOPPED"} and len(found) == 3
        assert found[0]["edge"] != "edge-3"


def test_the_etcd_stack_fails_over(compose):
    with Stack(compose, "docker-compose.yml", "docker-compose.etcd.yml") as stack:
        stack.compose("up", "-d")
        stack.shows("up", [1] * 5)
        stack.shows("sum(slotwise_controller_connected)", [3])
        stack.shows("count(sum by (instance) (slotwise_requests_total) > 0)", [3])  # under load
        owner = wait_until(
            lambda: stack.edges()["edge-1"].controller, ignoring=[KeyError, SlotwiseError]
        )
        survivor = "GRPC" if owner.startswith("controller-2") else "GRPC_2"
        stack.compose("kill", owner.partition(":")[0], "etcd-1")
        wait_until(
            lambda: all(
                e.connected and e.controller != owner for e in stack.edges(survivor).values()
            ),
            ignoring=[SlotwiseError],
        )
        stack.stop_load_and_compare(survivor)


def test_three_peers_share_and_outlive_their_controller(compose):
    with Stack(compose, "docker-compose.yml", "docker-compose.peers.yml") as stack:
        stack.compose("up", "-d")
        stack.shows("sum(slotwise_peer_up)", [6])
        stack.shows("count(sum by (instance) (slotwise_peer_forwarded_total) > 0)", [3])
        stack.compose("stop", "controller")
        stack.shows("sum(slotwise_controller_connected)", [0])
        ((_, before),) = stack.query("sum(slotwise_peer_received_total)")
        stack.shows(f"sum(slotwise_peer_received_total) > bool {before}", [1])
        stack.compose("start", "controller")
        stack.stop_load_and_compare(fold=sum)
