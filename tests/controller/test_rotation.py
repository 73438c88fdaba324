"""SIGHUP replaces tokens, keys and certificates under running streams and requests."""

import http.client
import shutil
import signal
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import pytest
import trustme

from benchmarks.ports import free_port
from slotwise import Client, SlotwiseError
from tests.harness.programs import backend, need, wait_until, write_edge


class Secrets:
    """One generation of everything, written over the files of the one before."""

    def __init__(self, folder, generation):
        authority, self.token = trustme.CA(), f"reader-{generation}"
        self.key, self.ca = f"key-{generation}", folder / f"ca-{generation}.pem"
        authority.cert_pem.write_to_path(self.ca)
        shutil.copy(self.ca, folder / "ca.pem")
        for name in ("controller", "edge"):
            made = authority.issue_cert(name, "127.0.0.1")
            made.cert_chain_pems[0].write_to_path(folder / f"{name}.pem")
            made.private_key_pem.write_to_path(folder / f"{name}.key")
        self.own = {"cert": folder / f"{generation}.pem", "key": folder / f"{generation}.pem"}
        made.private_key_and_cert_chain_pem.write_to_path(self.own["cert"])
        for role in ("agent", "reader", "key"):
            (folder / role).write_text(f"# not {role}-1 or {role}-2\n{role}-{generation}\n")

    def client(self, address, token=None):
        return Client(address, token=token or self.token, ca=self.ca, **self.own)

    def status(self, url, path, token):
        tls = ssl.create_default_context(cafile=self.ca)
        connection = http.client.HTTPSConnection(url.partition("//")[2], context=tls)
        try:
            connection.request("GET", path, headers={"Authorization": f"Bearer {token}"})
            return connection.getresponse().status
        finally:
            connection.close()


def refusal(client):
    with pytest.raises(SlotwiseError) as caught:
        client.get_placement("edge")
    return str(caught.value)


def test_everything_is_rotated_and_nothing_is_dropped(programs, tmp_path):
    old, port = Secrets(tmp_path, 1), free_port()
    flags = "--tls-cert=controller.pem --tls-key=controller.key --tls-ca=ca.pem --mutual-tls"
    flags += " --agent-token-file=agent --reader-token-file=reader"
    controller = programs.controller(*flags.split(), port=port)
    security = {"api_keys_file": "key", "agent_token_file": "agent", "reader_token_file": "reader"}
    security |= {"tls_cert": "edge.pem", "tls_key": "edge.key", "controller_ca": "ca.pem"}
    security |= {"client_cert": "edge.pem", "client_key": "edge.key"}
    services = {"a": {"command": backend("--events", tmp_path / "events")}}
    agent = programs.agent(services, controllers=[controller.address], security=security)
    agent.event("connected")

    def in_force(secrets, revoked):
        with secrets.client(controller.address) as client:
            assert client.get_placement("edge").placement.connected
        with secrets.client(controller.address, revoked.token) as client:
            assert "needs the reader" in refusal(client)
        for url, path, right, wrong in (
            (controller.admin, "/metrics", secrets.token, revoked.token),
            (agent.admin, "/metrics", secrets.token, revoked.token),
            (agent.url, "/v1/models", secrets.key, revoked.key),
        ):
            assert [secrets.status(url, path, token) for token in (right, wrong)] == [200, 401]

    def hang_up(event):
        for program in (controller, agent):
            program.signal(signal.SIGHUP)
            program.event(event)

    with ThreadPoolExecutor() as pool, old.client(controller.address) as watcher:
        watch = watcher.watch_placement("edge")
        next(watch)
        request = pool.submit(old.status, agent.url, f"/upstream/a/?gate={tmp_path}/go", old.key)
        wait_until(lambda: "request" in (tmp_path / "events").read_text(), ignoring=[OSError])

        new = Secrets(tmp_path, 2)
        keys = {path: path.read_bytes() for path in tmp_path.glob("*.key")}
        for path in keys:
            path.write_text("half written")
        hang_up("not_reloaded")
        in_force(old, new)
        for path, data in keys.items():
            path.write_bytes(data)
        hang_up("reloaded")
        in_force(new, old)
        with old.client(controller.address, new.token) as client:
            assert "cannot reach" in refusal(client)

        (tmp_path / "go").touch()
        assert request.result() == 200
        while not next(watch).placement.services[0].placed:
            pass
    assert len(agent.events("connected")) == 1
    controller.kill()
    programs.controller(*flags.split(), port=port)
    agent.event("connected", 2)


def test_an_embedded_controller_is_rotated_with_its_agent(programs, tmp_path):
    (tmp_path / "reader").write_text("old")
    agent = programs.agent({"a": {"emulate": {}}}, security={"reader_token_file": "reader"})
    address = f"127.0.0.1:{agent.event('controller_ready')['listen']}"
    agent.event("connected")
    (tmp_path / "reader").write_text("new")
    agent.signal(signal.SIGHUP)
    agent.event("reloaded")
    with Client(address, token="old") as old, Client(address, token="new") as new:
        assert new.get_placement("edge").placement.connected
        assert "needs the reader" in refusal(old)


@pytest.mark.parametrize("kind", ["agent", "controller"])
def test_a_sighup_while_it_is_still_importing_is_a_reload(programs, tmp_path, kind):
    file = write_edge(tmp_path / "edge.yaml", {"a": {"emulate": {}}})
    arguments = [file] if kind == "agent" else ["--listen=127.0.0.1:0", "--admin=127.0.0.1:0"]
    program = programs.start(kind, *arguments, "--log-format=json", forks=False)
    wait_until(lambda: "numpy" in Path(f"/proc/{program.pid}/maps").read_text())
    program.signal(signal.SIGHUP)
    program.event("reloaded")
    assert program.stop() == 0


async def test_a_certificate_that_no_client_could_use_is_not_put_in_force(live, pki, tmp_path):
    own = pki.issue("controller")
    controller = await live.controller(tls_cert=own.cert, tls_key=own.key)
    settings, both = controller.fleet.settings, tmp_path / "both.pem"
    expired = trustme.CA().issue_cert("127.0.0.1", not_after=datetime(2020, 1, 1))
    expired.private_key_and_cert_chain_pem.write_to_path(both)
    with pytest.raises(SlotwiseError, match="has expired"):
        controller.prepare(replace(settings, tls_cert=both, tls_key=both))
    make = [need("openssl"), "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=a"]
    subprocess.run([*make, "-keyout", own.key, "-out", own.cert], check=True, capture_output=True)
    with pytest.raises(SlotwiseError, match="gRPC cannot use"):
        controller.prepare(settings)
