"""The machine's llama-server, and the cards that it can use."""

import os
import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from edge_agent.memory.meters.amd import amd_cards
from edge_agent.memory.meters.base import MeterError
from edge_agent.memory.meters.nvidia import nvidia_cards
from slotwise.errors import InputError
from slotwise_cli.init.models import Say

_LEAST_CARD = 2 * 10**9  # a smaller one is part of a processor, and works from RAM
_CHOOSERS = {
    "CUDA": {"CUDA_DEVICE_ORDER": "PCI_BUS_ID", "CUDA_VISIBLE_DEVICES": "${DEVICE}"},
    "ROCm": {"HIP_VISIBLE_DEVICES": "${DEVICE}"},
    "Vulkan": {"GGML_VK_VISIBLE_DEVICES": "${DEVICE}"},
}


class Cards(NamedTuple):
    meter: str
    sizes: dict[int, int]
    """In bytes, by the meter's numbers."""
    env: dict[str, str]
    """What holds a server to the card that it is given."""


def find_server(given: Path | None) -> str:
    if given is None and shutil.which("llama-server"):
        return "llama-server"
    if given is None:
        raise InputError("llama-server is not on the PATH; install llama.cpp, or give --server")
    if not (found := shutil.which(given / "llama-server" if given.is_dir() else given.absolute())):
        raise InputError(f"--server: {given} is not a program that can be run")
    return os.path.abspath(found)


def find_cards(server: str, say: Say) -> Cards | None:
    """None if the models will run in RAM."""
    backend = _backend(server)
    for meter, sizes in (("nvidia", _nvidia(backend, say)), ("amd", _amd())):
        usable = {number: size for number, size in enumerate(sizes) if size >= _LEAST_CARD}
        if usable and backend is None:
            say(f"{server} lists no device, so it is taken to be built for the CPU")
        elif usable and backend:
            if len(sizes) > 1 and backend != "CUDA":
                say(f"check that {backend} numbers the cards as the meters do, by PCI address")
            return Cards(meter, usable, _CHOOSERS[backend] if len(sizes) > 1 else {})
    return None


def _backend(server: str) -> str | None:
    with suppress(OSError, subprocess.TimeoutExpired):
        asked = subprocess.run(
            [server, "--list-devices"], stdin=subprocess.DEVNULL, capture_output=True, timeout=30
        )
        listed = re.findall(r"(?m)^\s+([A-Za-z]+)\d+: ", asked.stdout.decode(errors="replace"))
        return next((backend for backend in _CHOOSERS if backend in listed), None)
    return None


def _nvidia(backend: str | None, say: Say) -> list[int]:
    try:
        return nvidia_cards() if backend != "ROCm" else []
    except InputError as error:
        if backend == "CUDA":
            raise InputError(f"llama-server has an NVIDIA card, and {error}") from None
        if shutil.which("nvidia-smi") and backend:
            say(f"an NVIDIA card is not looked for, since {error}")
        return []


def _amd() -> list[int]:
    with suppress(OSError, MeterError):
        return amd_cards()
    return []
