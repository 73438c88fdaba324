"""Where each service may be placed: on which devices, and how much of each it then takes."""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import NamedTuple

from slotwise.limits import MAX_DEVICES
from slotwise.model import Allocation, EdgeSpec, ServiceSpec
from slotwise.packing.packer import Choices
from slotwise.packing.pins import pack_pins


def possible_allocs(
    edge: EdgeSpec, homes: Mapping[str, str] | None = None
) -> list[tuple[Allocation, ...]]:
    """Each service's allocations. One that can never be placed has none.

    A pinned service gets only one, chosen so that every other service still fits somewhere. Left to
    chance, two small pins on two devices could shut a large service out of both. `homes` has the
    device on which each pin runs, where it stays if it can.
    """
    room = edge.room

    @cache
    def anywhere(size: int) -> tuple[Allocation, ...]:
        return tuple(((device, size),) for device in room)

    def asked(spec: ServiceSpec) -> tuple[Allocation, ...]:
        return () if spec.shortage else spec.allocs or anywhere(spec.size)

    listed = [spec for spec in edge.services if not (spec.retired or spec.shortage)]
    pins = [spec for spec in listed if spec.pinned]
    others = {asked(spec) for spec in listed if not spec.pinned}
    where = [(homes or {}).get(pin.name) for pin in pins]
    choice = pack_pins(room, list(map(asked, pins)), where, others) or _overfull(
        room, map(asked, pins)
    )
    left = less(room, *choice)
    fixed = {pin.name: alloc for pin, alloc in zip(pins, choice, strict=True)}

    @cache
    def beside_pins(allocs: tuple[Allocation, ...]) -> tuple[Allocation, ...]:
        return tuple(
            alloc for alloc in allocs if all(n <= left.get(device, 0) for device, n in alloc)
        )

    def settled(spec: ServiceSpec) -> tuple[Allocation, ...]:
        if (alloc := fixed.get(spec.name)) is None:
            return beside_pins(asked(spec))
        return (alloc,) if all(left[device] >= 0 for device, _ in alloc) else ()

    return list(map(settled, edge.services))


def _overfull(room: dict[str, int], pins: Iterable[Choices]) -> list[Allocation]:
    """For pins that cannot all fit. Each takes the roomiest device, and some device overflows."""
    chosen = []
    for choices in pins:
        chosen.append(max(choices, key=lambda alloc: sum(room.get(d, 0) for d, _ in alloc)))
        room = less(room, chosen[-1])
    return chosen


class Further(NamedTuple):
    """Where a service's replicas beyond its first may be placed, and how many there may be."""

    allocs: tuple[Allocation, ...] = ()
    most: int = 0


_NO_FURTHER = Further()


def further_allocs(edge: EdgeSpec, possible: list[tuple[Allocation, ...]]) -> list[Further]:
    """From its `possible_allocs`. None is pinned, and only in a pool may two share a device."""
    pairs = zip(edge.services, possible, strict=True)
    pins = [allocs[0] for spec, allocs in pairs if spec.pinned and allocs and not spec.retired]
    left = less(edge.room, *pins)

    def further(spec: ServiceSpec, allocs: tuple[Allocation, ...]) -> Further:
        if spec.max_copies < 2 or spec.one_a_box or spec.retired:
            return _NO_FURTHER
        if edge.is_pool:
            fitting = tuple(alloc for alloc in spec.allocs if fits(alloc, left))
            return Further(fitting, min(spec.max_copies, MAX_DEVICES) - 1)
        if not allocs:
            return _NO_FURTHER
        if not spec.pinned:
            return Further(allocs, min(spec.max_copies, len(allocs)) - 1)
        asked = spec.allocs or tuple(((device, spec.size),) for device in left)
        others = tuple(alloc for alloc in asked if alloc not in allocs and fits(alloc, left))
        return Further(others, min(spec.max_copies - 1, len(others)))

    return list(map(further, edge.services, possible))


def resized(alloc: Allocation, spec: ServiceSpec) -> Allocation:
    """The same devices, with what the service now takes of them."""
    if len(alloc) == 1:
        return ((alloc[0][0], spec.size),)
    return next((each for each in spec.allocs if dict(each).keys() == dict(alloc).keys()), alloc)


def fits(alloc: Allocation, free: dict[str, int]) -> bool:
    for device, amount in alloc:  # noqa: SIM110 - a generator would show in the hot path
        if amount > free[device]:
            return False
    return True


def less(free: dict[str, int], *allocs: Allocation) -> dict[str, int]:
    left = dict(free)
    for device, amount in (part for alloc in allocs for part in alloc):
        left[device] -= amount
    return left
