"""The examples, run as they are but for their ports."""

import sys
from pathlib import Path

import pytest

from tests.harness.docker import IMAGE
from tests.harness.programs import BACKEND, ROOT, fetch, need, run_json


@pytest.fixture
def start(programs):
    def example(name, text=None, **options):
        path = ROOT / "examples" / name / "edge.yaml"
        if text is not None:
            (copy := programs.folder / "edge.yaml").write_text(text(path.read_text()))
            path = copy
        ports = ("--listen=127.0.0.1:0", "--admin=127.0.0.1:0", "--controllers=127.0.0.1:1")
        return programs.start("agent", path, *ports, "--log-format=json", **options).ready("agent")

    return example


def test_sessions():
    path = ROOT / "examples/sessions/workload.yaml"
    line = path.read_text().splitlines()[0].split()[2:]
    results = run_json(*line, cwd=ROOT)["policies"]
    assert results["ucb-whittle"]["starts"] < 0.6 * results["lru"]["starts"]


def test_processes(start):
    agent = start("processes")
    for path in (
        "docs/quick-start.md",
        "examples/emulated/edge.yaml",
        "proto/slotwise/v1/agent.proto",
    ):
        assert fetch(f"{agent.url}/upstream/{path}") == (ROOT / path).read_text()


@pytest.mark.slow
def test_containers(start, httpd):
    agent = start(
        "containers",
        lambda t: t.replace("image: busybox", f"image: {IMAGE}").replace("../..", str(ROOT)),
    )
    for path in ("docs/quick-start.md", "proto/slotwise/v1/agent.proto"):
        assert fetch(f"{agent.url}/upstream/{path}") == (ROOT / path).read_text()
    agent.process.terminate()
    agent.event("draining")
    assert agent.stop() == 0  # the second signal, as it has no controller to report to


@pytest.mark.slow
def test_llama_cpp_with_a_stand_in_for_its_server(start, tmp_path):
    stand_in = tmp_path / "llama-server"
    stand_in.write_text(f'#!/bin/sh\necho "$@"\nexec {sys.executable} -S {BACKEND} "$4"\n')
    stand_in.chmod(0o755)
    agent = start("llama-cpp", lambda text: text, env={"PATH": str(tmp_path)})
    for model in ("default", "large"):
        assert model in fetch(
            f"{agent.url}/v1/chat/completions", f'{{"model": "{model}"}}'.encode()
        )
    assert "--model models/chat.gguf --parallel 4" in agent.log
    assert [event["service"] for event in agent.events("stop")] == ["chat"]


@pytest.mark.slow
def test_vllm_sleep_with_a_stand_in_for_its_server(start, tmp_path):
    (tmp_path / "gpu.0").touch()
    server = f'{sys.executable} -S {ROOT}/tests/harness/locking.py "$6" {tmp_path} gpu 1'
    (tmp_path / "vllm").write_text(f'#!/bin/sh\necho "$VLLM_SERVER_DEV_MODE $*"\nexec {server}\n')
    (tmp_path / "vllm").chmod(0o755)
    agent = start("vllm-sleep", env={"PATH": f"{tmp_path}:{Path(need('curl')).parent}"})
    first = [agent.get(name)["pid"] for name in ("small", "medium", "large")]
    assert [agent.get(name)["pid"] for name in ("small", "medium", "large")] == first
    assert "1 serve Qwen/Qwen3-4B --host 127.0.0.1" in agent.log
