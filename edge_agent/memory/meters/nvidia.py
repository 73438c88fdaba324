"""An NVIDIA GPU, by NVML."""

import pynvml

from edge_agent.memory.meters.base import Families, MeterError, card_reading
from edge_agent.memory.meters.nvml import Card
from edge_agent.memory.meters.ram import Ram
from slotwise.sizing.device import Reading


class Nvidia:
    rest_seconds = 0.25

    def __init__(self, number: int) -> None:
        self._number = number
        self._card: Card | None = None
        self._ram: Ram | None = None

    def read(self, families: Families) -> Reading:
        try:
            self._card = self._card or Card(self._number)
            memory = self._card.memory()
        except pynvml.NVMLError as error:
            self._card = None
            raise MeterError(f"NVML says: {error}") from None
        if memory is None:
            self._ram = self._ram or Ram()
            return self._ram.read(families)
        used = self._card.by_process()
        own = {
            tenant: sum(used.get(pid, 0) for pid in pids)
            for tenant, pids in families.items()
            if not used.keys().isdisjoint(pids)
        }
        return card_reading(*memory, own)
