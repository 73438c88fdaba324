"""What is known of one service's need for memory."""

import math
from dataclasses import dataclass, field

DAYS_KEPT = 7
_MARGIN, _STEP = 1.02, 1.03
_AFTER_A_LACK = 2  # times the room that was too little


@dataclass(slots=True)
class Footprint:
    peaks: dict[int, int] = field(default_factory=dict)
    """By day, for the last DAYS_KEPT on which it ran."""
    is_measured: bool = False
    """It has been seen ready and used. Until then its peaks may be of half a start."""
    least: int | None = None
    """The least that it has had when ready, of what the kernel cannot take back."""
    lacked: int = 0
    """A room in which a request of its ran out. How much more it wanted is not known."""
    lacked_on: int = 0
    lacked_to_start: int = 0

    @property
    def peak(self) -> int:
        return max(self.peaks.values(), default=0)

    @property
    def size(self) -> int:
        lack = _AFTER_A_LACK * max(self.lacked, self.lacked_to_start)
        return max(with_margin(self.peak), lack)

    def saw(self, peak: int, day: int) -> None:
        self.peaks[day] = max(peak, self.peaks.get(day, 0))
        if len(self.peaks) > DAYS_KEPT:
            oldest = next(iter(self.peaks))  # by their order, since a clock can be set back
            del self.peaks[oldest]
            if oldest == self.lacked_on:
                self.lacked = 0

    def saw_ready(self, firm: int) -> None:
        self.least = firm if self.least is None else min(self.least, firm)

    def saw_at_rest(self) -> None:
        """Between requests. Once it has outgrown the room that it lacked, its peak says more."""
        if self.peak >= self.lacked:
            self.lacked = 0

    def ran_out(self, room: int, day: int, *, starting: bool) -> None:
        if starting:
            self.lacked_to_start = max(room, self.size)
        else:
            self.saw(0, day)
            self.lacked, self.lacked_on = max(room, self.lacked), day


def with_margin(amount: int) -> int:
    """In steps, so that a peak that creeps up does not change the size at every reading."""
    if amount <= 0:
        return 0
    return math.ceil(_STEP ** math.ceil(math.log(amount * _MARGIN, _STEP)))
