"""An edge's terms, with what its services need and what its devices have.

A peak may be rare, so a service whose size is more than there is gets all that there is, and runs
alone. It goes without only if that is known to be too little.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from slotwise.model import EdgeSpec, ServiceSpec, Shortage
from slotwise.sizing.device import Limits

Key = tuple[str, str]
"""A service, and the device if it spans several. Otherwise its need is the same on any."""


class Need(NamedTuple):
    size: int
    least: int = 1
    has_run: bool = False
    """On this box, so it is worth waiting for other programs to end."""
    is_guess: bool = False


class Fit(NamedTuple):
    size: int
    has_all: bool
    shortage: Shortage
    least: int
    utmost: int


def keys_of(spec: ServiceSpec) -> list[Key]:
    is_span = bool(spec.allocs) and len(spec.allocs[0]) > 1
    return [(spec.name, d) for d, _ in spec.allocs[0]] if is_span else [(spec.name, "")]


def fitted(
    edge: EdgeSpec, needs: Mapping[Key, Need], limits: Mapping[str, Limits]
) -> tuple[EdgeSpec, dict[Key, Fit]]:
    """`needs` has every service that takes capacity, and `limits` every device."""
    left, fits, specs = dict(limits), dict[Key, Fit](), dict[str, ServiceSpec]()
    for spec in sorted(edge.services, key=lambda each: not each.pinned):
        keys = [key for key in keys_of(spec) if key in needs]
        choices = {key: _devices(spec, key, edge) for key in keys}
        own = {key: _fit(needs[key], [left[d] for d in choices[key]]) for key in keys}
        specs[spec.name] = spec = _sized(spec, own, needs) if keys else spec
        fits |= own
        for key in keys if spec.pinned and not spec.shortage else ():
            size, least = own[key].size, needs[key].least
            at = min((d for d in choices[key] if left[d].capacity >= size), key=left.__getitem__)
            capacity, utmost, best, ceiling = left[at]
            left[at] = Limits(capacity - size, utmost - size, best - least, ceiling - least)
    room = {device: limits[device].capacity for device in edge.room}
    return replace(
        edge,
        capacity=sum(room.values()),
        devices=tuple(room.items()) if edge.devices else (),
        services=tuple(specs[name] for name in edge.names),
    ), fits


def _devices(spec: ServiceSpec, key: Key, edge: EdgeSpec) -> list[str]:
    return [key[1]] if key[1] else [alloc[0][0] for alloc in spec.allocs] or list(edge.room)


def _fit(need: Need, choices: list[Limits]) -> Fit:
    capacity, utmost, best, ceiling = map(max, zip(*choices, strict=True))
    if need.least <= utmost and capacity > 0:
        shortage = Shortage.NONE
    elif need.least <= (ceiling if need.has_run else best):
        shortage = Shortage.FOR_NOW
    else:
        shortage = Shortage.FOR_GOOD
    size = max(need.size, need.least)
    return Fit(
        size if shortage else min(size, capacity), size >= capacity, shortage, need.least, utmost
    )


def _sized(spec: ServiceSpec, fits: Mapping[Key, Fit], needs: Mapping[Key, Need]) -> ServiceSpec:
    size = sum(fit.size for fit in fits.values())
    if len(fits) > 1:
        spec = replace(spec, allocs=(tuple((key[1], fit.size) for key, fit in fits.items()),))
    else:
        spec = replace(spec, allocs=tuple(((alloc[0][0], size),) for alloc in spec.allocs))
    return replace(
        spec,
        size=size,
        shortage=max(fit.shortage for fit in fits.values()),
        starts_alone=any(needs[key].is_guess for key in fits),
    )
