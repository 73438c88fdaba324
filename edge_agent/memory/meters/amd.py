"""An AMD GPU, by amdgpu's files."""

from edge_agent.drm import AmdGpu, amd_gpus
from edge_agent.memory.meters.base import Families, MeterError, card_reading, megabytes
from edge_agent.memory.meters.ram import Ram
from slotwise.sizing.device import Reading
from slotwise.sizing.tenant import Tenant

_STEP = 256  # MB, so that the capacity does not follow each change on the display


class Amd:
    rest_seconds = 0.1

    def __init__(self, card: int) -> None:
        self._card = card
        self._gpu: AmdGpu | None = None
        self._ram: Ram | None = None
        self._awake: tuple[Reading, set[Tenant]] | None = None  # the last such reading, and of whom

    def read(self, families: Families) -> Reading:
        try:
            gpu = self._gpu or self._find()
            if self._ram is not None:
                return _with_carve_out(self._ram.read(families), gpu)
            reading = card_reading(gpu.bytes_of("vram_used"), gpu.bytes_of("vram_total"))
        except ValueError as error:
            raise MeterError(f"amdgpu's files hold no number: {error}") from None
        if not gpu.is_asleep:
            self._awake = reading, {*families}
        elif self._awake is not None and self._awake[1] <= families.keys():
            return self._awake[0]  # all of that comes back when it wakes
        return reading

    def _find(self) -> AmdGpu:
        if self._card >= len(gpus := amd_gpus()):
            raise MeterError(f"this machine has {len(gpus)} amdgpu cards, numbered from 0")
        self._ram = Ram() if gpus[self._card].works_from_ram else None
        self._gpu = gpus[self._card]
        return self._gpu


def _with_carve_out(ram: Reading, gpu: AmdGpu) -> Reading:
    """RAM is read, since `gtt_used` may miss what ROCm takes. The GTT limits what can be had.

    Vulkan also uses the memory that is set aside and ROCm does not, so that counts once it is used.
    """
    carved = megabytes(gpu.bytes_of("vram_used"))
    usable = megabytes(gpu.bytes_of("gtt_total")) + carved // _STEP * _STEP
    return ram._replace(total=ram.total + carved, rest=ram.rest + carved, usable=usable - _STEP)
