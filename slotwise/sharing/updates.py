"""What an edge tells its peers, and the picture of it that they keep."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Annotated, Any, Final, NamedTuple

from annotated_types import Interval, MaxLen, Predicate

from slotwise.limits import MAX_DEVICES, check_name
from slotwise.scheduling.phases import STOPPED, UNPLACED, Phase

UPDATE_GAP: Final = 0.05
"""A change is told at once, but no sooner than this after the last."""
SILENCES: Final = (0.0, *(0.1 * 3.0**n for n in range(11)))
"""What an idle service is worth is told for these lengths of silence, so it is told only once."""
LARGEST: Final = 1e30


def key_of(service: str, number: int) -> str:
    """No name has a control character, so no key is another service's."""
    return service if number == 1 else f"{service}\n{number}"


def split_key(key: str) -> tuple[str, int]:
    service, _, number = key.partition("\n")
    return service, int(number or 1)


def _is_key(key: str) -> bool:
    service, number = split_key(key)
    return 1 <= number <= MAX_DEVICES and key == key_of(check_name(service), number)


# `slotwise.wire.peers` refuses a message whose values break these bounds.
Amount = Annotated[float, Interval(ge=0, le=LARGEST)]
Count = Annotated[int, Interval(ge=0, le=2**62)]
Time = Annotated[float, Interval(ge=-math.inf)]
Word = Annotated[str, MaxLen(32), Predicate(lambda text: text.encode().isalnum() or not text)]
"""A hash or a token. It may go into a CSV or a header."""
Shares = Annotated[tuple[tuple[str, Count], ...], MaxLen(MAX_DEVICES)]
_Key = Annotated[str, Predicate(_is_key)]
_NONE: Mapping[str, Any] = {}


class Health(IntEnum):
    """A replica's, as its own edge judges it."""

    HEALTHY = 0
    DEGRADED = 1
    """It is passed over for a healthy replica that is running."""
    EJECTED = 2
    """It is passed over even for one that must first be started."""


HEALTHY, DEGRADED, EJECTED = Health


class ReplicaSpec(NamedTuple):
    """A replica of a service, as its edge lists it."""

    allocs: tuple[Shares, ...]
    limit: Count
    max_wait: Amount
    weight: Amount
    pinned: bool
    queue_timeout: Amount = 600.0
    max_copies: Count = 0
    sticky: bool = False
    shared: bool = True
    """If it is not, peers hear of it only since it takes room."""
    interchangeable: bool = True


class HealthRecord(NamedTuple):
    """How a replica has been answering."""

    health: Health = HEALTHY
    errors: Count = 0
    """Failures in a row."""
    failure_share: Amount = 0.0
    answered_at: Time = -math.inf
    """When it last answered well."""


class Mean(NamedTuple):
    samples: Count = 0
    seconds: Amount = 0.0

    @classmethod
    def of(cls, samples: int, total: float) -> "Mean":
        return cls(samples, max(total, 0.0) / samples if samples else 0.0)


class ReplicaState(NamedTuple):
    """A replica of a service. Times are on the clock of whoever holds this."""

    phase: Phase = STOPPED
    since: Time = 0.0
    """When the phase began; or, if it is running, when it last ended a request or got work."""
    present: Count = 0
    """Requests that have a lease or wait for one."""
    wanted: bool = False
    """It is not placed, and waits for a slot."""
    alloc: Shares = ()
    failures: Count = 0
    start: Mean = Mean()
    wake: Mean = Mean()
    delivery: Mean = Mean()
    rate: Amount = 0.0
    losses: Annotated[tuple[Amount, ...], MaxLen(len(SILENCES))] = ()
    """The waiting that its eviction would cause, in weighted seconds, after each of SILENCES."""
    asks: Count = 0
    """Requests that have come to it, from which peers learn its demand too."""
    jobs: Count = 0
    """Work that takes no lease, such as busy_command tells of."""
    wants_permit: bool = False
    """It is `wanted`, but may not start until it is clear that max_copies allows it."""
    record: HealthRecord = HealthRecord()
    generation: Count = 0
    """Of two runs, the one that was started later has the higher, if its edge had heard of both."""
    bound: bool = False
    """The last request for it that entered at its edge could go to no other."""
    insists: bool = False
    """It wants a permit for requests that must stay at its edge, so another is to make way."""
    refuses_until: Time = -math.inf
    """Until then a request would probably be refused, as after `unload --for` or a failure."""

    @property
    def exists(self) -> bool:
        """Whether it has a process, or may get one at any moment."""
        return self.phase is not STOPPED or (self.wanted and not self.wants_permit)

    @property
    def held(self) -> bool:
        return self.wanted or self.phase not in UNPLACED

    def loss(self, now: float) -> float:
        losses, silence = self.losses, max(now - self.since, 0.0)
        at = bisect_right(SILENCES, silence)
        if at >= len(losses):
            return losses[-1] * min(SILENCES[-1] / (silence or 1.0), 1.0) if losses else 0.0
        if at == 1 or not losses[at]:
            return losses[at]
        share = math.log(silence / SILENCES[at - 1], SILENCES[at] / SILENCES[at - 1])
        return float(losses[at - 1] ** (1 - share) * losses[at] ** share)


UNUSED: Final = ReplicaState()


class LastUsed(NamedTuple):
    """The replica that a client last used."""

    tag: Word
    """Empty if it no longer has one, or is known by a cookie from now on."""
    at: Time


class Update(NamedTuple):
    """The first has everything. Later ones have what changed. Replicas go by `key_of`."""

    states: Mapping[_Key, ReplicaState]
    specs: Mapping[_Key, ReplicaSpec] | None = None
    """If there are any, all that was told before is void."""
    room: Shares = ()
    clients: Mapping[Word, LastUsed] = _NONE
    guarded: bool = False
    """The edge has API keys. This is told only together with `specs`."""
    listings: Mapping[str, Any] = _NONE
    """So is this: by service, the names and keys by which requests find it. Only agents use it."""
    resized: Mapping[_Key, ReplicaSpec] = _NONE
    """These replace some of the specs, and `room` is told with them. The rest still holds."""
    closed: bool = False


@dataclass(slots=True, eq=False)
class EdgeView:
    """One edge, as of its last update."""

    name: str
    hop: float = 0.0
    """What forwarding to it adds to a request."""
    room: Shares = ()
    specs: Mapping[str, ReplicaSpec] = field(default_factory=dict)
    states: dict[str, ReplicaState] = field(default_factory=dict)
    held: dict[str, ReplicaState] = field(default_factory=dict)
    """Those of `states` that are placed, or wait to be."""
    guarded: bool = False
    """It has API keys."""
    closed: bool = False
    """It is cordoned or shutting down. Its replicas still count towards max_copies."""
    listings: Mapping[str, Any] = field(default_factory=dict)

    def shares(self, service: str) -> bool:
        return service in self.specs and self.specs[service].shared

    def serves(self, other: "EdgeView") -> bool:
        """An edge with API keys does nothing for the clients of one that lets anyone in."""
        return other.guarded or not self.guarded

    def apply(self, update: Update) -> None:
        self.closed = update.closed
        if update.specs is not None:
            self.specs, self.room, self.states, self.held = update.specs, update.room, {}, {}
            self.guarded, self.listings = update.guarded, update.listings
        elif update.resized:
            known = {key: spec for key, spec in update.resized.items() if key in self.specs}
            self.specs, self.room = {**self.specs, **known}, update.room
        for key, state in update.states.items():
            self.put(key, state)

    def put(self, key: str, state: ReplicaState) -> None:
        if key in self.specs:
            self.states[key] = state
            if state.held:
                self.held[key] = state
            else:
                self.held.pop(key, None)
