"""A service, its replicas and their requests, as the scheduler sees them."""

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import InitVar, dataclass, field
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
from slotwise.scheduling.turns import Turns
from slotwise.totals import TALLY_STATES

UNLIMITED = 2**29  # a small int, which compares faster than infinity
_SAME_WEIGHT = 0.02  # a smaller difference is dropped, so that the mean comes to rest
_Number = TypeVar("_Number", int, float)
_STOP_REASONS = (
    None,
    Cause.RELOADED,
    Cause.NODE_REFUSED,
    Cause.ROLLOUT,
    Cause.REMOVED_FIRST,
    Cause.POD_DELETED,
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
        "client",
        "cold",
        "extra",
        "owed",
        "payload",
        "replica",
        "weight",
        "work_since",
    )

    def __init__(
        self,
        replica: "Replica",
        arrived: float,
        payload: Any,
        client: str = "",
        weight: float = 1.0,
    ) -> None:
        self.replica = replica
        self.arrived = arrived
        self.payload = payload
        self.client, self.weight = client, weight
        """Whose turn it takes, and how much its wait counts. Unknown clients count as one."""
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


@dataclass(slots=True, eq=False, repr=False)
class Service:
    """What the edge file names. It runs as one or more replicas, which users call copies."""

    id: int
    first_spec: InitVar[ServiceSpec]
    added: float
    name: str = field(init=False)
    first: "Replica" = field(init=False)
    """The only replica that is ever pinned, preloaded or prewarmed."""
    replicas: list["Replica"] = field(init=False)
    """All that this edge may run, be they placed or not."""
    arrivals: int = 0
    stop_cost: StopCost = field(default_factory=StopCost)
    barred_until: float = -math.inf
    """The end of an `unload --for`. Until then, its requests are refused."""

    def __post_init__(self, spec: ServiceSpec) -> None:
        self.name, self.first = spec.name, Replica(self, 1, spec, self.added)
        self.replicas = [self.first]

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


@dataclass(slots=True, eq=False, repr=False)
class Replica:
    """One instance of a service on this edge: its phase, its room and its requests."""

    service: Service
    number: int
    spec: ServiceSpec
    clock: float
    """The time up to which its totals have been booked."""
    size: int = field(init=False)
    limit: int = field(init=False)
    phase: Phase = STOPPED
    since: float = field(init=False)
    progressed_at: float = field(init=False)
    """When the phase began, and when a start last showed that it is getting on."""
    last_start: tuple[float, float] = (0.0, 0.0)
    """When its last start, wake or slow resume began and ended. One under way has no end."""
    alloc: Allocation = ()
    """Where its present run was started. It is kept while the run is paused or asleep."""
    stop_reason: Cause | None = None
    """Why its present run must end as soon as it has drained."""
    unloaded: bool = False
    """It was stopped by hand, and has not been placed since."""
    was_found: bool = False
    """Its present run was up already, and so took no start."""
    is_fresh: bool = False
    """It has answered nothing since it started or woke."""
    failures: int = 0
    retry_at: float = -math.inf

    queue: OrderedDict[Request, None] = field(default_factory=OrderedDict)
    """Always in the order of arrival, on which the time limits depend."""
    serving: dict[Request, None] = field(default_factory=dict)
    present: int = 0
    """The paper's state: requests queued or in service."""
    turns: Turns[Request] | None = None
    """Made once two requests of known clients have waited together."""
    weight: float = 1.0
    """The mean weight of its requests, or of its last ones. It multiplies the spec's."""
    owed: int = 0
    misses: int = 0
    """Demand that is not waiting: requests sent to the origin, or one that is expected."""
    last_miss: float = field(init=False)
    last_end: float = field(init=False)

    # Set by `slotwise.sharing.quota`, for a service with a max_copies.
    has_permit: bool | None = None
    """Whether it may start. None until that has first been decided."""
    generation: int = 0
    """Higher than that of any other run that was known when this one got its permit."""
    is_needed: bool = False
    """It is to be started for the backlog of other replicas."""
    is_spare: bool = False
    """It is idle while other replicas have room, so it is the first to be evicted."""

    asks: int = 0
    """Requests that have come to it, also those that then went on to another replica."""
    deliveries: int = 0
    starts: int = 0
    wakes: int = 0
    service_seconds: float = 0.0
    start_seconds: float = 0.0
    wake_seconds: float = 0.0
    latency: float = 0.0
    tallies: list[float] | None = None

    def __post_init__(self) -> None:
        self.size, self.limit = self.spec.size, self.spec.max_concurrency or UNLIMITED
        self.since = self.progressed_at = self.last_miss = self.last_end = self.clock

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

    def next_request(self, *, owed_first: bool) -> Request:
        """The queued request to admit now. The `owed` ones are the oldest."""
        oldest = next(iter(self.queue))
        if len(self.queue) == 1 or not (oldest.client or self.turns):
            return oldest
        if owed_first and oldest.owed:
            return next(request for request in self.in_turn_order() if request.owed)
        return self._turns().take()

    def in_turn_order(self) -> list[Request]:
        return self._turns().in_order()

    def _turns(self) -> Turns[Request]:
        self.turns = self.turns or Turns(self.queue)
        return self.turns

    def weigh_in(self, request: Request) -> None:
        """Call it before the request counts as present."""
        excess = (self.weight - request.weight) * self.present / (self.present + 1)
        self.weight = request.weight + (
            excess if abs(excess) > _SAME_WEIGHT * request.weight else 0
        )

    def stop_for(self, reason: Cause) -> None:
        if self.phase is not STOPPED:
            self.stop_reason = max(self.stop_reason, reason, key=_STOP_REASONS.index)

    @property
    def placed(self) -> bool:
        return self.phase not in UNPLACED

    @property
    def is_up(self) -> bool:
        """Its server answers, and is not being replaced."""
        return (self.phase is RUNNING or self.phase is DRAINING) and not self.stop_reason

    @property
    def is_down(self) -> bool:
        """It is always there, and has not answered since it last failed.

        Its requests are still sent, so that each fails at once, or shows that it is back.
        """
        return self.failures > 0 and self.spec.always_there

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
        if phase in COMING:
            self.last_start = now, math.inf
        elif self.phase in COMING:
            self.last_start = self.since, now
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
