"""The `slotwise` command, as a user runs it."""

import asyncio
import inspect
import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.harness.forked import Forked, run_forked

ROOT = Path(__file__).parents[2]
SLOTWISE = [sys.executable, "-m", "slotwise_cli"]
BACKEND = str(Path(__file__).with_name("backend.py"))
PATIENCE = 40


def backend(*flags):
    """With -E, it finds its modules even under an agent that was given PYTHONSAFEPATH."""
    return [sys.executable, "-SE", BACKEND, "${PORT}", *map(str, flags)]


def need(program):
    """A program's path. Without it the test is skipped, except in CI, which must have them all."""
    places = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    if path := shutil.which(program, path=places):
        return path
    return missing(program)


def missing(what):
    (pytest.fail if os.environ.get("SLOTWISE_TEST_ALL") else pytest.skip)(f"needs {what}")


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def run(*arguments, **options):
    words = list(map(str, arguments))
    if options.keys() <= {"cwd"}:
        return run_forked(words, 300, **options)
    options |= {"capture_output": True, "text": True, "timeout": 300}
    return subprocess.run([*SLOTWISE, *words], **options)


def run_json(*arguments, **options):
    done = run(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def wait_until(condition, seconds=PATIENCE, ignoring=()):
    deadline = time.monotonic() + seconds
    while True:
        with suppress(*ignoring):
            if result := condition():
                return result
        if time.monotonic() > deadline:
            result = condition()
            assert result, f"still false after {seconds} s: {inspect.getsource(condition).strip()}"
            return result
        time.sleep(0.03)


async def until(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while True:
        result = condition()
        if result := await result if inspect.isawaitable(result) else result:
            return result
        assert time.monotonic() < deadline, f"still false: {inspect.getsource(condition).strip()}"
        await asyncio.sleep(0.01)


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def fetch(url, data=None):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, data, timeout=PATIENCE) as answer:
        return answer.read().decode()


def metric(text, name, **labels):
    """The sum of the samples that have these labels."""
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
    found = [s.value for s in samples if s.name == name and labels.items() <= s.labels.items()]
    assert found, f"no sample of {name} {labels}"
    return sum(found)


class Program:
    def __init__(self, folder, name, arguments, program=SLOTWISE, forks=False, **options):
        self.log_path = folder / f"{name}.log"
        with self.log_path.open("w") as log:
            words = list(map(str, arguments))
            if forks:
                self.process = Forked(words, folder, self.log_path)
            else:
                streams = {"stdout": subprocess.PIPE, "stderr": log, "text": True}
                self.process = subprocess.Popen([*program, *words], cwd=folder, **streams | options)
        self.pid, self.signal = self.process.pid, self.process.send_signal

    @property
    def log(self):
        return self.log_path.read_text()

    def events(self, name):
        entries = [json.loads(line) for line in self.log.split("\n")[:-1] if line.startswith("{")]
        return [entry for entry in entries if entry.get("event") == name]

    def event(self, name, count=1):
        wait_until(lambda: len(self.events(name)) >= count or self.process.poll() is not None)
        assert len(self.events(name)) >= count, self.log
        return self.events(name)[-1]

    def ready(self, kind):
        ports = self.event(f"{kind}_ready")
        self.address = f"127.0.0.1:{ports['listen']}"
        self.url, self.admin = f"http://{self.address}", f"http://127.0.0.1:{ports['admin']}"
        return self

    def metric(self, name, **labels):
        return metric(fetch(f"{self.admin}/metrics"), name, **labels)

    def get(self, service, path=""):
        return json.loads(fetch(f"{self.url}/upstream/{service}/{path}"))

    def report(self, seconds=200):
        output = self.process.communicate(timeout=seconds)[0]
        assert output, self.log
        return json.loads(output)

    def stop(self):
        self.process.terminate()
        return self.process.wait(PATIENCE)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Programs:
    """Starts programs, and ends whichever are left."""

    def __init__(self, folder, forks=False):
        """If it `forks`, so are the servers that need no options of their own."""
        self.folder, self.started, self._forks = folder, [], forks

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for program in self.started:
            program.kill()
            if program.process.stdout:
                program.process.stdout.close()

    def start(self, *arguments, forks=True, **options):
        name = f"{arguments[0]}-{len(self.started)}"
        forks = forks and self._forks and arguments[0] in ("agent", "controller") and not options
        self.started.append(Program(self.folder, name, arguments, forks=forks, **options))
        return self.started[-1]

    def controller(self, *flags, port=0, **options):
        ports = ("--listen", f"127.0.0.1:{port}", "--admin", "127.0.0.1:0")
        program = self.start("controller", *ports, "--log-format=json", *flags, **options)
        return program.ready("controller")

    def agent(self, services, *, options=None, **keys):
        file = write_edge(self.folder / f"edge-{len(self.started)}.yaml", services, **keys)
        program = self.start("agent", file, "--log-format=json", **(options or {}))
        program.file = file
        return program.ready("agent")

    def load(self, agent, *flags):
        return self.start("load", agent.url, *flags, "--json")


def write_edge(path, services, **keys):
    ports = {"listen": "127.0.0.1:0", "admin": "127.0.0.1:0"}
    edge = {"name": "edge", "capacity": 1, **ports, "services": services, **keys}
    if "controllers" not in keys:
        edge["embedded"] = ports | keys.get("embedded", {})
    path.write_text(json.dumps(edge, ensure_ascii=False, default=str))
    return path
