"""One metered device: who has how much of it, and how much the services may have."""

import math
from collections import deque
from collections.abc import Mapping
from statistics import median_high
from typing import NamedTuple

from slotwise.sizing.footprint import READINGS_KEPT, are_alike
from slotwise.sizing.tenant import GONE, LEAVING, LOADING, READY, USED, Share, Stage, Tenant

_RESERVE_SHARE, _LEAST_RESERVE = 0.03, 32
_NOISE = 1 / 3  # of the reserve: a smaller change in what others use is not followed


class Reading(NamedTuple):
    total: int
    rest: int
    """What is in use beyond the `shares`."""
    shares: Mapping[Tenant, Share]
    is_ram: bool = False
    usable: int | None = None
    """The most that services can have, if that is less than the total."""
    cpu_seconds: Mapping[Tenant, float] = {}
    """What the processes of each run that is loading have computed."""


class Limits(NamedTuple):
    capacity: int
    """What the sizes of all that is placed may add up to."""
    utmost: int
    """What a service could have by itself, with part of the reserve."""
    best: int
    """The highest `utmost` so far."""
    ceiling: int
    """What it would be with no other program."""


class Device:
    def __init__(self, declared: int | None) -> None:
        self.declared = declared
        self.tenants: list[Tenant] = []
        self.total = 0
        """0 until it has been read."""
        self.others = 0
        """What is used by no tenant, smoothed."""
        self.is_ram = False
        self._usable: int | None = None
        self._recent: deque[int] = deque(maxlen=READINGS_KEPT)
        self._rest = 0
        self._baseline = 0  # what others used before the loads that are under way
        self._fewest_others = math.inf

    @property
    def reserve(self) -> int:
        return round(self.total * _RESERVE_SHARE) + _LEAST_RESERVE

    @property
    def used(self) -> int:
        others = self._recent[-1] if self._recent else 0
        return min(others + sum(each.use for each in self.tenants), self.total)

    @property
    def is_unsteady(self) -> bool:
        """Its last reading is not yet believed."""
        return bool(self._recent) and abs(self._recent[-1] - self.others) > _NOISE * self.reserve

    def limits(self) -> Limits | None:
        """None if nothing is known."""
        if not self.total:
            return None if self.declared is None else Limits(*[self.declared] * 4)

        def without(taken: float) -> int:
            return max(
                int(min(self.total - taken, self.declared or math.inf, self._usable or math.inf)), 1
            )

        half = self.reserve // 2
        return Limits(
            without(self.others + self.reserve),
            without(self.others + half),
            without(self._fewest_others + half),
            without(half),
        )

    def stages(self) -> dict[Tenant, Stage]:
        """Call it as a reading begins, since much can happen before that is done."""
        for each in self.tenants:
            replica = each.replica
            if each.stage is READY and (
                not replica.present or replica.deliveries > each.deliveries
            ):
                each.stage = USED
        return {each: each.stage for each in self.tenants}

    def take(self, reading: Reading, stages: Mapping[Tenant, Stage]) -> None:
        is_first = not self._recent
        self.total, self.is_ram, self._usable = reading.total, reading.is_ram, reading.usable
        leaving = [each for each in self.tenants if stages.get(each, LOADING) >= LEAVING]
        for each in self.tenants:
            each.cpu_seconds = reading.cpu_seconds.get(each, each.cpu_seconds)
            if (share := reading.shares.get(each)) is not None:
                each.share, each.has_used_a_gpu = share, each.has_used_a_gpu or share.on_gpu
            elif each.share is not None:
                each.share = Share(0, 0)
            if stages.get(each) is GONE or not (each.is_estimated or each.is_settled):
                each.gained = 0
        self._note_freed(leaving, reading.rest)
        if is_first:
            self._baseline = reading.rest
        others = self._divide(reading.rest, stages)
        self._recent.append(others)
        # A device and its processes are read one after the other, so one reading may be a fluke.
        # But RAM that is full cannot wait for another, since the kernel is about to kill.
        is_full = self.is_ram and self.total - self.used < self.reserve
        is_sure = is_first or is_full or bool(leaving)
        believed = others if is_sure else median_high(self._recent)
        if is_first or abs(believed - self.others) > _NOISE * self.reserve:
            self.others = believed
            self._fewest_others = min(self._fewest_others, believed)
        for each in self.tenants:
            room = self.total - self.used + each.use
            is_short_lived = each.room and (each.stage is LOADING or each.stage >= LEAVING)
            each.room = min(each.room, room) if is_short_lived else room

    def _note_freed(self, leaving: list[Tenant], rest: int) -> None:
        is_clear = len(leaving) == 1 and all(t.is_settled or t in leaving for t in self.tenants)
        for each in leaving:
            if each.freed is not None:
                each.freed = each.freed + self._rest - rest if is_clear else None
        self._rest = rest

    def _divide(self, rest: int, stages: Mapping[Tenant, Stage]) -> int:
        """Gives each tenant its use, and a change in the `rest` to those that are loading.

        Returns what others use. A tenant's gain outlasts a reading that is too low to hold it.
        """
        unseen = [each for each in self.tenants if each.is_estimated]
        loading = [t for t in unseen if not t.is_settled and stages.get(t, LOADING) < LEAVING]
        self._baseline = min(self._baseline, max(self._recent, default=rest))
        change = rest - self._baseline - sum(each.gained for each in unseen)
        sizes = sum(each.replica.size for each in loading)
        for each in loading:
            each.gained = max(each.gained + change * each.replica.size // sizes, 0)
        gained = sum(each.gained for each in unseen)
        for each in self.tenants:
            has_let_go = stages.get(each) is GONE or each.share == Share(0, 0)
            each.lingers = has_let_go and 2 * change > each.had > _NOISE * self.reserve
        # What a tenant lets go of as it leaves is counted until it has gone.
        is_in_flux = any(each.lingers for each in self.tenants) or (
            change < 0 and LEAVING in stages.values()
        )
        others = self._baseline if is_in_flux else max(rest - gained, 0)
        for each in self.tenants:
            part = each.gained * min(rest, gained) // max(gained, 1) if each in unseen else 0
            self._read(
                each, part + (each.share.use if each.share else 0), stages.get(each, LOADING)
            )
        if all(t.is_settled or stages.get(t, LOADING) >= LEAVING for t in self.tenants):
            self._baseline = others
        return others

    def _read(self, tenant: Tenant, use: int, stage: Stage) -> None:
        tenant.growth, tenant.use = use - tenant.use, use
        is_steady = tenant.read_at >= READY and (
            are_alike(use, use - tenant.growth) or abs(tenant.growth) <= _NOISE * self.reserve
        )
        tenant.is_settled |= stage is USED and (is_steady or not tenant.is_estimated)
        tenant.read_at = stage
