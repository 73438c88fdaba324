"""A real etcd cluster on loopback."""

import json
import subprocess

from benchmarks.ports import free_port
from tests.harness.programs import fetch, need, wait_until


class Cluster:
    def __init__(self, folder, members=1, tls=(), flags=()):
        self._program, self._folder, self._tls = need("etcd"), folder, tls
        self.flags = flags
        self.ports = [(free_port(), free_port()) for _ in range(members)]
        self.processes = {}
        self.endpoints = ",".join(f"127.0.0.1:{client}" for client, _ in self.ports)

    def __enter__(self):
        for member in range(len(self.ports)):
            self.start(member)
        return self

    def __exit__(self, *_):
        for member in list(self.processes):
            self.kill(member)

    def start(self, member):
        peers = [f"http://127.0.0.1:{peer}" for _, peer in self.ports]
        client = f"{'https' if self._tls else 'http'}://127.0.0.1:{self.ports[member][0]}"
        flags = {
            "name": f"m{member}",
            "data-dir": self._folder / f"etcd-{member}",
            "listen-client-urls": client,
            "advertise-client-urls": client,
            "listen-peer-urls": peers[member],
            "initial-advertise-peer-urls": peers[member],
            "initial-cluster": ",".join(f"m{n}={url}" for n, url in enumerate(peers)),
        }
        command = [
            self._program,
            *(f"--{k}={v}" for k, v in flags.items()),
            *self._tls,
            *self.flags,
        ]
        with (self._folder / f"etcd-{member}.log").open("a") as log:
            self.processes[member] = subprocess.Popen(command, stdout=log, stderr=log)

    def kill(self, member):
        process = self.processes.pop(member)
        process.kill()
        process.wait()

    def wait(self):
        def healthy():
            urls = [f"http://127.0.0.1:{self.ports[member][0]}/health" for member in self.processes]
            return all(json.loads(fetch(url))["health"] == "true" for url in urls)

        wait_until(healthy, ignoring=[OSError])
        return self

    def leader(self):
        for member in self.processes:
            if "etcd_server_is_leader 1" in fetch(
                f"http://127.0.0.1:{self.ports[member][0]}/metrics"
            ):
                return member
        raise AssertionError("etcd has no leader")

    def leases(self):
        url = f"http://127.0.0.1:{self.ports[next(iter(self.processes))][0]}/v3/lease/leases"
        return len(json.loads(fetch(url, b"{}")).get("leases", ()))
