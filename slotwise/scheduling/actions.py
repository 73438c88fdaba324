"""What the scheduler asks of whoever drives it, and why."""

from dataclasses import dataclass
from enum import Enum
from math import inf

from slotwise.scheduling.causes import Cause
from slotwise.scheduling.services import Replica, Request, Service


class Verb(Enum):
    START = "start"
    """Answer with `started` or `failed`."""
    STOP = "stop"
    """Answer with `stopped`. It also calls off a start that is under way."""
    PAUSE = "pause"
    """Answer with `paused`, if the service has `slow_pause`."""
    RESUME = "resume"
    """Answer with `started`, if the service has `slow_pause`."""
    SLEEP = "sleep"
    """Answer with `slept` or `failed`."""
    WAKE = "wake"
    """Answer with `started` or `failed`."""
    CLOSE = "close"
    REOPEN = "reopen"
    KEEP = "keep"
    """Nothing is to be done. It says why a waiter does not get this replica's room."""
    EJECT = "shun"
    READMIT = "try"
    """These two only report that a replica is ejected from routing, and that it is back."""
    ADMIT = "admit"
    """Answer with `finish`."""
    REJECT = "reject"
    """The request has ended, be it queued or in service."""


START, STOP, PAUSE, RESUME, SLEEP, WAKE, CLOSE, REOPEN, KEEP, EJECT, READMIT, ADMIT, REJECT = Verb


@dataclass(frozen=True, slots=True)
class Foreseen:
    """Why a service is started before it is asked for."""

    after: Service | None = None
    """The service whose requests foretell its own, which may be itself."""
    due_in: float = 0.0
    lag: float = 0.0

    def explain(self, replica: Replica) -> str:
        if self.after is None:
            return "it is likelier to be asked for"
        if self.after is not replica.service:
            return f"it usually follows {self.after.name}"
        when = f"in {in_words(self.due_in)}" if self.due_in > 0 else "now"
        return f"due {when}; it comes every {in_words(self.lag)}"


@dataclass(slots=True)
class Swap:
    """Who replaces whom, and their indices when that was decided."""

    cause: Cause | Foreseen
    winner: Replica
    winner_index: float
    loser: Replica
    loser_index: float

    def explain(self) -> str:
        """The indices are given only if they are the reason."""
        winner, loser, cause = self.winner.label, self.loser.label, self.cause
        if isinstance(cause, Foreseen):
            return f"{winner} ({cause.explain(self.winner)}) replaces {loser}"
        if cause is Cause.ROOM:
            return f"{winner} takes the room that {loser} left"
        if cause is not Cause.INDEX:
            return f"{winner} replaces {loser}: {cause.value}"
        high, low = f"{self.winner_index:.4g}", f"{self.loser_index:.4g}"
        if float(high) > float(low):
            return f"{winner} (index {high}) replaces {loser} (index {low})"
        if self.winner_index > self.loser_index:
            return f"{winner} replaces {loser}: it ranks a little higher"
        return f"{winner} replaces {loser}: nothing is gained by making {winner} wait"


@dataclass(frozen=True, slots=True)
class Kept:
    """Why a waiter does not replace a replica that it may outrank."""

    cause: Cause
    waiter: Replica

    def explain(self) -> str:
        return f"{self.cause.value}, so {self.waiter.label} waits"


Reason = Cause | Swap | Foreseen | Kept


@dataclass(slots=True)
class Action:
    verb: Verb
    replica: Replica
    request: Request | None = None
    reason: Reason = Cause.ROOM

    def explain(self) -> str:
        """The reason as a sentence. It is put into words only here, off the hot path."""
        reason = self.reason
        if isinstance(reason, Foreseen):
            return reason.explain(self.replica)
        return reason.value if isinstance(reason, Cause) else reason.explain()


def in_words(seconds: float) -> str:
    for unit, size, below in (("s", 1, 90), ("min", 60, 90), ("h", 3600, 48), ("days", 86400, inf)):
        if (count := max(seconds, 0.0) / size) < below:
            return f"{count:.2g} {unit}" if count >= 0.1 else f"0 {unit}"
    return "for ever"
