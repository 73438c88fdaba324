"""The examples' gRPC server, PostgreSQL, Redis, Piper and web server, in one slot."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest
import redis
import yaml
from huggingface_hub import hf_hub_download
from wyoming.audio import AudioChunk, AudioStop
from wyoming.client import AsyncTcpClient
from wyoming.info import Describe, Info
from wyoming.tts import Synthesize

from benchmarks.ports import free_port
from tests.harness.programs import ROOT, fetch, missing, need, wait_until

EXAMPLES = {"ranker": "grpc", "files": "grpc", "db": "postgres", "cache": "postgres"}
EXAMPLES["speech"] = "wyoming"
VOICE = "en/en_US/ljspeech/medium/en_US-ljspeech-medium.onnx"
ASKED = {"query": "boots", "texts": ["a teapot", "walking shoes"]}


@pytest.fixture
def home():
    """A folder that PostgreSQL may enter. It refuses to run as root."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None) or missing("postgresql")
    user = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"] * (not os.getuid())
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).chmod(0o777)
        (folder / "postgres").write_text(
            f'#!/bin/sh\nexec {" ".join(user)} {programs}/postgres "$@"'
        )
        (folder / "postgres").chmod(0o755)
        initdb = [*user, programs / "initdb", "-D", "data", "-U", "me", "--no-sync"]
        subprocess.run(initdb, cwd=folder, check=True, capture_output=True)
        shutil.copytree(ROOT / "examples/grpc", folder, dirs_exist_ok=True)
        folder.chmod(0o777)
        (folder / "models").mkdir()
        for end in ("", ".json"):
            voice = hf_hub_download("rhasspy/piper-voices", VOICE + end)
            (folder / f"models/speech.onnx{end}").symlink_to(voice)
        yield folder


class Box:
    def __init__(self, programs, home, delay=0):
        self.ports, services = {name: free_port() for name in EXAMPLES}, {}
        for name, example in EXAMPLES.items():
            file = yaml.safe_load((ROOT / "examples" / example / "edge.yaml").read_text())
            service = file.get("defaults", {}) | file["services"][name] | {"cwd": home}
            service["command"] = f"sleep {delay}; exec {service['command']}"
            own = {"listen": f"127.0.0.1:{self.ports[name]}"} if "listen" in service else {}
            services[name] = service | own
        need("redis-server")
        path = os.pathsep.join(map(str, (home, Path(sys.executable).parent, os.environ["PATH"])))
        self.agent = programs.agent(
            services,
            grpc_listen=f"127.0.0.1:{self.ports['ranker']}",
            options={"env": os.environ | {"PATH": path}},
        )
        self.redis = redis.Redis("127.0.0.1", self.ports["cache"])

    def starts(self, name):
        return self.agent.metric("slotwise_starts_total", service=name)

    def rank(self):
        sys.path.append(str(ROOT / "examples/grpc"))
        messages, services = grpc.protos_and_services("ranker.proto")
        sys.path.pop()
        with grpc.insecure_channel(f"127.0.0.1:{self.ports['ranker']}") as channel:
            return list(services.RankerStub(channel).Rank(messages.RankRequest(**ASKED)).scores)

    def buf_curl(self):
        """It learns the messages by reflection."""
        url = f"http://127.0.0.1:{self.ports['ranker']}/shop.v1.Ranker/Rank"
        flags = ("--protocol=grpc", "--http2-prior-knowledge", "-d", json.dumps(ASKED))
        return json.loads(subprocess.check_output([need("buf"), "curl", *flags, url]))["scores"]

    def psql_command(self):
        return [need("psql"), "-Atq", "-h127.0.0.1", f"-p{self.ports['db']}", "-Ume", "postgres"]

    def psql(self, statement):
        return subprocess.check_output([*self.psql_command(), "-c", statement], text=True).strip()

    async def describe(self):
        async with AsyncTcpClient("127.0.0.1", self.ports["speech"]) as client:
            await client.write_event(Describe().event())
            return Info.from_event(await client.read_event())

    async def speak(self):
        """The seconds of sound."""
        async with AsyncTcpClient("127.0.0.1", self.ports["speech"]) as client:
            await client.write_event(Synthesize("The door is open.").event())
            seconds = 0
            while not AudioStop.is_type((event := await client.read_event()).type):
                if AudioChunk.is_type(event.type):
                    seconds += AudioChunk.from_event(event).seconds
            return seconds

    def web(self):
        return fetch(f"{self.agent.url}/upstream/files/ranker.proto")


@pytest.mark.timeout(600)
async def test_each_client_outwaits_a_start_of_thirty_seconds(programs, home):
    box = Box(programs, home, delay=30)
    with ThreadPoolExecutor() as pool:
        for far, near in (each.result() for each in [*map(pool.submit, (box.rank, box.buf_curl))]):
            assert far < near
    assert box.psql("select 6 * 7") == "42"
    assert box.redis.incr("visits") == 1  # though it hangs up and calls again meanwhile
    assert await box.speak() > 0.5
    assert "service Ranker" in box.web()
    assert [box.starts(name) for name in EXAMPLES] == [1] * 5
    assert box.agent.metric("slotwise_placed") == 1

    for _ in range(3):
        assert "speech" in [voice.name for voice in (await box.describe()).tts[0].voices]
    assert box.starts("speech") == box.agent.metric("slotwise_placed", service="files") == 1
    assert box.agent.stop() == 0


@pytest.mark.timeout(600)
async def test_rows_and_keys_outlive_twenty_evictions(programs, home):
    box = Box(programs, home)
    box.psql("create table visits (n int)")
    for number in range(1, 21):
        assert box.psql(
            f"insert into visits values ({number}); select count(*) from visits"
        ) == str(number)
        assert box.redis.incr("visits") == number
        if number > 1:  # the first connection falls silent, is cut, and is made again unasked
            box.redis.close()
    assert box.psql("select sum(n) from visits") == "210" and box.redis.get("visits") == b"20"
    assert min(box.starts("db"), box.starts("cache")) >= 21
    for sign in ("did not stop within", "not properly shut down"):
        assert sign not in box.agent.log
    assert box.agent.metric("slotwise_requests_total", outcome="failed") == 0
    assert box.agent.stop() == 0


def test_ctrl_c_cancels_a_query_that_another_service_waits_for(programs, home):
    box = Box(programs, home)
    long = [*box.psql_command(), "-c", "select pg_sleep(600)"]
    with subprocess.Popen(long, stderr=subprocess.PIPE, text=True) as psql:
        wait_until(lambda: "PgSleep" in box.psql("select wait_event from pg_stat_activity"))
        with ThreadPoolExecutor() as pool:
            waiter = pool.submit(box.web)
            wait_until(lambda: '"draining"' in fetch(f"{box.agent.admin}/services"), 90)
            psql.send_signal(signal.SIGINT)
            assert "canceling statement" in psql.communicate(timeout=30)[1]
            assert "Ranker" in waiter.result()
