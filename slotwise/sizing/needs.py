"""What a service needs now, from its file, its footprint and its runs."""

from collections.abc import Sequence
from typing import NamedTuple

from slotwise.sizing.footprint import Footprint, with_margin, without_margin
from slotwise.sizing.tenant import Tenant, is_too_little

_MODEST = 0.5  # of a device: a server that wants no more is always given all that it wants
_LOOK_AHEAD = 2  # readings, for which one that is outgrowing its peak is taken to go on


class Declared(NamedTuple):
    """What the edge file, and the files that it names, say of a need."""

    size: int = 0
    weights: int = 0
    """No size is less."""
    is_watched: bool = True
    guess: int = 0
    adapts: bool = False
    """The server makes do with what a card has free, as llama.cpp does by leaving layers in RAM."""
    fills: bool = False
    """The server takes whatever a GPU has free, up to its `guess` if it has one."""
    enough: int = 0
    """The most of that which counts as a need. With 0 nothing is known, and all of it does."""
    needs_its_weights: bool = False
    """The server is known not to start unless its device has room for them."""

    def within(self, ceiling: int, *, is_ram: bool) -> "Declared":
        """What it means where no device has more than the `ceiling`."""
        if not (self.adapts or self.fills):
            return self
        own = self._replace(weights=min(self.weights, ceiling)) if self.adapts else self
        if own.guess and own.guess <= _MODEST * ceiling:
            return own._replace(fills=False, enough=0)
        return own._replace(guess=own.enough) if own.enough and not (is_ram and own.guess) else own


class Need(NamedTuple):
    size: int
    least: int = 1
    has_run: bool = False
    """It has run on this box before, so it is worth waiting for other programs to end."""
    is_guess: bool = False
    present: int = 0
    """For a pinned service that runs: what it needs short of its peak."""
    fills: bool = False
    """It takes whatever is free."""
    is_stalled: bool = False
    """It is loading, but has not grown for a while."""


def is_measured(footprint: Footprint, declared: Declared) -> bool:
    """Readings that cannot have seen its weights measure nothing."""
    return footprint.is_measured and not is_too_little(footprint.peak, declared.weights)


def is_filling(tenant: Tenant, declared: Declared) -> bool:
    """Whether this run takes whatever is free. Servers do that only to a GPU's memory."""
    return bool(declared.enough) and (tenant.is_estimated or tenant.has_used_a_gpu)


def counted(amount: int, tenant: Tenant, declared: Declared) -> int:
    """How much of what a run has is a need."""
    return min(amount, declared.enough) if is_filling(tenant, declared) else amount


def need_of(
    declared: Declared, footprint: Footprint, tenants: Sequence[Tenant], last_guess: int
) -> Need:
    """The `last_guess` is for a service of which nothing is known."""
    floor, has_run = max(declared.size, declared.weights, 1), is_measured(footprint, declared)
    size, least, present = max(floor, footprint.size), max(footprint.least or 0, 1), 0
    if not has_run:
        size = max(size, declared.size or declared.guess or last_guess)
        least = max(least, 0 if declared.adapts else declared.size)
    if declared.needs_its_weights and not tenants:
        least = max(least, declared.weights)
    for tenant in tenants:
        size = max(size, held := _held(tenant, declared))
        # In steps, since it changes at each reading.
        least = max(least, without_margin(counted(tenant.firm, tenant, declared)))
        if tenant.replica.spec.pinned and tenant.is_settled:
            lately = min(with_margin(max(footprint.recent, default=0)), size)
            present = max(present, floor, held, lately)
    is_guess = declared.is_watched and not has_run
    return Need(size, least, has_run, is_guess, present, declared.fills)


def _held(tenant: Tenant, declared: Declared) -> int:
    """The room that a run takes now."""
    is_outgrowing = tenant.replica.serving and tenant.use >= tenant.footprint.peak
    ahead = _LOOK_AHEAD * tenant.growth if is_outgrowing and tenant.growth > 0 else 0
    held = with_margin(tenant.use + min(ahead, tenant.use // 2))
    # What it found free is no reason to evict a neighbour.
    return min(held, tenant.offered) if is_filling(tenant, declared) else held
