"""An AMD card, by amdgpu's files. Cards are numbered from 0, in the order of PCI addresses."""

from pathlib import Path

from edge_agent.memory.meters.base import Families, MeterError, card_reading, text_of
from slotwise.sizing.device import Reading

DRM = Path("/sys/class/drm")


class Amd:
    rest_seconds = 0.1

    def __init__(self, card: int) -> None:
        self._card = card
        self._folder: Path | None = None

    def read(self, families: Families) -> Reading:
        if self._folder is None:
            if self._card >= len(folders := _folders()):
                raise MeterError(f"{DRM} has {len(folders)} amdgpu cards, numbered from 0")
            self._folder = folders[self._card]
        return card_reading(_vram(self._folder, "used"), _vram(self._folder, "total"))


def amd_cards() -> list[int]:
    """The bytes of each."""
    return [_vram(folder, "total") for folder in _folders()]


def _folders() -> list[Path]:
    files = DRM.glob("card*/device/mem_info_vram_total")
    return sorted({file.parent.resolve() for file in files}, key=lambda folder: folder.name)


def _vram(folder: Path, which: str) -> int:
    text = text_of(f"{folder}/mem_info_vram_{which}")
    if not text.strip().isdecimal():
        raise MeterError(f"mem_info_vram_{which} holds {text[:40]!r}")
    return int(text)
