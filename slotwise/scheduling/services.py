"""A service as the scheduler sees it, and its requests."""

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

from slotwise.model import ServiceSpec
from slotwise.scheduling.phases import (
    COMING,
    DRAINING,
    NEXT,
    PAUSED,
    RUNNING,
    STOPPED,
    UNPLACED,
    Phase,
)
from slotwise.scheduling.stop_cost import StopCost
from slotwise.totals import TALLY_STATES

UNLIMITED = 2**29  # a small int, which compares faster than infinity
_Number = TypeVar("_Number", int, float)


class Request:
    """A request from its arrival to its end. `payload` belongs to whoever drives the scheduler."""

    __slots__ = (
        "admitted",
        "arrived",
        "cold",
        "extra",
        "owed",
        "payload",
        "service",
        "work_since",
    )

    def __init__(self, service: "Service", arrived: float, payload: Any) -> None:
        self.service = service
        self.arrived = arrived
        self.payload = payload
        self.admitted = math.inf
        self.owed = False
        """It was there when its service started, so it is served before an eviction."""
        self.extra = False
        """It stands for work that is under way already, so max_concurrency does not count it."""
        self.work_since = arrived
        """When the work that a cut would lose was asked for. It is infinite while there is none,
        as in a subscription or an idle connection. Whoever drives the scheduler keeps it true."""
        self.cold: float | None = None
        """If its answer has counts that say so: the further seconds that its client's next request
        would take after a stop. Whoever drives the scheduler sets it before `finish`, or
        sets `NOT_COUNTED` if it times its answers by itself."""

    @property
    def is_work(self) -> bool:
        return self.work_since < math.inf


class Service:
    """One copy of a service: its phase, its requests and its running totals.

    The first copy also stands for the service as a whole. All of them have its `id`.
    """

    __slots__ = (
        "added",
        "arrivals",
        "clock",
        "copies",
        "deliveries",
        "failures",
        "id",
        "is_fresh",
        "last_end",
        "last_miss",
        "latency",
        "limit",
        "misses",
        "number",
        "outdated",
        "owed",
        "phase",
        "present",
        "queue",
        "retry_at",
        "service_seconds",
        "serving",
        "since",
        "size",
        "spec",
        "start_seconds",
        "starts",
        "stop_cost",
        "tallies",
        "wake_seconds",
        "wakes",
    )

    def __init__(
        self, position: int, spec: ServiceSpec, now: float, first: "Service | None" = None
    ) -> None:
        self.id = position
        self.copies: list[Service] = [] if first is None else first.copies
        """All that this edge may run, be they placed or not. They share this list."""
        self.copies.append(self)
        self.number = len(self.copies)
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
        self.stop_cost: StopCost = StopCost() if first is None else first.stop_cost
        self.is_fresh = False
        """It has answered nothing since it started or woke."""

        self.added = self.clock = now
        self.arrivals = self.deliveries = self.starts = self.wakes = 0
        self.service_seconds = self.start_seconds = self.wake_seconds = self.latency = 0.0
        self.tallies: list[float] | None = None

    def __lt__(self, other: "Service") -> bool:
        return (self.id, self.number) < (other.id, other.number)

    @property
    def first(self) -> "Service":
        return self.copies[0]

    @property
    def label(self) -> str:
        """What people are shown."""
        return copy_label(self.spec.name, self.number)

    @property
    def foremost(self) -> "Service":
        """The copy that is nearest to serving, whose phase is shown as the service's."""
        return self if len(self.copies) == 1 else min(self.copies, key=_remoteness)

    def in_all(self, count: Callable[["Service"], _Number]) -> _Number:
        """Over all its copies."""
        return (
            count(self) if len(self.copies) == 1 else sum(map(count, self.copies[1:]), count(self))
        )

    @property
    def placed(self) -> bool:
        return self.phase not in UNPLACED

    @property
    def mean_start_time(self) -> float:
        return self.start_seconds / max(self.starts, 1)

    @property
    def eviction_loss(self) -> float:
        """The seconds that an eviction costs beyond the way back. A sleep loses caches too."""
        return self.stop_cost.cold + (0.0 if self.spec.sleeps else self.stop_cost.stop_time)

    @property
    def hold_time(self) -> float:
        """How long promised requests may keep it from being paused."""
        return min(self.spec.max_wait, self.spec.drain_timeout)

    def is_held(self, now: float) -> bool:
        return self.owed > 0 and self.spec.pauses and now < self.since + self.hold_time

    def enter(self, phase: Phase, now: float) -> None:
        if phase not in NEXT[self.phase]:
            raise RuntimeError(f"{self.spec.name} cannot go from {self.phase} to {phase}")
        self.phase, self.since = phase, now

    def change_places(self, paused: "Service", now: float) -> None:
        """An instant pause and an instant resume, in one step. No time is left to book."""
        assert self.phase is RUNNING and paused.phase is PAUSED
        self.phase, paused.phase = PAUSED, RUNNING
        self.since = paused.since = paused.clock = now

    def adopt(self, spec: ServiceSpec, now: float, *, restart: bool) -> None:
        """New terms. If what runs no longer meets them, it is outdated."""
        old, self.spec = self.spec, spec
        self.limit = (spec.max_concurrency or UNLIMITED) + sum(r.extra for r in self.serving)
        if spec.metered or not self.placed:
            self.size = spec.size
        if restart or spec.pauses:
            self.stop_cost.forget()
        if restart or spec.retired or _way(spec) != _way(old):
            self.outdated, self.failures = self.phase is not STOPPED, 0
            if self.retry_at < math.inf:
                self.retry_at = now

    def occupy(self, request: Request, now: float) -> None:
        if self.phase is PAUSED and not self.serving:
            self.since = now  # its wait begins here, not at the pause
        self.advance(now, 1)
        request.admitted, request.extra = now, True
        self.serving[request] = None
        self.limit += 1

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

    def note_answer(self, request: Request, now: float) -> None:
        """Learns from a request that has been delivered what a stop would cost."""
        if request.cold is not None:
            self.stop_cost.counted(request.cold)
        elif not request.extra:
            self.stop_cost.answered(now - request.admitted, is_first=self.is_fresh)
        self.is_fresh = False

    def waiting_since(self) -> float:
        """When its longest wait began: an arrival, or the pause that froze a request."""
        since = next(iter(self.queue)).arrived if self.queue else math.inf
        if self.serving and self.phase is PAUSED and self.since < since:
            return self.since
        return since


def copy_label(service: str, number: int) -> str:
    return service if number == 1 else f"{service}#{number}"


def _remoteness(copy: Service) -> tuple[bool, ...]:
    phase = copy.phase
    return (
        phase is not RUNNING,
        phase not in COMING,
        not copy.placed,
        phase is STOPPED,
        not copy.present,
    )


def _way(spec: ServiceSpec) -> tuple[object, ...]:
    return 0 if spec.metered else spec.size, spec.pauses, spec.sleeps
