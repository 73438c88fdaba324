"""The RAM that GPUs hold for processes. It is in no process's RSS, and in no control group."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import pynvml

from edge_agent.drm import render_nodes
from edge_agent.memory.meters.base import text_of
from edge_agent.memory.meters.nvml import Card, card_sizes
from edge_agent.services.drivers.family import numbers_in

# See the kernel's drm-usage-stats. Older amdgpu says `memory` for `resident`.
_IN_RAM = re.compile(
    r"^drm-(?:resident|memory)-(gtt|cpu|system\d*|memory):\s*(\d+) ?(KiB|MiB)?", re.MULTILINE
)
_CLIENT = re.compile(r"^drm-(?:pdev|client-id):.*", re.MULTILINE)
_UNITS = {"": 1, "KiB": 2**10, "MiB": 2**20}


class UnifiedMemory:
    def __init__(self, proc: Path) -> None:
        self._proc, self._has_drm = proc, bool(render_nodes())

    @cached_property
    def _nvidia(self) -> list[Card]:
        with suppress(pynvml.NVMLError):
            return [Card(number) for number, size in enumerate(card_sizes()) if size is None]
        return []

    def held_for(self, pids: Sequence[int]) -> int:
        """In bytes."""
        listed = (card.by_process() for card in self._nvidia)
        clients = dict(self._drm_clients(pids)) if self._has_drm else {}
        return sum(used.get(pid, 0) for used in listed for pid in pids) + sum(clients.values())

    def _drm_clients(self, pids: Sequence[int]) -> Iterator[tuple[str, int]]:
        """A client may be open in several processes, so each comes with its identity."""
        for pid in pids:
            for number in numbers_in(f"{self._proc}/{pid}/fd"):
                with suppress(OSError):
                    if os.readlink(f"{self._proc}/{pid}/fd/{number}").startswith("/dev/dri/"):
                        text = text_of(f"{self._proc}/{pid}/fdinfo/{number}")
                        regions = {at: int(n) * _UNITS[u] for at, n, u in _IN_RAM.findall(text)}
                        yield "".join(_CLIENT.findall(text)), sum(regions.values())
