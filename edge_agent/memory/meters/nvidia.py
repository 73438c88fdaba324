"""An NVIDIA card, by NVML. Cards are numbered as nvidia-smi numbers them."""

from contextlib import suppress
from typing import Any

from edge_agent.memory.meters.base import Families, MeterError, card_reading
from slotwise.errors import InputError
from slotwise.sizing.device import Reading


class Nvidia:
    rest_seconds = 0.25

    def __init__(self, card: int) -> None:
        self._card, self._nvml = card, _library()
        self._handle: object = None

    def read(self, families: Families) -> Reading:
        nvml = self._nvml
        try:
            if self._handle is None:
                nvml.nvmlInit()
                self._handle = nvml.nvmlDeviceGetHandleByIndex(self._card)
            memory = nvml.nvmlDeviceGetMemoryInfo(self._handle)
        except nvml.NVMLError as error:
            self._handle = None
            raise MeterError(f"NVML says: {error}") from None
        used = self._by_process()
        own = {
            tenant: sum(used.get(pid, 0) for pid in pids)
            for tenant, pids in families.items()
            if not used.keys().isdisjoint(pids)
        }
        return card_reading(memory.total - memory.free, memory.total, own)

    def _by_process(self) -> dict[int, int]:
        """Vulkan is listed as graphics. Some drivers give no figures, or the host's ids."""
        nvml, used = self._nvml, dict[int, int]()
        for listed in (
            nvml.nvmlDeviceGetGraphicsRunningProcesses,
            nvml.nvmlDeviceGetComputeRunningProcesses,
        ):
            with suppress(nvml.NVMLError):
                used |= {p.pid: p.usedGpuMemory for p in listed(self._handle) if p.usedGpuMemory}
        return used


def nvidia_cards() -> list[int]:
    """The bytes of each that tells them. Raises InputError without the library."""
    nvml = _library()
    try:
        nvml.nvmlInit()
        handles = map(nvml.nvmlDeviceGetHandleByIndex, range(nvml.nvmlDeviceGetCount()))
        return [nvml.nvmlDeviceGetMemoryInfo(handle).total for handle in handles]
    except nvml.NVMLError:
        return []


def _library() -> Any:
    try:
        import pynvml
    except ImportError:
        raise InputError("the nvidia meter needs: pip install 'slotwise[nvidia]'") from None
    return pynvml
