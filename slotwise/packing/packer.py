"""Bin packing: best fit, which solves nearly every case, and two searches for the rest.

No method is quick for every case, so the searches give up after a fixed number of steps.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

from slotwise.model import Allocation
from slotwise.packing.completion import Completion, Item
from slotwise.packing.exchange import Exchange

Choices = tuple[Allocation, ...]
"""The allocations that one service may have. If there are several, each is of a single device."""

_MOST_UNITS = 2**18  # in one device, since the searches have a bit for each unit


class Packer:
    def __init__(self) -> None:
        self._completion = Completion()
        self._exchange: Exchange | None = None

    def pack(self, room: Mapping[str, int], items: Sequence[Choices]) -> list[Allocation] | None:
        """One of each item's choices, or None. The roomiest devices are left as empty as can be."""
        free = Counter(room)
        for choices in items:
            free.subtract(dict(choices[0]) if len(choices) == 1 else {})
        if not all(items) or min(free.values()) < 0:
            return None
        movable = [
            Item(choices[0][0][1], tuple(alloc[0][0] for alloc in choices), position)
            for position, choices in enumerate(items)
            if len(choices) > 1
        ]
        movable.sort(key=lambda item: (-item.size, len(item.devices)))
        devices = _best_fit(free, movable)
        if devices is None and (devices := self._search(free, movable)) is None:
            return None
        chosen = {item.position: ((devices[item.position], item.size),) for item in movable}
        return [chosen.get(position, choices[0]) for position, choices in enumerate(items)]

    def _search(self, free: Mapping[str, int], items: list[Item]) -> dict[int, str] | None:
        unit = max(free.values()) // _MOST_UNITS + 1
        free = {device: amount // unit for device, amount in free.items()}
        items = [item._replace(size=-(-item.size // unit)) for item in items]
        if sum(item.size for item in items) > sum(free.values()):
            return None
        if (found := self._completion.search(free, items)) or not self._completion.has_given_up:
            return found
        self._exchange = self._exchange or Exchange()
        return self._exchange.search(free, items)


def _best_fit(room: Mapping[str, int], items: list[Item]) -> dict[int, str] | None:
    free, found = dict(room), {}
    for size, devices, position in items:
        if not (roomy := [device for device in devices if free.get(device, 0) >= size]):
            return None
        found[position] = device = min(roomy, key=free.__getitem__)
        free[device] -= size
    return found
