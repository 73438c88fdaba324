"""What the scheduler and the learners know of an edge. How a service is run is not here."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum, StrEnum

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

Allocation = tuple[tuple[str, int], ...]
"""One way to place a service: the devices, each with the amount that it takes there."""
NO_ROOM: tuple[Allocation, ...] = ((),)
"""The allocations of a service that is always there, such as an `address`. It takes no capacity."""

UNKNOWN_WAKE_SHARE = 0.1
"""Until a wake time is known, it is taken to be this much of the start time."""


class Objective(StrEnum):
    """What is minimised."""

    PER_REQUEST = "per-request"
    """The weighted mean latency of all requests."""
    PER_SERVICE = "per-service"
    """The weighted sum of the services' mean latencies, as in the paper."""


class Shortage(IntEnum):
    """Why a service has no allocation at all."""

    NONE = 0
    FOR_NOW = 1
    """Others have the memory. Its requests wait."""
    FOR_GOOD = 2
    """It is too large. Its requests are refused."""


@dataclass(frozen=True, slots=True)
class ServiceSpec:
    """One service's spec. Times are seconds; docs/reference/configuration.md has each field."""

    name: str
    size: int = 1
    weight: float = 1.0
    pauses: bool = False
    slow_pause: bool = False
    """Pausing and resuming take time, so each is an action and then an event."""
    max_concurrency: int | None = None
    max_queue: int = 1024
    max_wait: float = 60.0
    max_wait_grows: bool = False
    """Whether max_wait is only the least, and a costly swap may be put off for longer."""
    queue_timeout: float = 600.0
    start_timeout: float = 120.0
    drain_timeout: float = 300.0
    cuts_work: bool = False
    """Whether drain_timeout ends every request. Otherwise work runs to its end."""
    idle_timeout: float = math.inf
    pinned: bool = False
    forwards_misses: bool = False
    allocs: tuple[Allocation, ...] = ()
    """By default, `size` of any one device."""
    sleeps: bool = False
    preload: bool = False
    max_copies: int = 0
    """Over all devices and peers. With 0 there is one on each edge."""
    one_a_box: bool = False
    """It has a fixed port or address, so two replicas cannot share a machine."""
    sticky: bool = False
    shared: bool = True
    interchangeable: bool = True
    """Any box's replica may serve any request, and not only one that is routed by its model."""
    metered: bool = False
    """Its size follows what it is seen to use, so a run may grow and shrink where it is."""
    starts_alone: bool = False
    is_stalled: bool = False
    """Its start has stopped growing. It may be waiting for another service, so it holds up none."""
    shortage: Shortage = Shortage.NONE
    retired: bool = False
    """Dropped by a reload. It keeps its position, so that running totals never go back."""
    by_connection: bool = False
    """A request is a whole connection, which may stay open for as long as its client likes."""

    @property
    def always_there(self) -> bool:
        return self.allocs == NO_ROOM


@dataclass(frozen=True, slots=True)
class EdgeSpec:
    """An edge's placement problem. Elsewhere a service is known by its position here."""

    capacity: int
    services: tuple[ServiceSpec, ...]
    objective: Objective = Objective.PER_REQUEST
    devices: Allocation = ()
    """If they are named, how `capacity` is divided among them."""
    sleep_capacity: float = math.inf
    in_megabytes: bool = False
    """Or else sizes and capacities have no unit."""
    is_pool: bool = False
    """The devices are a cluster's nodes, and the cluster chooses among them. So an allocation is a
    guess until `Scheduler.observe` says where the replica is, and replicas may share a device."""

    @property
    def room(self) -> dict[str, int]:
        return dict(self.devices) or {"": self.capacity}

    @property
    def names(self) -> list[str]:
        return [service.name for service in self.services]

    def reusing(self, old: "EdgeSpec") -> "EdgeSpec":
        """An equal spec with `old`'s object for each unchanged service, so that `is` can tell."""
        known = {each: each for each in old.services}
        return replace(self, services=tuple(known.get(each, each) for each in self.services))


def holding_cost(objective: Objective, weight: Floats, arrival_rate: Floats) -> Floats:
    """w: what one request present costs for each second."""
    return weight / arrival_rate if objective is Objective.PER_SERVICE else weight


def objective_value(objective: Objective, weight: Floats, count: Floats, latency: Floats) -> float:
    """The cost of a run, from each service's number of requests and their summed latency."""
    seen = count > 0
    if not seen.any():
        return 0.0
    if objective is Objective.PER_SERVICE:
        return float(np.sum(weight[seen] * latency[seen] / count[seen]))
    return float(weight @ latency / (weight @ count))
