"""The machine's llama-server, and the GPUs that it can use."""

import os
import re
import shutil
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from edge_agent.drm import amd_gpus
from edge_agent.memory.meters.nvml import card_sizes
from slotwise.config.memory import Meter
from slotwise.errors import InputError

_LISTED = re.compile(r"^\s+(([A-Za-z]+)\d+): .*\((\d+) MiB", re.MULTILINE)
_LEAST_CARD = 2 * 10**9
RAM = Meter("ram")


class Machine(NamedTuple):
    meters: dict[str, Meter]
    """By the name that holds llama-server to that device. Empty names need no choosing."""
    has_gpu: bool = False
    is_cuda: bool = False
    remark: str = ""

    def flags_for(self, device: str) -> list[str]:
        return ["--device", device] if device and not self.is_cuda else []

    def env_for(self, device: str) -> dict[str, str]:
        """With a flag alone, CUDA would still take some memory on every card."""
        chosen = {"CUDA_DEVICE_ORDER": "PCI_BUS_ID", "CUDA_VISIBLE_DEVICES": device}
        return chosen if device and self.is_cuda else {}


def find_server(given: str, folder: Path) -> str:
    """A relative path starts at the folder. It may name the program, or the folder that has it."""
    if not given:
        if not shutil.which("llama-server"):
            ways = "install llama.cpp, or give --server, or `models: {server: PATH}` in the file"
            raise InputError(f"llama-server is not on the PATH; {ways}")
        return "llama-server"
    path = folder / os.path.expanduser(given)
    found = shutil.which(path / "llama-server" if path.is_dir() else path.absolute())
    if not (found := found or shutil.which(given)):
        raise InputError(f"the server {given} is not a program that can be run")
    return os.path.abspath(found)


@cache
def machine_of(server: str) -> Machine:
    """It is kept, since another answer would restart every model."""
    listed, cards, inbuilt = _devices_of(server), dict[Meter, int](), list[Meter]()
    backends = {backend for _, backend, _ in listed}
    nvidia = [] if backends == {"ROCm"} else card_sizes()
    for number, size in enumerate(nvidia):
        if size is None:
            inbuilt.append(RAM)
        elif size >= _LEAST_CARD and _is_visible(number):
            cards[Meter("nvidia", number)] = size
    with suppress(OSError, ValueError):
        for number, gpu in enumerate(amd_gpus() if backends != {"CUDA"} else ()):
            if not gpu.is_minor:
                cards[Meter("amd", number)] = gpu.bytes_of("vram_total")
            elif gpu.works_from_ram:
                inbuilt.append(Meter("amd", number))
    if not listed:
        remark = f"{server} lists no device, so it is taken to be built for the CPU"
        return Machine({"": RAM}, remark=remark if cards else "")
    if not cards:
        return Machine({"": next(iter(inbuilt), RAM)}, has_gpu=True)
    if "CUDA" in backends and (own := [each for each in cards if each.kind == "nvidia"]):
        return Machine({str(each.card) * (len(nvidia) > 1): each for each in own}, True, True)
    named = _matched(cards, listed)
    remark = f"check that {server} --list-devices has these in the order of their PCI addresses"
    has_twins = len(set(cards.values())) < len(cards)
    return Machine(named, has_gpu=True, remark=f"{remark}: {', '.join(named)}" * has_twins)


def _is_visible(number: int) -> bool:
    """Whether the agent's own CUDA_VISIBLE_DEVICES allows a card, if it gives them by number."""
    given = os.environ.get("CUDA_VISIBLE_DEVICES", "").replace(" ", "").split(",")
    return str(number) in given or not all(map(str.isdigit, given))


def _devices_of(server: str) -> list[tuple[str, str, int]]:
    """Each one's name, its backend and its bytes. A library for the CPU lists itself with none."""
    try:
        asked = subprocess.run(
            [server, "--list-devices"], stdin=subprocess.DEVNULL, capture_output=True, timeout=60
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"{server} --list-devices cannot be run: {error}") from None
    found = _LISTED.findall(asked.stdout.decode(errors="replace"))
    return [(name, backend, int(size) * 2**20) for name, backend, size in found if int(size)]


def _matched(cards: dict[Meter, int], listed: list[tuple[str, str, int]]) -> dict[str, Meter]:
    """Finds each card by its size, since Vulkan has an order of its own, and counts every GPU."""
    named, left = {}, list(listed)
    for meter, size in list(cards.items())[: len(listed)]:
        best = min(left, key=lambda each: abs(each[2] - size))
        left.remove(best)
        named[best[0] * (len(listed) > 1)] = meter
    return named
