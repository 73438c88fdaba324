"""NVIDIA's management library. Cards are numbered as nvidia-smi numbers them."""

import os
from contextlib import suppress
from typing import Any

import pynvml

_SAME = 2**20


class Card:
    def __init__(self, number: int) -> None:
        """Raises NVMLError."""
        pynvml.nvmlInit()
        self._handle = pynvml.nvmlDeviceGetHandleByIndex(number)

    def memory(self) -> tuple[int, int] | None:
        """The bytes in use and in all. None if it has none of its own, and shares the RAM.

        Such a GPU gives no figures, or those of the RAM. Raises NVMLError.
        """
        try:
            memory: Any = pynvml.nvmlDeviceGetMemoryInfo(self._handle)
        except pynvml.NVMLError_NotSupported:
            return None
        ram = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        return (
            None if abs(memory.total - ram) < _SAME else (memory.total - memory.free, memory.total)
        )

    def by_process(self) -> dict[int, int]:
        """Vulkan is listed as graphics. Some drivers give no figures, or the host's ids."""
        used: dict[int, int] = {}
        for listed in (
            pynvml.nvmlDeviceGetGraphicsRunningProcesses,
            pynvml.nvmlDeviceGetComputeRunningProcesses,
        ):
            with suppress(pynvml.NVMLError):
                used |= {p.pid: p.usedGpuMemory for p in listed(self._handle) if p.usedGpuMemory}
        return used


def card_sizes() -> list[int | None]:
    """The bytes of each GPU, or None for one that shares the RAM. Empty with no driver."""
    with suppress(pynvml.NVMLError):
        pynvml.nvmlInit()
        cards = list(map(Card, range(pynvml.nvmlDeviceGetCount())))
        sizes = [memory and memory[1] for memory in map(Card.memory, cards)]
        with suppress(pynvml.NVMLError):  # while it is open, a laptop's card cannot sleep
            for _ in range(len(cards) + 1):
                pynvml.nvmlShutdown()
        return sizes
    return []
