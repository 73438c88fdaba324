"""One metered device: who has how much of it, and how much the services may have."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from statistics import median_high
from typing import NamedTuple

from slotwise.scheduling.services import Replica
from slotwise.sizing.footprint import Footprint

_RESERVE_SHARE, _LEAST_RESERVE = 0.03, 32
_NOISE = 1 / 3  # of the reserve: a smaller change in what others use is not followed


class Stage(IntEnum):
    LOADING = 0
    READY = 1
    """Many servers load the rest at their first request."""
    USED = 2
    """It has answered a request, or has none."""
    LEAVING = 3
    GONE = 4


LOADING, READY, USED, LEAVING, GONE = Stage


@dataclass(slots=True, eq=False)
class Tenant:
    """One run of a service on one device, from its start or wake to its stop or sleep."""

    replica: Replica
    footprint: Footprint
    """That of the command with which this run was started."""
    deliveries: int
    """The replica's count of them when this run began."""
    has_all: bool
    """It was given all the room that it could be."""
    stage: Stage = LOADING
    is_settled: bool = False
    """It has been read since it was USED."""
    is_estimated: bool = True
    """The meter cannot tell it apart, so it has what the device gained while it loaded."""
    use: int = 0
    firm: int = 0
    growth: int = 0
    """How much its use has grown since the reading before."""
    room: int = 0
    """What it could have had, beside all the others. While it loads, the least so far."""
    freed: int | None = None
    """What the device has freed since it began to leave, if nothing else came or went."""


class Share(NamedTuple):
    use: int
    peak: int
    """Since the last reading."""
    firm: int = 0
    """The part of its use for want of which the kernel would kill."""


class Reading(NamedTuple):
    total: int
    rest: int
    """What is in use beyond the `shares`."""
    shares: Mapping[Tenant, Share]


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
        self._recent: deque[int] = deque(maxlen=3)
        self._rest = 0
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
            return max(int(min(self.total - taken, self.declared or math.inf)), 1)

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
        is_first, self.total = not self._recent, reading.total
        leaving = [each for each in self.tenants if stages.get(each, LOADING) >= LEAVING]
        for each in self.tenants:
            if (share := reading.shares.get(each)) is not None:
                each.is_estimated, each.growth = False, share.use - each.use
                each.use, each.firm = share.use, share.firm
            elif stages.get(each) is GONE or not each.is_estimated:
                each.use = each.firm = each.growth = 0
        self._note_freed(leaving, reading.rest)
        is_in_flux = any(stages[each] is LEAVING for each in leaving)
        others = self._estimate(reading.rest, stages, is_in_flux=is_in_flux)
        self._recent.append(others)
        # A device and its processes are read one after the other, so one reading may be a fluke.
        is_sure = is_first or self.total - self.used < self.reserve or bool(leaving)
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

    def _estimate(self, rest: int, stages: Mapping[Tenant, Stage], *, is_in_flux: bool) -> int:
        """Gives a change in the `rest` to those that are loading. Returns what others use."""
        unseen = [each for each in self.tenants if each.is_estimated]
        before = self._recent[-1] if self._recent else rest
        change = rest - before - sum(each.use for each in unseen)
        if is_in_flux and change < 0:  # what a tenant has let go of, which is counted until it goes
            return before
        loading = [t for t in unseen if not t.is_settled and stages.get(t, LOADING) < LEAVING]
        sizes = sum(each.replica.size for each in loading)
        for each in loading:
            each.use = max(each.use + change * each.replica.size // sizes, 0)
        if (taken := sum(each.use for each in unseen)) > rest:
            for each in unseen:
                each.use = each.use * rest // taken
        return rest - sum(each.use for each in unseen)
