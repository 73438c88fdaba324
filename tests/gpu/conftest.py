"""These tests do without tests/conftest.py, which needs a browser and much else."""

import subprocess

import pytest

from edge_agent.memory.meters.nvidia import Nvidia
from edge_agent.memory.meters.nvml import card_sizes
from tests.gpu.card import PYTHON
from tests.harness.programs import Programs


@pytest.fixture
def programs(tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "state"))
    with Programs(tmp_path) as running:
        yield running


@pytest.fixture
def free():
    """The megabytes that the card has free."""
    if not card_sizes():
        pytest.skip("needs an NVIDIA card")
    if subprocess.run([PYTHON, "-c", "import torch; torch.cuda.init()"]).returncode:
        pytest.fail(f"{PYTHON} has no PyTorch for CUDA; set TORCH_PYTHON to one that has")
    reading = Nvidia(0).read({})
    return reading.total - reading.rest
