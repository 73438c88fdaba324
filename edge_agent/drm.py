"""The graphics devices that the kernel lists in /sys/class/drm."""

from pathlib import Path
from typing import NamedTuple

DRM = Path("/sys/class/drm")
_LARGEST_TOKEN_CARVE_OUT = 2**31
_ONLY_ON_CARDS = ("mem_busy_percent", "board_info", "unique_id")


class AmdGpu(NamedTuple):
    folder: Path

    def bytes_of(self, which: str) -> int:
        """Such as `vram_used`. Raises OSError or ValueError."""
        return int((self.folder / f"mem_info_{which}").read_bytes())

    @property
    def works_from_ram(self) -> bool:
        """Whether it is part of a processor, and has so little set aside that models go in RAM.

        The kernel's rule is `apu_prefer_gtt`: the GTT, its window on RAM, is the larger.
        """
        maker = self.folder / "mem_info_vram_vendor"  # which older kernels have for every GPU
        has_own_chips = maker.exists() and maker.read_bytes().strip() != b"unknown"
        if has_own_chips or any((self.folder / name).exists() for name in _ONLY_ON_CARDS):
            return False
        own, has_gtt = self.bytes_of("vram_total"), (self.folder / "mem_info_gtt_total").exists()
        return has_gtt and own < self.bytes_of("gtt_total")

    @property
    def is_minor(self) -> bool:
        """Whether llama.cpp would pass it over for a real card."""
        return self.works_from_ram or self.bytes_of("vram_total") <= _LARGEST_TOKEN_CARVE_OUT

    @property
    def is_asleep(self) -> bool:
        """A card with no display suspends when it is idle, and its memory then reads as empty."""
        status = self.folder / "power/runtime_status"
        return status.exists() and status.read_bytes().startswith((b"suspend", b"resuming"))

    @property
    def render_nodes(self) -> list[str]:
        return [each.name for each in self.folder.glob("drm/renderD*")]


def amd_gpus() -> list[AmdGpu]:
    """In the order of their PCI addresses, by which users number them."""
    folders = {file.parent.resolve() for file in DRM.glob("card*/device/mem_info_vram_total")}
    return [AmdGpu(folder) for folder in sorted(folders, key=lambda folder: folder.name)]


def render_nodes() -> list[str]:
    """The names, under /dev/dri, of every make of GPU."""
    return sorted(each.name for each in DRM.glob("renderD*"))
