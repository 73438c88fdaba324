"""What is known of one service's need for memory.

One rule decides what is believed. A reading counts at once, since memory may be needed now, but
only while it is among the last three. It is kept for a week once a second reading bears it out. So
a false reading, or a difference that another program made, is soon forgotten, and a low one never
lowers anything.
"""

import math
from dataclasses import dataclass, field

DAYS_KEPT, READINGS_KEPT = 7, 3
_MARGIN, _STEP = 1.02, 1.03
_AFTER_A_LACK = 2  # times the room that was too little
_ALIKE = 0.05


@dataclass(slots=True)
class Footprint:
    peaks: dict[int, int] = field(default_factory=dict)
    """What two readings have borne out. By day, for the last DAYS_KEPT on which it ran."""
    recent: tuple[int, ...] = ()
    """The last readings."""
    spike: int = 0
    """The last reading that was above the peaks. It waits for another like it."""
    is_measured: bool = False
    """It has been seen ready and used. Until then its peaks may be of half a start."""
    least: int | None = None
    """The least that it has had when ready, of what the kernel cannot take back."""
    loaded: int = 0
    """What a GPU held for it at the first answer of its last run."""
    lacked: int = 0
    """A room in which a request of its ran out. How much more it wanted is not known."""
    lacked_on: int = 0
    lacked_to_start: int = 0
    weights: int = 0
    """Those with which all this was learned."""

    @property
    def sure_peak(self) -> int:
        return max(self.peaks.values(), default=0)

    @property
    def peak(self) -> int:
        return max((self.sure_peak, *self.recent))

    @property
    def size(self) -> int:
        lack = _AFTER_A_LACK * max(self.lacked, self.lacked_to_start)
        return max(with_margin(self.peak), lack)

    def saw(self, amount: int, day: int) -> None:
        earlier = self.recent[1 - READINGS_KEPT :]
        witness = max((self.spike * are_alike(self.spike, amount), *earlier))
        self._keep(min(amount, witness), day)
        self.recent = (*earlier, amount)
        if amount > self.sure_peak:
            self.spike = amount

    def _keep(self, peak: int, day: int) -> None:
        self.peaks[day] = max(peak, self.peaks.get(day, 0))
        if len(self.peaks) > DAYS_KEPT:
            oldest = next(iter(self.peaks))  # by their order, since a clock can be set back
            del self.peaks[oldest]
            if oldest == self.lacked_on:
                self.lacked = self.lacked_to_start = 0

    def saw_ready(self, firm: int) -> None:
        self.least = firm if self.least is None else min(self.least, firm)

    def saw_at_rest(self) -> None:
        """Between requests. Once it has outgrown the room that it lacked, its peak says more."""
        if self.sure_peak >= self.lacked:
            self.lacked = 0

    def ran_out(self, room: int, day: int, *, starting: bool) -> None:
        self._keep(0, day)
        self.lacked_on = day
        if starting:
            self.lacked_to_start = max(room, self.size)
        else:
            self.lacked = max(room, self.lacked)


def are_alike(one: int, other: int) -> bool:
    return abs(one - other) <= _ALIKE * max(one, other)


def with_margin(amount: int) -> int:
    """In steps, so that a peak that creeps up does not change the size at every reading."""
    if amount <= 0:
        return 0
    return math.ceil(_STEP ** math.ceil(math.log(amount * _MARGIN, _STEP)))


def without_margin(amount: int) -> int:
    """The step at or below the amount."""
    return math.floor(_STEP ** math.floor(math.log(amount, _STEP))) if amount > 0 else 0
