"""Where each service may be placed: on which devices, and how much of each it then takes."""

from functools import cache
from itertools import islice, product
from typing import NamedTuple

from slotwise.model import EdgeSpec, Seat, ServiceSpec

_MOST_TRIES = 5000


def seating(edge: EdgeSpec) -> list[tuple[Seat, ...]]:
    """Each service's seats. One that can never be placed has none.

    A pinned service gets one seat, chosen so that every other service still fits somewhere. Left to
    chance, two small pins on two devices could shut a large service out of both.
    """
    room = edge.room

    @cache
    def anywhere(size: int) -> tuple[Seat, ...]:
        return tuple(((device, size),) for device in room)

    def asked(spec: ServiceSpec) -> tuple[Seat, ...]:
        return () if spec.shortage else spec.seats or anywhere(spec.size)

    listed = [spec for spec in edge.services if not (spec.retired or spec.shortage)]
    pins = [spec for spec in listed if spec.pinned]
    others = {asked(spec) for spec in listed if not spec.pinned}
    best: tuple[int, tuple[Seat, ...], dict[str, int]] | None = None
    for choice in islice(product(*map(asked, pins)), _MOST_TRIES):
        left = less(room, *choice)
        shut_out = sum(not any(fits(seat, left) for seat in seats) for seats in others)
        faults = shut_out + (len(others) + 1) * (min(left.values()) < 0)
        if best is None or faults < best[0]:
            best = faults, choice, left
        if not faults:
            break
    assert best is not None
    _, choice, left = best
    fixed = {pin.name: seat for pin, seat in zip(pins, choice, strict=True)}

    @cache
    def beside_pins(seats: tuple[Seat, ...]) -> tuple[Seat, ...]:
        return tuple(seat for seat in seats if all(n <= left.get(device, 0) for device, n in seat))

    def settled(spec: ServiceSpec) -> tuple[Seat, ...]:
        if (seat := fixed.get(spec.name)) is None:
            return beside_pins(asked(spec))
        return (seat,) if all(left[device] >= 0 for device, _ in seat) else ()

    return list(map(settled, edge.services))


class Further(NamedTuple):
    """A service's copies on this edge beyond its first."""

    seats: tuple[Seat, ...] = ()
    most: int = 0


def further_seating(edge: EdgeSpec, seatings: list[tuple[Seat, ...]]) -> list[Further]:
    """From its `seating`. No further copy is pinned, and no two copies share a device."""
    pairs = list(zip(edge.services, seatings, strict=True))
    pins = [seats[0] for spec, seats in pairs if spec.pinned and seats and not spec.retired]
    left = less(edge.room, *pins)

    def further(spec: ServiceSpec, seats: tuple[Seat, ...]) -> Further:
        if spec.max_copies < 2 or spec.one_a_box or spec.retired or not seats:
            return Further()
        if not spec.pinned:
            return Further(seats, min(spec.max_copies, len(seats)) - 1)
        asked = spec.seats or tuple(((device, spec.size),) for device in left)
        others = tuple(seat for seat in asked if seat not in seats and fits(seat, left))
        return Further(others, min(spec.max_copies - 1, len(others)))

    return [further(*pair) for pair in pairs]


def resized(seat: Seat, spec: ServiceSpec) -> Seat:
    """The same devices, with what the service now takes of them."""
    if len(seat) == 1:
        return ((seat[0][0], spec.size),)
    return next((each for each in spec.seats if dict(each).keys() == dict(seat).keys()), seat)


def fits(seat: Seat, free: dict[str, int]) -> bool:
    for device, amount in seat:  # noqa: SIM110 - a generator would show in the hot path
        if amount > free[device]:
            return False
    return True


def less(free: dict[str, int], *seats: Seat) -> dict[str, int]:
    left = dict(free)
    for device, amount in (part for seat in seats for part in seat):
        left[device] -= amount
    return left
