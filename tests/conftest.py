import asyncio
import gc
import logging
import os
import sys
import uuid
from pathlib import Path
from types import SimpleNamespace

import pytest
import trustme
import uvloop
from hypothesis import HealthCheck, settings
from playwright.async_api import async_playwright, expect

import slotwise  # noqa: F401 - it configures grpc, so it has to be imported first
from slotwise.daemon.ports import raise_file_limit
from slotwise.wire.channels import Identity
from tests.harness.docker import build_httpd
from tests.harness.etcd import Cluster
from tests.harness.live import Live
from tests.harness.programs import Programs, need

SLOW_SUITES = ("real", "release")
CHROMIUM = Path(__file__).parent / "harness" / "chromium.py"

asyncio.set_event_loop_policy(uvloop.EventLoopPolicy())
raise_file_limit()
settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_itemcollected(item):
    """A browser or a container takes seconds of CPU, which `make test` does not have to spare."""
    if {"browser", "httpd"} & {*item.fixturenames} and item.path.parent.name not in SLOW_SUITES:
        item.add_marker("slow")


def pytest_collection_finish():
    """As in the programs: what was imported is kept out of the garbage collector's rounds."""
    gc.freeze()
    gc.set_threshold(10_000, 10, 10)


@pytest.fixture(autouse=True)
def own_state_folder(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", f"{tmp_path_factory.getbasetemp()}/state-{uuid.uuid4()}")


@pytest.fixture
def protocol():
    """`every_protocol` takes its place."""
    return "http"


@pytest.fixture
async def live(tmp_path, caplog, protocol):
    caplog.set_level(logging.INFO)
    async with Live(tmp_path, protocol) as running:
        yield running
    records = caplog.get_records("call") + caplog.records
    assert not [record.exc_info for record in records if record.exc_info], "a traceback was logged"


@pytest.fixture
def programs(tmp_path, request):
    """Only `make test` forks its servers. The slower suites start them as a user does."""
    is_slow = request.node.get_closest_marker("slow") or request.path.parent.name in SLOW_SUITES
    with Programs(tmp_path, forks=not is_slow) as running:
        yield running
    for program in running.started:
        own = [line for line in program.log.splitlines() if "edge_agent.output" not in line]
        assert "Traceback" not in "".join(own), program.log


@pytest.fixture(scope="session")
def etcd(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("etcd")) as cluster:
        yield cluster.wait()


@pytest.fixture(scope="session")
def httpd():
    return build_httpd()


@pytest.fixture
async def browser():
    """Chromium, to which every name under .test is this machine."""
    flags = ["--no-sandbox", "--no-proxy-server", "--host-resolver-rules=MAP *.test 127.0.0.1"]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = os.environ | {"CHROMIUM": need("chromium"), "PATH": path}
    expect.set_options(timeout=30_000)
    async with async_playwright() as playwright:
        running = await playwright.chromium.launch(executable_path=CHROMIUM, args=flags, env=env)
        yield running
        await running.close()


@pytest.fixture
def pki(tmp_path):
    """A certificate authority. `issue(NAME)` gives an Identity for that name and for loopback."""
    authority, ca = trustme.CA(), tmp_path / "ca.pem"
    authority.cert_pem.write_to_path(ca)

    def issue(name, token=None, by=authority):
        made, cert, key = (
            by.issue_cert(name, "127.0.0.1"),
            tmp_path / f"{name}.pem",
            tmp_path / f"{name}.key",
        )
        made.cert_chain_pems[0].write_to_path(cert)
        made.private_key_pem.write_to_path(key)
        return Identity(token, ca, cert, key)

    return SimpleNamespace(ca=ca, issue=issue)
