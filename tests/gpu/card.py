"""Another program's memory on the first card. TORCH_PYTHON names a Python that has PyTorch."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from benchmarks.ports import free_port
from tests.harness.programs import accepts, wait_until

PYTHON = os.environ.get("TORCH_PYTHON", sys.executable)
ALLOCATOR = [PYTHON, str(Path(__file__).with_name("allocator.py"))]
FIRST_CARD = {"CUDA_DEVICE_ORDER": "PCI_BUS_ID", "CUDA_VISIBLE_DEVICES": "0"}


@contextmanager
def other_program(megabytes):
    words = [*ALLOCATOR, str(port := free_port()), str(megabytes)]
    with subprocess.Popen(words, env=os.environ | FIRST_CARD) as process:
        try:
            wait_until(lambda: accepts(port), 120)
            yield process
        finally:
            process.terminate()
