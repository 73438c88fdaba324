"""The size that each service is given, from what it needs and what its devices have.

A peak may be rare, so a service whose size is more than there is gets all that there is, and runs
alone. It goes without only if that is known to be too little.
"""

from collections.abc import Iterable, Mapping
from dataclasses import make_dataclass
from functools import cache
from operator import attrgetter
from typing import NamedTuple, cast

from slotwise.model import Allocation, ServiceSpec, Shortage
from slotwise.packing.packer import Choices, Packer
from slotwise.packing.pins import pack_pins
from slotwise.sizing.device import Limits
from slotwise.sizing.needs import Need

Key = tuple[str, str]
"""A service, and the device if it spans several. Otherwise its need is the same on any."""

# A frozen dataclass takes eight times as long to copy, and one change may resize every service.
_Unfrozen = make_dataclass("_Unfrozen", ServiceSpec.__match_args__, slots=True)
_VALUES = attrgetter(*ServiceSpec.__match_args__)
_SIZES = attrgetter("size", "allocs", "shortage", "starts_alone", "is_stalled")


class Fit(NamedTuple):
    size: int
    shortage: Shortage
    starts_alone: bool
    is_stalled: bool
    has_all: bool
    least: int
    utmost: int


def keys_of(spec: ServiceSpec) -> list[Key]:
    is_span = bool(spec.allocs) and len(spec.allocs[0]) > 1
    return [(spec.name, d) for d, _ in spec.allocs[0]] if is_span else [(spec.name, "")]


def fitted(
    specs: Mapping[str, ServiceSpec],
    needs: Mapping[Key, Need],
    limits: Mapping[str, Limits],
    homes: Mapping[str, str] | None = None,
) -> dict[Key, Fit]:
    """`needs` must have every pinned service, since those take their room first.

    `homes` has the device on which each of those runs.
    """
    left = dict(limits)
    pinned = {key: need for key, need in needs.items() if specs[key[0]].pinned}
    pins = _fit_pins(specs, pinned, left, homes or {})

    @cache
    def fit(need: Need, device: str, allocs: tuple[Allocation, ...]) -> Fit:
        return _fit(need, [left[d] for d in _devices(device, allocs, limits)])

    return {key: fit(need, key[1], specs[key[0]].allocs) for key, need in needs.items()} | pins


def _devices(device: str, allocs: tuple[Allocation, ...], every: Iterable[str]) -> list[str]:
    return [device] if device else [alloc[0][0] for alloc in allocs] or list(every)


def _fit_pins(
    specs: Mapping[str, ServiceSpec],
    needs: Mapping[Key, Need],
    left: dict[str, Limits],
    homes: Mapping[str, str],
) -> dict[Key, Fit]:
    """Takes the pins' room from what is `left`: what each needs now, and then room for its peak.

    A peak may be rare, so that room keeps no other service from running.
    """
    fits, taken = dict[Key, Fit](), dict[Key, str]()
    present = {key: need._replace(size=need.present or need.size) for key, need in needs.items()}
    allowed = {key: _devices(key[1], specs[key[0]].allocs, left) for key in needs}
    allowed |= _packed(present, allowed, left, homes)
    for name in dict.fromkeys(name for name, _ in needs):
        keys = [key for key in keys_of(specs[name]) if key in needs]
        fits |= {key: _fit(present[key], [left[d] for d in allowed[key]]) for key in keys}
        for key in () if any(fits[key].shortage for key in keys) else keys:
            size, least = fits[key].size, needs[key].least
            roomy = (d for d in allowed[key] if left[d].capacity >= size)
            taken[key] = at = min(roomy, key=lambda d: (d != homes.get(name), left[d]))
            capacity, utmost, best, ceiling = left[at]
            left[at] = Limits(capacity - size, utmost - size, best - least, ceiling - least)
    for key, at in taken.items():
        if (more := min(needs[key].size - fits[key].size, left[at].capacity - 1)) > 0:
            fits[key] = fits[key]._replace(size=fits[key].size + more)
            left[at] = left[at]._replace(capacity=left[at].capacity - more)
    return fits


def _packed(
    needs: Mapping[Key, Need],
    allowed: Mapping[Key, list[str]],
    limits: Mapping[str, Limits],
    homes: Mapping[str, str],
) -> dict[Key, list[str]]:
    """One device for each pin, or nothing if they cannot all fit. No guess moves one that runs."""
    room = {device: each.capacity for device, each in limits.items()}

    def choices(key: Key, size: int, *, stays: bool) -> Choices:
        devices, home = allowed[key], homes.get(key[0], "")
        if stays and home in devices and needs[key].least <= limits[home].utmost:
            devices = [home]
        size = min(size, max(map(room.__getitem__, devices)))
        return tuple(((device, size),) for device in devices)

    found = Packer().pack(room, [choices(key, n.size, stays=True) for key, n in needs.items()])
    if found is None:
        sizes = {key: need.least if need.is_guess else need.size for key, need in needs.items()}
        where = [homes.get(name) for name, _ in needs]
        found = pack_pins(room, [choices(*each, stays=False) for each in sizes.items()], where)
    return {key: [alloc[0][0]] for key, alloc in zip(needs, found or (), strict=False)}


def _fit(need: Need, choices: list[Limits]) -> Fit:
    capacity, utmost, best, ceiling = map(max, zip(*choices, strict=True))
    if need.least <= utmost and capacity > 0:
        shortage = Shortage.NONE
    elif need.least <= (ceiling if need.has_run else best):
        shortage = Shortage.FOR_NOW
    else:
        shortage = Shortage.FOR_GOOD
    size = max(need.size, need.least)
    given = size if shortage else min(size, capacity)
    is_alone, has_all = need.is_guess or need.fills, size >= capacity
    return Fit(given, shortage, is_alone, need.is_stalled, has_all, need.least, utmost)


def sized(spec: ServiceSpec, key: Key, fits: Mapping[Key, Fit]) -> ServiceSpec:
    """The spec with the sizes in `fits`. It is the same object if it has them already."""
    allocs = spec.allocs
    if key[1]:
        parts = {device: fits[spec.name, device] for device, _ in allocs[0]}
        sizes, shortages, alone, stalled, *_ = zip(*parts.values(), strict=True)
        size, shortage, is_alone, is_stalled = sum(sizes), max(shortages), any(alone), all(stalled)
        allocs = (tuple(zip(parts, sizes, strict=True)),)
    else:
        size, shortage, is_alone, is_stalled = fits[key][:4]
        if allocs and size != spec.size:
            allocs = tuple([((alloc[0][0], size),) for alloc in allocs])
    if (sizes := (size, allocs, shortage, is_alone, is_stalled)) == _SIZES(spec):
        return spec
    new = _Unfrozen(*_VALUES(spec))
    new.size, new.allocs, new.shortage, new.starts_alone, new.is_stalled = sizes
    new.__class__ = ServiceSpec
    return cast(ServiceSpec, new)
