"""What peers say to each other, beside their updates. `slotwise.wire.peers` encodes it.

Each edge calls each of its peers. The caller sends `Call`s, and the peer sends `Reply`s.
"""

from enum import Enum, auto
from typing import Annotated, NamedTuple

from annotated_types import Interval, MaxLen, Predicate

from slotwise.clients.keys import UNNAMED, KeySpec
from slotwise.limits import MAX_REQUEST_ID, check_name
from slotwise.refusals import OUTCOMES
from slotwise.scheduling.causes import Cause
from slotwise.sharing.routing import Routing, Target
from slotwise.sharing.updates import Amount, Count, Update, Word

RequestId = Annotated[str, MaxLen(MAX_REQUEST_ID)]


class Hello(NamedTuple):
    edge: Annotated[str, Predicate(lambda name: bool(check_name(name)))]
    boot_id: str
    """By this an agent knows that it has called itself, or that a peer has restarted."""
    guarded: bool = False
    """The edge has API keys. A caller says hello again when that changes."""


class Ask(NamedTuple):
    """Queues a request, which stays with the caller until it is granted a lease."""

    number: int
    routing: Routing
    settled: bool
    waited: Amount
    client: Word
    """This and the rest are as in `LeaseState`."""
    key: KeySpec = UNNAMED
    id: RequestId = ""
    weight: Annotated[float, Interval(ge=1e-6, le=1e7)] = 1.0
    held_for: Amount = 0.0
    counts: bool = True
    """False for a load, or for a question of the agent's own."""


class Withdrawal(NamedTuple):
    number: int
    sent: bool = False
    """The request was sent, so it is to be counted even if it never came."""


class Unserved(NamedTuple):
    """A request to count, which ended without reaching the edge that is told of it."""

    service: str
    outcome: Annotated[str, Predicate(lambda word: word in OUTCOMES)]
    status: Count
    waited: Amount
    client: Word
    why: str = ""
    key: KeySpec = UNNAMED
    id: RequestId = ""


class Signal(Enum):
    PING = auto()
    PONG = auto()
    CHECK_PEERS = auto()
    """Another peer has fallen silent, which an edge with no traffic would not notice."""


class Grant(NamedTuple):
    replica: int
    """Its number, or 0 for a passive request."""
    token: Word = ""
    """What a peer's request must bear. It works once."""
    served_name: str = ""
    """The origin's own name for the model, if the request is to go there."""
    start_wait: Amount = 0.0
    turn_wait: Amount = 0.0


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


class OrderKind(Enum):
    WARM = auto()
    UNLOAD = auto()
    UNLOAD_IDLE = auto()
    """An unload that spares what is pinned or in use."""
    ALLOW = auto()
    """The service's requests are no longer to be refused."""


class Order(NamedTuple):
    """An operator's `warm --group` or `unload --group`. It is called off if the call ends."""

    kind: OrderKind
    service: str
    """For an unload, empty stands for all that the edge shares."""
    seconds: float = 0.0
    """For how long an unloaded service's requests are refused."""
    number: int = 0
    key_name: str = ""
    """Of the client that asks, if it is not the operator."""


class OrderResult(NamedTuple):
    status: int = 0
    """This, the code and the message are those of an HTTP error, unless it was carried out."""
    code: str = ""
    message: str = ""
    unloaded: tuple[str, ...] = ()
    starting_again: tuple[str, ...] = ()
    number: int = 0


# What the node sends and takes. Orders pass between the agents themselves.
Call = Hello | Ask | Withdrawal | Unserved | Signal
Reply = Hello | Update | Answer | Signal
