"""Each meter, at the files or the library that it reads."""

import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from edge_agent.memory.declared import declared_needs
from edge_agent.memory.lack import sign_of_lack
from edge_agent.memory.meters import amd
from edge_agent.memory.meters.base import MeterError
from edge_agent.memory.meters.command import Command
from edge_agent.memory.meters.nvidia import Nvidia
from edge_agent.memory.meters.processes import Allowance, Family
from edge_agent.memory.meters.ram import Ram
from edge_agent.memory.weights import weights_of
from edge_agent.services.drivers.output import Output, Scrollback
from slotwise.config.edge import load_edge
from slotwise.config.service import ServiceConfig
from tests.harness.card import install_nvml, write_amd_cards
from tests.harness.ggufs import LLAMA_8B, write
from tests.harness.programs import write_edge

MB = 10**6
V2 = {
    "proc/self/cgroup": "0::/system.slice/slotwise.service",
    "proc/self/mountinfo": "30 23 0:26 / {root}/fs rw shared:4 - cgroup2 cgroup2 rw,nsdelegate",
    "fs/system.slice/slotwise.service/memory.max": "max",
    "fs/system.slice/slotwise.service/memory.high": 2000 * MB,
    "fs/system.slice/slotwise.service/memory.stat": f"anon {90 * MB}\nfile {1500 * MB}",
    "fs/system.slice/memory.max": 3000 * MB,
    "fs/system.slice/memory.stat": f"anon {1400 * MB}\nshmem {100 * MB}\nanon_thp {MB}",
}
V1_IN_A_CONTAINER = {
    "proc/self/cgroup": "5:cpu,cpuacct:/docker/a1\n4:memory:/docker/a1\n0::/",
    "proc/self/mountinfo": "31 23 0:27 /docker/a1 {root}/cpu ro - cgroup cgroup rw,cpu,cpuacct\n"
    "32 23 0:28 /docker/a1 {root}/fs ro master:9 - cgroup cgroup rw,memory",
    "fs/memory.limit_in_bytes": 1000 * MB,
    "fs/memory.stat": f"rss {MB}\ntotal_cache {800 * MB}\ntotal_rss {150 * MB}",
}
NO_LIMIT = V1_IN_A_CONTAINER | {"fs/memory.limit_in_bytes": 9223372036854771712}


@pytest.mark.parametrize(
    ("files", "total", "rest"),
    [(V2, 2000, 500), (V1_IN_A_CONTAINER, 1000, 150), (NO_LIMIT, 8192, 2048)],
    ids=["v2", "v1", "no limit"],
)
def test_ram_is_what_the_tightest_control_group_leaves(tmp_path, monkeypatch, files, total, rest):
    meminfo = "MemTotal: 8000000 kB\nMemFree: 100 kB\nMemAvailable: 6000000 kB"
    for name, text in (files | {"proc/meminfo": meminfo}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n".format(root=tmp_path))
    monkeypatch.setattr("edge_agent.memory.meters.ram.PROC", tmp_path / "proc")
    assert Ram().read({})[:2] == (total, rest)


def test_pages_that_a_family_shares_are_counted_once():
    forking = (
        "import os; x = b'x' * 10**8; os.fork(); os.fork(); os.write(1, b'\\n'); os.read(0, 1)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-S", "-c", forking], **pipes) as process:
        assert process.stdout.read(4) == b"\n" * 4
        family = [parent := psutil.Process(process.pid), *parent.children(recursive=True)]
        memory = Family(Allowance()).read([each.pid for each in family])
        assert memory.use == pytest.approx(sum(p.memory_full_info().pss for p in family), rel=0.05)
        assert 100 * MB < memory.firm <= memory.use <= memory.peak < 130 * MB


def test_amd_cards_go_by_their_pci_addresses(tmp_path, monkeypatch):
    write_amd_cards(monkeypatch, tmp_path, [16000 * MB, 512 * MB], used=300 * MB)
    assert amd.Amd(1).read({})[:2] == (512, 300)
    with pytest.raises(MeterError, match="has 2 amdgpu cards"):
        amd.Amd(2).read({})


def test_a_card_that_nvml_lacks_is_named(tmp_path, monkeypatch):
    install_nvml(monkeypatch, [tmp_path])
    with pytest.raises(MeterError, match="NVML says: Invalid Argument"):
        Nvidia(1).read({})


@pytest.mark.parametrize("text", ["3000000 8000000", "3MB, 8MB", " 3 MB / 0.008 GB\n"])
def test_a_command_may_print_units(text):
    assert Command(["echo", text], Path()).read({})[:2] == (8, 3)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("echo 9000000 8000000", "cannot be right"),
        ("echo 300 8000", "cannot be right"),
        ("echo -1 8000000", "it printed '-1 8000000'"),
        ("echo nan nan", "it printed"),
        ("true", "it printed ''"),
        ("yes", "far more than two numbers"),
        ("echo 1MB 2MB; exit 3", "code 3"),
    ],
)
def test_a_commands_nonsense_is_no_reading(script, message):
    with pytest.raises(MeterError, match=message):
        Command(["sh", "-c", script], Path()).read({})


def test_a_first_guess_finds_the_weights_that_a_command_names(tmp_path):
    (tmp_path / "whole").mkdir()
    sizes = {"a-00001-of-00002.gguf": 1, "a-00002-of-00002.gguf": 2, "eye s.gguf": 4, "log.txt": 8}
    for name, size in (sizes | {"whole/m.safetensors": 16, "whole/m.bin": 32}).items():
        (tmp_path / name).touch()
        os.truncate(tmp_path / name, size)

    def weights(**keys):
        return weights_of(ServiceConfig(cwd=tmp_path, **keys)).most

    assert weights(command="x -m a-00001-of-00002.gguf --mmproj='eye s.gguf' > log.txt") == 7
    container = {"image": "x", "port": 1, "command": "x /models", "volumes": "./whole:/models"}
    assert weights(container=container) == 16


def test_what_a_server_does_with_free_memory_is_read_from_its_command(tmp_path, monkeypatch):
    write(tmp_path / "a.gguf", keys=LLAMA_8B, megabytes=5000)
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path))
    write(tmp_path / "models--Qwen--B/snapshots/1/model.safetensors", megabytes=4000)
    (tmp_path / "models--Qwen--B/refs").mkdir()
    (tmp_path / "models--Qwen--B/refs/main").write_text("1")

    def declared(command):
        file = write_edge(
            tmp_path / "e", {"a": {"command": command}}, capacity="auto", meter="nvidia:0"
        )
        own = declared_needs(load_edge(file))["a", ""]
        return own.weights, own.guess // 1000, own.enough // 1000, own.adapts, own.fills

    assert declared("llama-server -m a.gguf") == (5000, 22, 6, True, True)
    assert declared("llama-server -m a.gguf -c 32768 -ngl 99") == (5000, 9, 0, False, False)
    assert declared("llama-server -m a.gguf -c 32768 -ctk q8_0 -ctv q8_0")[1] == 7
    assert declared("llama-server -m a.gguf -c 512 -ngl 10")[0] == 0
    assert declared("llama-server -m a.gguf --device none")[0] == 0
    assert declared("llama-server --models-dir .")[0] == 0
    assert declared(f"docker run -v {tmp_path}:/m llama.cpp:server -m /m/a.gguf -c 512")[0] == 5000
    assert declared("python -m vllm.entrypoints.openai.api_server --model Qwen/B")[-1]
    assert declared("vllm serve Qwen/B") == (4000, 0, 4, False, True)
    assert declared("vllm serve Qwen/B --gpu-memory-utilization 0.5") == (4000, 4, 0, False, False)


BACKTRACE = b"/lib/libggml-base.so(ggml_abort+0x11e)[0x7f3a1c2b4d5e]\n" * 400


@pytest.mark.parametrize(
    ("how", "output", "starting", "is_lack"),
    [
        ("exited with code 1", b"which is larger than the available KV cache memory", True, True),
        (
            "exited with code 0",
            b"torch.OutOfMemoryError: CUDA out of memory" + BACKTRACE,
            False,
            True,
        ),
        ("killed by signal 6", b"CUDA error: out of memory\n" + BACKTRACE, False, True),
        (
            "killed by signal 6",
            b"CUDA error: CUBLAS_STATUS_ALLOC_FAILED\n" + BACKTRACE,
            False,
            True,
        ),
        ("killed by signal 6", b"allocateMemory: ErrorOutOfDeviceMemory" + BACKTRACE, False, True),
        ("killed by signal 6", b"prompt: my laptop is out of memory\n" + BACKTRACE, False, False),
    ],
    ids=["vLLM's start", "vLLM's engine", "CUDA", "cuBLAS", "Vulkan", "a client's words"],
)
async def test_a_lack_of_memory_is_known_however_it_is_said(how, output, starting, is_lack):
    (kept := Output("a", Scrollback())).feed(output)
    assert bool(sign_of_lack(f"it {how}", kept.recent, 0, starting=starting)) == is_lack
