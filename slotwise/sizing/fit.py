"""The size that each service is given, from what it needs and what its devices have.

A peak may be rare, so a service whose size is more than there is gets all that there is, and runs
alone. It goes without only if that is known to be too little.
"""

from collections.abc import Mapping
from dataclasses import make_dataclass
from functools import cache
from operator import attrgetter
from typing import NamedTuple, cast

from slotwise.model import Allocation, ServiceSpec, Shortage
from slotwise.sizing.device import Limits

Key = tuple[str, str]
"""A service, and the device if it spans several. Otherwise its need is the same on any."""

# A frozen dataclass takes eight times as long to copy, and one change may resize every service.
_Unfrozen = make_dataclass("_Unfrozen", ServiceSpec.__match_args__, slots=True)
_VALUES = attrgetter(*ServiceSpec.__match_args__)
_SIZES = attrgetter("size", "allocs", "shortage", "starts_alone")


class Need(NamedTuple):
    size: int
    least: int = 1
    has_run: bool = False
    """It has run on this box before, so it is worth waiting for other programs to end."""
    is_guess: bool = False


class Fit(NamedTuple):
    size: int
    shortage: Shortage
    is_guess: bool
    has_all: bool
    least: int
    utmost: int


def keys_of(spec: ServiceSpec) -> list[Key]:
    is_span = bool(spec.allocs) and len(spec.allocs[0]) > 1
    return [(spec.name, d) for d, _ in spec.allocs[0]] if is_span else [(spec.name, "")]


def fitted(
    specs: Mapping[str, ServiceSpec], needs: Mapping[Key, Need], limits: Mapping[str, Limits]
) -> dict[Key, Fit]:
    """`needs` must have every pinned service, since those take their room first, in order."""
    left, pins = dict(limits), dict[Key, Fit]()

    def devices(device: str, allocs: tuple[Allocation, ...]) -> list[str]:
        return [device] if device else [alloc[0][0] for alloc in allocs] or list(limits)

    def fit(need: Need, device: str, allocs: tuple[Allocation, ...]) -> Fit:
        return _fit(need, [left[d] for d in devices(device, allocs)])

    for spec in {name: specs[name] for name, _ in needs if specs[name].pinned}.values():
        own = {key: fit(needs[key], key[1], spec.allocs) for key in keys_of(spec) if key in needs}
        pins |= own
        for key in () if any(each.shortage for each in own.values()) else own:
            size, least = own[key].size, needs[key].least
            roomy = (d for d in devices(key[1], spec.allocs) if left[d].capacity >= size)
            capacity, utmost, best, ceiling = left[at := min(roomy, key=left.__getitem__)]
            left[at] = Limits(capacity - size, utmost - size, best - least, ceiling - least)
    alike = cache(fit)
    return {key: alike(need, key[1], specs[key[0]].allocs) for key, need in needs.items()} | pins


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
    return Fit(given, shortage, need.is_guess, size >= capacity, need.least, utmost)


def sized(spec: ServiceSpec, key: Key, fits: Mapping[Key, Fit]) -> ServiceSpec:
    """The spec with the sizes in `fits`. It is the same object if it has them already."""
    allocs = spec.allocs
    if key[1]:
        parts = {device: fits[spec.name, device] for device, _ in allocs[0]}
        sizes, shortages, guesses, *_ = zip(*parts.values(), strict=True)
        size, shortage, is_guess = sum(sizes), max(shortages), any(guesses)
        allocs = (tuple(zip(parts, sizes, strict=True)),)
    else:
        size, shortage, is_guess = fits[key][:3]
        if allocs and size != spec.size:
            allocs = tuple([((alloc[0][0], size),) for alloc in allocs])
    if (sizes := (size, allocs, shortage, is_guess)) == _SIZES(spec):
        return spec
    new = _Unfrozen(*_VALUES(spec))
    new.size, new.allocs, new.shortage, new.starts_alone = sizes
    new.__class__ = ServiceSpec
    return cast(ServiceSpec, new)
