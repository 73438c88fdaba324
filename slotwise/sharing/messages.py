"""What peers say to each other, beside their updates. `slotwise.wire.peers` encodes it.

Each edge calls each of its peers. The caller sends `Call`s, and the peer sends `Reply`s.
"""

from enum import Enum, auto
from typing import NamedTuple

from slotwise.scheduling.causes import Cause
from slotwise.sharing.routing import Routing, Target
from slotwise.sharing.updates import Update


class Hello(NamedTuple):
    edge: str
    boot_id: str
    guarded: bool = False
    """The edge has API keys. A caller says hello again when that changes."""


class Ask(NamedTuple):
    """Queues a request, which stays with the caller until it is granted a lease."""

    number: int
    routing: Routing
    settled: bool
    waited: float
    client: str
    """A salted hash, for the access log."""


class Withdrawal(NamedTuple):
    number: int
    sent: bool = False
    """The request was sent, so it is to be counted even if it never came."""


class Unserved(NamedTuple):
    """A request to count, which ended without reaching the edge that is told of it."""

    service: str
    outcome: str
    status: int
    waited: float
    client: str
    why: str = ""


class Signal(Enum):
    PING = auto()
    PONG = auto()
    CHECK_PEERS = auto()
    """Another peer has fallen silent, which an edge with no traffic would not notice."""


class Grant(NamedTuple):
    replica: int
    """Its number, or 0 for a passive request."""
    token: str = ""
    """What a peer's request must bear. It works once."""
    served_name: str = ""
    """The origin's own name for the model, if the request is to go there."""


class Denial(NamedTuple):
    cause: Cause | None
    """None if the peer was lost before it answered."""
    detail: str = ""
    replica: int = 0
    """The number of the replica that refuses, or 0 for the whole edge."""


Verdict = Grant | Target | Denial
"""The one answer to an `Ask`. A `Target` refers the request to another edge."""


class Answer(NamedTuple):
    number: int
    verdict: Verdict


Call = Hello | Ask | Withdrawal | Unserved | Signal
Reply = Hello | Update | Answer | Signal
