"""One run of a service on one device, as its meter shows it."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from slotwise.scheduling.services import Replica
from slotwise.sizing.footprint import Footprint, are_alike

_STALLED_SECONDS, _BUSY_SECONDS = 5.0, 0.25


class Stage(IntEnum):
    LOADING = 0
    READY = 1
    """Many servers load the rest at their first request."""
    USED = 2
    """It has answered a request, or has none."""
    LEAVING = 3
    GONE = 4


LOADING, READY, USED, LEAVING, GONE = Stage


class Share(NamedTuple):
    """What a meter finds in one run's processes."""

    use: int
    peak: int
    """Since the last reading."""
    firm: int = 0
    """The part of its use for want of which the kernel would kill."""
    on_gpu: bool = False
    """Whether a GPU holds some of it."""


class Progress(NamedTuple):
    use: int
    cpu_seconds: float
    at: float


@dataclass(slots=True, eq=False)
class Tenant:
    """It lasts from a start or a wake to the next stop or sleep."""

    replica: Replica
    footprint: Footprint
    """That of the command with which this run was started."""
    deliveries: int
    """The replica's count of them when this run began."""
    has_all: bool
    """It was given all the room that it could be."""
    weights: int = 0
    offered: int = 0
    """The most capacity that the other services have left it."""
    stage: Stage = LOADING
    read_at: Stage = LOADING
    """Its stage at the last reading."""
    is_settled: bool = False
    """It has been USED, and what it took to load is known."""
    makes_do: bool = False
    """It adapts, and had less room than it was guessed to want. So its use is not its need."""
    share: Share | None = None
    """The last that the meter has given."""
    has_used_a_gpu: bool = False
    gained: int = 0
    """What the device gained while it loaded, beyond its share."""
    use: int = 0
    growth: int = 0
    """How much its use has grown since the reading before."""
    cpu_seconds: float = 0.0
    progress: Progress | None = None
    """While it loads: how it stood when it was last seen to get on."""
    room: int = 0
    """What it could have had, beside all the others. While it loads, the least so far."""
    freed: int | None = None
    """What the device has freed since it began to leave, if nothing else came or went."""
    had: int = 0
    """Its use as it began to leave."""
    lingers: bool = False
    """It has let go of its memory, but the device does not yet show that. A driver may be slow."""

    @property
    def firm(self) -> int:
        return self.share.firm if self.share else 0

    @property
    def is_estimated(self) -> bool:
        """Whether it is measured by difference.

        It is if the meter cannot tell it apart, or finds too little to hold its weights while the
        device has gained the rest, as when a GPU that shares the RAM has them.
        """
        if self.share is None:
            return True
        has_gained = not self.is_settled or not is_too_little(2 * self.gained, self.weights)
        return has_gained and is_too_little(self.share.use, self.weights)

    def note_progress(self, now: float) -> None:
        """A load gets on while it grows or computes, as one does that imports or downloads."""
        last = self.progress
        if (
            last is None
            or (self.use > last.use and not are_alike(self.use, last.use))
            or self.cpu_seconds > last.cpu_seconds + _BUSY_SECONDS
        ):
            self.progress = Progress(self.use, self.cpu_seconds, now)

    def is_stalled(self, now: float) -> bool:
        last = self.progress
        return self.stage is LOADING and last is not None and now > last.at + _STALLED_SECONDS


def is_too_little(amount: int, weights: int) -> bool:
    """Whether a reading cannot have seen a model. One that is mapped may be only partly read."""
    return 2 * amount < weights
