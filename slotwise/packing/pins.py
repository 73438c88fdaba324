"""Where the pinned services go: so that the others still fit somewhere, and running ones stay."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from slotwise.model import Allocation
from slotwise.packing.packer import Choices, Packer

_MOST_TRIES = 500  # at keeping room for a service that is not pinned


def pack_pins(
    room: Mapping[str, int],
    pins: Sequence[Choices],
    homes: Sequence[str | None],
    others: Iterable[Choices] = (),
) -> list[Allocation] | None:
    """An allocation for each pin, or None if they cannot all fit.

    `homes` has the device on which each pin runs, if it does. `others` has the choices of services
    that are not pinned. If not all of those can be left room, the largest go without.
    """
    if not pins:
        return []
    search = _Search(room)
    by_size = sorted(others, key=lambda choices: (sum(dict(choices[0]).values()), choices))
    for wanted in _with_ever_fewer_at_home(pins, homes):
        if found := search.leaving_room(wanted, by_size, Counter()):
            return found
    for wanted in _with_ever_fewer_at_home(pins, homes) if by_size else ():
        if found := search.leaving_most_room(wanted, by_size):
            return found
    return None


def _with_ever_fewer_at_home(
    pins: Sequence[Choices], homes: Sequence[str | None]
) -> Iterator[list[Choices]]:
    """The pins' choices: with all that run held where they are, then all but one, and then none."""
    held = [
        tuple(alloc for alloc in choices if home in dict(alloc)) or choices
        for choices, home in zip(pins, homes, strict=True)
    ]
    yield held
    movable = [at for at in range(len(pins)) if held[at] != pins[at]]
    for at in sorted(movable, key=lambda at: pins[at][0][0][1]):
        yield [*held[:at], pins[at], *held[at + 1 :]]
    if len(movable) > 1:
        yield list(pins)


class _Search:
    def __init__(self, room: Mapping[str, int]) -> None:
        self._room, self._packer, self._tries = room, Packer(), _MOST_TRIES

    def leaving_room(
        self, pins: Sequence[Choices], others: Sequence[Choices], kept: Counter[str]
    ) -> list[Allocation] | None:
        """Packs the pins beside what is `kept` free, and keeps more for one that is shut out."""
        if not (found := self._packer.pack(_beside(self._room, [tuple(kept.items())]), pins)):
            return None
        left = _beside(self._room, found)
        if not (shut_out := next((each for each in others[::-1] if not _has_room(each, left)), ())):
            return found
        for alloc in sorted(shut_out, key=lambda alloc: -left[alloc[0][0]]):
            self._tries -= 1
            more = kept | Counter(dict(alloc))
            if self._tries > 0 and (found := self.leaving_room(pins, others, more)):
                return found
        return None

    def leaving_most_room(
        self, pins: Sequence[Choices], others: Sequence[Choices]
    ) -> list[Allocation] | None:
        """Finds by bisection how many of the smallest `others` can be left room."""
        fixed = _beside(self._room, (choices[0] for choices in pins if len(choices) == 1))
        hopeful = [each for each in others if _has_room(each, fixed)]
        best, low, high = self.leaving_room(pins, [], Counter()), 0, len(hopeful)
        while best and low < high:
            middle = (low + high + 1) // 2
            found = self.leaving_room(pins, hopeful[:middle], Counter())
            best, low, high = (found, middle, high) if found else (best, low, middle - 1)
        return best


def _beside(room: Mapping[str, int], allocs: Iterable[Allocation]) -> Counter[str]:
    left = Counter(room)
    for alloc in allocs:
        left.subtract(dict(alloc))
    return left


def _has_room(choices: Choices, left: Counter[str]) -> bool:
    return any(all(amount <= left[device] for device, amount in alloc) for alloc in choices)
