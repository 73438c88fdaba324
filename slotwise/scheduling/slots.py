"""The scheduler's state: one Slot for each service, one Request for each request."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from enum import Enum
from typing import Any

from slotwise.model import ServiceSpec
from slotwise.totals import TALLY_STATES


class Phase(Enum):
    """Where a service is in its life cycle.

    STOPPED -> STARTING -> RUNNING <-> DRAINING -> STOPPING -> STOPPED      (evict: stop)
    RUNNING -> PAUSING -> PAUSED -> RESUMING -> RUNNING                     (evict: pause)

    A failure leads from any phase to STOPPING. All phases but STOPPED and PAUSED take capacity.
    PAUSING and RESUMING are skipped where a freeze is instant.
    """

    STOPPED = "stopped"
    STARTING = "starting"
    RUNNING = "running"
    DRAINING = "draining"
    STOPPING = "stopping"
    PAUSING = "pausing"
    PAUSED = "paused"
    RESUMING = "resuming"


# Plain names, because a look-up on an Enum class is slow enough to show in the hot path.
STOPPED, STARTING, RUNNING, DRAINING, STOPPING, PAUSING, PAUSED, RESUMING = Phase

UNLIMITED = 2**29  # a small int, which compares faster than infinity


class Request:
    """A request from its arrival to its end. `payload` belongs to whoever drives the scheduler."""

    __slots__ = ("admitted", "arrived", "extra", "owed", "payload", "slot")

    def __init__(self, slot: "Slot", arrived: float, payload: Any) -> None:
        self.slot = slot
        self.arrived = arrived
        self.payload = payload
        self.admitted = math.inf
        self.owed = False
        """It was there when its service started, so it is served before an eviction."""
        self.extra = False
        """It stands for work that is under way already, so max_concurrency does not count it."""


class Slot:
    """One service: its phase, its requests, its deadlines and its running totals."""

    __slots__ = (
        "added",
        "arrivals",
        "clock",
        "deliveries",
        "due",
        "entry",
        "failures",
        "id",
        "index",
        "last_end",
        "last_miss",
        "latency",
        "limit",
        "misses",
        "outdated",
        "owed",
        "phase",
        "present",
        "queue",
        "retry_at",
        "row",
        "service_seconds",
        "serving",
        "since",
        "size",
        "spec",
        "stale_at",
        "start_seconds",
        "starts",
        "tallies",
    )

    def __init__(self, position: int, spec: ServiceSpec, now: float) -> None:
        self.id = position
        self.spec = spec
        self.size = spec.size
        self.limit = spec.max_concurrency or UNLIMITED
        self.phase = STOPPED
        self.since = now
        """When the phase began."""
        self.queue: OrderedDict[Request, None] = OrderedDict()
        self.serving: dict[Request, None] = {}
        self.present = 0
        """The paper's state: requests queued or in service."""
        self.owed = 0
        self.misses = 0
        """Demand that is not waiting: requests sent to the origin, or one that is expected."""
        self.last_miss = now
        self.last_end = now
        self.outdated = False
        """What runs is no longer what is configured, so it must stop."""
        self.failures = 0
        self.retry_at = -math.inf
        self.due = math.inf
        """When its timer fires next."""

        self.row: Sequence[float] | None = None
        """Its index by state, if that is all that its index depends on."""
        self.index = 0.0
        self.stale_at = -math.inf
        """Until then, `index` need not be computed again."""
        self.entry: tuple[float, float, int] | None = None
        """Its place among the waiters."""

        self.added = self.clock = now
        self.arrivals = self.deliveries = self.starts = 0
        self.service_seconds = self.start_seconds = self.latency = 0.0
        self.tallies: list[float] | None = None

    @property
    def placed(self) -> bool:
        return self.phase is not STOPPED and self.phase is not PAUSED

    @property
    def mean_start_time(self) -> float:
        return self.start_seconds / max(self.starts, 1)

    def advance(self, now: float, change: int = 0) -> None:
        """Books the time since the last call, and then a change in the requests present."""
        if self.phase is RUNNING or self.phase is DRAINING:
            self.service_seconds += (now - self.clock) * len(self.serving)
        if self.tallies is not None:
            active = self.phase is RUNNING or self.phase is DRAINING
            cell = 6 * min(self.present, TALLY_STATES - 1) + 3 * active
            self.tallies[cell] += now - self.clock
            if change:
                self.tallies[cell + (1 if change > 0 else 2)] += 1
        self.clock = now
        self.present += change

    def waiting_since(self) -> float:
        """When its longest wait began: an arrival, or the pause that froze a request."""
        since = next(iter(self.queue)).arrived if self.queue else math.inf
        if self.serving and self.phase is PAUSED and self.since < since:
            return self.since
        return since
