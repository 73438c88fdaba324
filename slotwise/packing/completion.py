"""A complete search, by Richard Korf's "A New Algorithm for Optimal Bin Packing".

The item with the fewest choices picks a device, which is then filled and closed. No more room is
wasted in it than all the devices have to spare.
"""

from collections.abc import Iterator, Mapping
from itertools import count, islice
from typing import NamedTuple

_STEPS = 180_000  # under half a second


class Item(NamedTuple):
    size: int
    devices: tuple[str, ...]
    position: int


class Completion:
    """All its searches share one allowance of steps."""

    def __init__(self) -> None:
        self._steps = _STEPS
        self._dead_ends: set[object] = set()
        self._narrowings = 0

    @property
    def has_given_up(self) -> bool:
        return self._steps <= 0

    def search(self, free: Mapping[str, int], items: list[Item]) -> dict[int, str] | None:
        """Returns the items' devices, by position.

        It tries one way to fill each device, then two, and so on, so that no early choice
        can hold it up.
        """
        for breadth in count(1):
            before = self._narrowings
            found = self._fill(free, items, breadth)
            if found is not None or self._narrowings == before or self._steps <= 0:
                break
        return found

    def _fill(
        self, free: Mapping[str, int], items: list[Item], breadth: int
    ) -> dict[int, str] | None:
        if not items:
            return {}
        self._steps -= 2 * len(items)
        items = [
            Item(size, tuple([d for d in devices if free.get(d, 0) >= size]), position)
            for size, devices, position in items
        ]
        items.sort(key=lambda item: (len(item.devices), -item.size, item.devices))
        lists = sorted({item.devices for item in items})
        kinds = {d: (room, *(d in each for each in lists)) for d, room in free.items()}
        state = (*sorted(kinds.values()), *(item[:2] for item in items))
        if state in self._dead_ends or self._steps <= 0:
            return None
        before, ways = self._narrowings, self._ways(free, kinds, items)
        for device, taken in islice(ways, breadth):
            others = {name: room for name, room in free.items() if name != device}
            rest = [item for item in items if item not in taken]
            if (found := self._fill(others, rest, breadth)) is not None:
                return found | {item.position: device for item in taken}
        self._narrowings += next(ways, None) is not None
        if self._narrowings == before:
            self._dead_ends.add(state)
        return None

    def _ways(
        self, free: Mapping[str, int], kinds: Mapping[str, object], items: list[Item]
    ) -> Iterator[tuple[str, list[Item]]]:
        """Each device for the first item, with what joins it there. The wasteful come last."""
        first, *rest = items
        sums = dict.fromkeys(free, 1)
        for size, devices, _ in items:
            self._steps -= len(devices)
            for device in devices:
                sums[device] |= sums[device] << size & (2 << free[device]) - 1
        fullest = {device: bits.bit_length() - 1 for device, bits in sums.items()}
        spare = sum(fullest.values()) - sum(item.size for item in items)
        unlike, share = {kinds[d]: d for d in first.devices}, spare // max(len(free), 1)
        for least, most in ((0, share), (share + 1, spare)) if spare >= 0 else ():
            for device in sorted(unlike.values(), key=free.__getitem__):
                room = fullest[device] - first.size
                able = [item for item in rest if device in item.devices and item.size <= room]
                for taken in self._subsets(able, room - most, room - least):
                    waste = room - sum(item.size for item in taken)
                    if all(item.size > waste or item in taken for item in able[::-1]):
                        yield device, [first, *taken]

    def _subsets(self, items: list[Item], low: int, high: int) -> Iterator[list[Item]]:
        """Those whose sizes add up to between `low` and `high`, with the largest items first."""
        if high < max(low, 0):
            return
        sums, mask = [1], (2 << high) - 1  # bit n of sums[at] says that some of items[at:] make n
        for item in items[::-1]:
            sums.insert(0, (sums[0] | sums[0] << item.size) & mask)

        def extend(start: int, low: int, high: int) -> Iterator[list[Item]]:
            for at in range(start, len(items)):
                self._steps -= 1
                if self._steps <= 0 or not _has_between(sums[at], max(low, 1), high):
                    break
                item = items[at]
                if item.size <= high and (at == start or item[:2] != items[at - 1][:2]):
                    for others in extend(at + 1, low - item.size, high - item.size):
                        yield [item, *others]
            if low <= 0:
                yield []

        yield from extend(0, low, high)


def _has_between(bits: int, low: int, high: int) -> bool:
    return high >= low and bool(bits >> low & (2 << high - low) - 1)
