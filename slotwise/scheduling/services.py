"""A service, its replicas and their requests, as the scheduler sees them."""

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

from slotwise.model import Allocation, ServiceSpec
from slotwise.scheduling.causes import Cause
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
_STOP_REASONS = (
    None,
    Cause.RELOADED,
    Cause.UNLOADED,
    Cause.SQUEEZED,
    Cause.TOO_MANY,
    Cause.SHUTDOWN,
)
"""Of two reasons to stop, the later one here is kept."""


class Request:
    """A request from its arrival to its end. `payload` belongs to whoever drives the scheduler."""

    __slots__ = (
        "admitted",
        "arrived",
        "cold",
        "extra",
        "owed",
        "payload",
        "replica",
        "work_since",
    )

    def __init__(self, replica: "Replica", arrived: float, payload: Any) -> None:
        self.replica = replica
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
    """What the edge file names. It runs as one or more replicas, which users call copies."""

    __slots__ = (
        "added",
        "arrivals",
        "barred_until",
        "first",
        "id",
        "name",
        "replicas",
        "stop_cost",
    )

    def __init__(self, position: int, spec: ServiceSpec, now: float) -> None:
        self.id, self.name, self.added = position, spec.name, now
        self.arrivals = 0
        self.stop_cost = StopCost()
        self.barred_until = -math.inf
        """The end of an `unload --for`. Until then, its requests are refused."""
        self.first = Replica(self, 1, spec, now)
        """The only replica that is ever pinned, preloaded or prewarmed."""
        self.replicas = [self.first]
        """All that this edge may run, be they placed or not."""

    @property
    def spec(self) -> ServiceSpec:
        return self.first.spec

    @property
    def foremost(self) -> "Replica":
        """The replica that is nearest to serving, whose phase is shown as the service's."""
        return self.first if len(self.replicas) == 1 else min(self.replicas, key=_remoteness)

    def total(self, count: Callable[["Replica"], _Number]) -> _Number:
        """The sum of a count over all its replicas."""
        return sum(map(count, self.replicas[1:]), count(self.first))


class Replica:
    """One instance of a service on this edge: its phase, its room and its requests."""

    __slots__ = (
        "alloc",
        "asks",
        "clock",
        "deliveries",
        "failures",
        "generation",
        "has_permit",
        "is_fresh",
        "is_needed",
        "is_spare",
        "last_end",
        "last_miss",
        "latency",
        "limit",
        "misses",
        "number",
        "owed",
        "phase",
        "present",
        "progressed_at",
        "queue",
        "retry_at",
        "service",
        "service_seconds",
        "serving",
        "since",
        "size",
        "spec",
        "start_seconds",
        "starts",
        "stop_reason",
        "tallies",
        "unloaded",
        "wake_seconds",
        "wakes",
        "was_found",
    )

    def __init__(self, service: Service, number: int, spec: ServiceSpec, now: float) -> None:
        self.service, self.number, self.spec = service, number, spec
        self.size = spec.size
        self.limit = spec.max_concurrency or UNLIMITED
        self.phase = STOPPED
        self.since = self.progressed_at = now
        """When the phase began, and when a start last showed that it is getting on."""
        self.alloc: Allocation = ()
        """Where its present run was started. It is kept while the run is paused or asleep."""
        self.stop_reason: Cause | None = None
        """Why its present run must end as soon as it has drained."""
        self.unloaded = False
        """It was stopped by hand, and has not been placed since."""
        self.was_found = False
        """Its present run was up already, and so took no start."""
        self.is_fresh = False
        """It has answered nothing since it started or woke."""
        self.failures = 0
        self.retry_at = -math.inf

        self.queue: OrderedDict[Request, None] = OrderedDict()
        self.serving: dict[Request, None] = {}
        self.present = 0
        """The paper's state: requests queued or in service."""
        self.owed = 0
        self.misses = 0
        """Demand that is not waiting: requests sent to the origin, or one that is expected."""
        self.last_miss = self.last_end = now

        # Set by `slotwise.sharing.quota`, for a service with a max_copies.
        self.has_permit: bool | None = None
        """Whether it may start. None until that has first been decided."""
        self.generation = 0
        """Higher than that of any other run that was known when this one got its permit."""
        self.is_needed = False
        """It is to be started for the backlog of other replicas."""
        self.is_spare = False
        """It is idle while other replicas have room, so it is the first to be evicted."""

        self.clock = now
        self.asks = 0
        """Requests that have come to it, also those that then went on to another replica."""
        self.deliveries = self.starts = self.wakes = 0
        self.service_seconds = self.start_seconds = self.wake_seconds = self.latency = 0.0
        self.tallies: list[float] | None = None

    def __lt__(self, other: "Replica") -> bool:
        return (self.service.id, self.number) < (other.service.id, other.number)

    @property
    def label(self) -> str:
        """What people are shown."""
        return replica_label(self.spec.name, self.number)

    @property
    def lacks_permit(self) -> bool:
        return self.spec.max_copies > 0 and self.phase is STOPPED and not self.has_permit

    @property
    def runs(self) -> int:
        """A number that changes whenever it loses what it held in memory."""
        return self.starts + self.wakes

    def stop_for(self, reason: Cause) -> None:
        if self.phase is not STOPPED:
            self.stop_reason = max(self.stop_reason, reason, key=_STOP_REASONS.index)

    @property
    def placed(self) -> bool:
        return self.phase not in UNPLACED

    @property
    def mean_start_time(self) -> float:
        return self.start_seconds / max(self.starts, 1)

    @property
    def eviction_loss(self) -> float:
        """The seconds that an eviction costs beyond the way back. A sleep loses caches too."""
        cost = self.service.stop_cost
        return cost.cold + (0.0 if self.spec.sleeps else cost.stop_time)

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

    def change_places(self, paused: "Replica", now: float) -> None:
        """An instant pause and an instant resume, in one step. No time is left to book."""
        assert self.phase is RUNNING and paused.phase is PAUSED
        self.phase, paused.phase = PAUSED, RUNNING
        self.since = paused.since = paused.clock = now

    def adopt(self, spec: ServiceSpec, now: float, *, restart: bool) -> None:
        """Takes a new spec. A run that does not meet it must stop."""
        old, self.spec = self.spec, spec
        self.limit = (spec.max_concurrency or UNLIMITED) + sum(r.extra for r in self.serving)
        if spec.metered or not self.placed:
            self.size = spec.size
        if restart or spec.pauses:
            self.service.stop_cost.forget()
        if restart or spec.retired or _way(spec) != _way(old):
            self.stop_for(Cause.RELOADED)
            self.failures = 0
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
            self.service.stop_cost.counted(request.cold)
        elif not request.extra:
            self.service.stop_cost.answered(now - request.admitted, is_first=self.is_fresh)
        self.is_fresh = False

    def waiting_since(self) -> float:
        """When its longest wait began: an arrival, or the pause that froze a request."""
        since = next(iter(self.queue)).arrived if self.queue else math.inf
        if self.serving and self.phase is PAUSED and self.since < since:
            return self.since
        return since


def replica_label(service: str, number: int) -> str:
    return service if number == 1 else f"{service}#{number}"


def _remoteness(replica: Replica) -> tuple[bool, ...]:
    phase = replica.phase
    return (
        phase is not RUNNING,
        phase not in COMING,
        not replica.placed,
        phase is STOPPED,
        not replica.present,
    )


def _way(spec: ServiceSpec) -> tuple[object, ...]:
    return 0 if spec.metered else spec.size, spec.pauses, spec.sleeps
