"""Redis and PostgreSQL keep every write that they have acknowledged, with no key to ask for it."""

import os
import shlex
import shutil
import signal
import subprocess
import tempfile
import uuid
from pathlib import Path

import pytest
import redis

from benchmarks.ports import free_port
from tests.harness.docker import build_image, remove_all_of
from tests.harness.programs import fetch, missing, need, wait_until

KEYS = 13
"""Redis is made to take a second to save each, which is more in all than the default 10 s."""
OTHER = {"emulate": {"delivery_time": 0}}
each_way = pytest.mark.parametrize("way", ["process", "container"])


@pytest.fixture
def name():
    edge = f"test-{uuid.uuid4().hex[:8]}"
    yield edge
    if shutil.which("docker"):
        remove_all_of(edge)


class Box:
    """An agent with a database, and another service that evicts it."""

    def __init__(self, programs, name, service, other=OTHER):
        self._other = other
        self._programs, self._name, self.port = programs, name, free_port()
        self._service = service | {"protocol": "tcp", "listen": f"127.0.0.1:{self.port}"}
        self.boot()

    def boot(self):
        services = {"db": self._service, "other": self._other}
        self.agent = self._programs.agent(services, name=self._name)

    def go_through(self, event):
        agent = self.agent
        if "eviction" in event or "pause" in event:
            agent.get("other")
        if "unload" in event:
            fetch(f"{agent.admin}/unload", b"")
        if "SIGTERM" in event:
            agent.signal(signal.SIGTERM)
            agent.event("draining")
        if "SIGKILL" in event:
            if "SIGTERM" in event:
                wait_until(lambda: "Saving the final RDB snapshot" in agent.log)
            agent.kill()
        if "SIG" in event:
            agent.process.wait(120)
            self.boot()


def redis_service(way):
    server = need("redis-server")
    command = [server, "--port", "${PORT}", "--rdb-key-save-delay", "1000000"]
    if way == "process":
        return {"command": [*command, "--bind", "127.0.0.1"]}
    image = build_image("slotwise-test-redis", [server], "VOLUME /data", "WORKDIR /data")
    command += ["--protected-mode", "no"]
    return {"container": {"image": image, "port": 6379, "command": command}}


@each_way
@pytest.mark.parametrize(
    "event",
    [
        "eviction",
        "pause and unload",
        "SIGTERM",
        "SIGKILL",
        "pause and SIGKILL",
        "SIGTERM and SIGKILL",
    ],
)
def test_redis_keeps_every_key_through_a_slow_save(programs, name, way, event):
    # At a second SIGINT, Redis gives up its save.
    keys = {"stop_signal": "INT"} if event == "SIGTERM and SIGKILL" else {}
    keys |= {"evict": "pause", "silence": 1} if "pause" in event else {}
    box = Box(programs, name, redis_service(way) | keys)
    with redis.Redis("127.0.0.1", box.port, socket_timeout=60) as client:
        assert all(client.set(f"key-{number}", number) for number in range(KEYS))
    first = box.agent
    box.go_through(event)
    with redis.Redis("127.0.0.1", box.port, socket_timeout=60) as client:
        assert client.dbsize() == KEYS
        client.config_set("rdb-key-save-delay", 0)
    assert "SIGKILL" in event or "db is still writing" in first.log
    assert box.agent.stop() == 0


@pytest.fixture
def postgres(way):
    """Commits are not flushed for 10 s, so only an orderly stop keeps the last of them."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None) or missing("postgresql")
    initdb = [programs / "initdb", "-U", "me", "--no-sync", "--locale=C", "-A", "trust", "-D"]
    server = [programs / "postgres", "-p", "${PORT}", "-k", "", "-c", "synchronous_commit=off"]
    server += ["-c", "wal_writer_delay=10s"]
    ready = {"ready_command": [programs / "pg_isready", "-h", "127.0.0.1", "-p", "${PORT}"]}
    if way == "process":
        user = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"]
        user *= not os.getuid()
        with tempfile.TemporaryDirectory() as folder:
            Path(folder).chmod(0o777)
            subprocess.run([*user, *initdb, "data"], cwd=folder, check=True, capture_output=True)
            yield {"command": [*user, *server, "-D", "data"], "cwd": folder, **ready}
        return
    shared = Path("/usr/share/postgresql", programs.parent.name)
    libraries = [programs.parent / f"lib/{each}.so" for each in ("plpgsql", "dict_snowball")]
    files = [initdb[0], server[0], *libraries, shared, "/bin/sh", "/etc/passwd", "/var/tmp/"]
    image = build_image("slotwise-test-postgres", files, "VOLUME /var/tmp", "USER postgres")
    data = "/var/tmp/data"
    script = f"""
        test -d {data} || {shlex.join(map(str, initdb))} {data}
        echo 'host all all all trust' >> {data}/pg_hba.conf
        exec {shlex.join(map(str, server))} -D {data} -h 0.0.0.0
    """
    yield {
        "container": {"image": image, "port": 5432, "command": ["/bin/sh", "-c", script]},
        **ready,
    }


@each_way
def test_postgresql_keeps_every_row_through_evictions_and_a_killed_agent(programs, name, postgres):
    box = Box(programs, name, postgres)

    def psql(statement):
        words = [need("psql"), "-Atq", "-h127.0.0.1", f"-p{box.port}", "-Ume", "postgres"]
        return subprocess.check_output([*words, "-c", statement], text=True).split()

    psql("create table notes (after text)")
    events = ["SIGKILL", "eviction", "SIGTERM", "eviction", "SIGKILL"]
    for count, event in enumerate(events, 1):
        psql(f"insert into notes values ('{event}')")
        box.go_through(event)
        assert psql("select after from notes") == events[:count]
        assert "not properly shut down" not in box.agent.log
    assert box.agent.stop() == 0


@each_way
def test_a_statement_that_has_sent_a_notice_runs_to_its_end(programs, name, postgres):
    box = Box(programs, name, postgres | {"silence": 0.2}, OTHER | {"max_wait": 0.2})
    words = [need("psql"), "-Atq", "-h127.0.0.1", f"-p{box.port}", "-Ume", "postgres", "-c"]
    statement = "drop table if exists t; create table t as select 7 x from pg_sleep(4)"
    with subprocess.Popen([*words, statement], stderr=subprocess.PIPE, text=True) as psql:
        assert "NOTICE" in psql.stderr.readline()
        box.go_through("eviction")
    assert psql.returncode == 0
    assert subprocess.check_output([*words, "select x from t"], text=True) == "7\n"
