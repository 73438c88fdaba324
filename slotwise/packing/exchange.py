"""A local search: two devices pool their items and divide them anew, until none is overfull.

It is quick where many small items leave a complete search too many ways to try.
"""

from collections.abc import Mapping

import numpy as np

from slotwise.packing.completion import Item

_STEPS = 4000  # about a quarter of a second


class Exchange:
    """All its searches share one allowance of steps."""

    def __init__(self) -> None:
        self._steps, self._rng = _STEPS, np.random.default_rng(0)

    def search(self, room: Mapping[str, int], items: list[Item]) -> dict[int, str] | None:
        """Returns the items' devices, by position."""
        free, held = dict(room), {device: list[Item]() for device in room}
        for item in sorted(items, key=lambda each: len(each.devices)):
            held[device := max(item.devices, key=free.__getitem__)].append(item)
            free[device] -= item.size
        while overfull := [device for device in free if free[device] < 0]:
            if self._steps <= 0:
                return None
            # Every other step stirs two devices that may both fit, which opens new ways.
            self._steps -= 1
            one = self._any_of(overfull if self._steps % 2 else list(free))
            self._divide(one, self._any_of([d for d in free if d != one]), free, held)
        return {item.position: device for device in held for item in held[device]}

    def _any_of(self, devices: list[str]) -> str:
        return devices[self._rng.integers(len(devices))]

    def _divide(
        self, one: str, other: str, free: dict[str, int], held: dict[str, list[Item]]
    ) -> None:
        pool = []
        for device in (one, other):
            movable = [
                each for each in held[device] if one in each.devices and other in each.devices
            ]
            held[device] = [each for each in held[device] if each not in movable]
            free[device] += sum(each.size for each in movable)
            pool += movable
        pool = [pool[at] for at in self._rng.permutation(len(pool))]
        sums, total = [1], sum(each.size for each in pool)
        for item in pool:  # bit n of sums[k] says that some of the first k items make n
            sums.append(sums[-1] | sums[-1] << item.size)
        low, high = sorted((free[one], total - free[other]))
        aim = min(max(int(self._rng.integers(low, high + 1)), 0), total)
        below, above = sums[-1] & (2 << aim) - 1, sums[-1] >> aim
        nearest = (below.bit_length() - 1, aim + (above & -above).bit_length() - 1)
        left = min(nearest, key=lambda n: max(n - free[one], 0) + max(total - n - free[other], 0))
        for item, earlier in zip(pool[::-1], sums[-2::-1], strict=True):
            is_taken = left >= item.size and earlier >> left - item.size & 1
            left -= item.size * is_taken
            held[device := one if is_taken else other].append(item)
            free[device] -= item.size
