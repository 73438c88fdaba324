"""What the scheduler asks of whoever drives it, and why."""

from dataclasses import dataclass, field
from enum import Enum
from math import inf

from slotwise.scheduling.causes import Cause
from slotwise.scheduling.services import Replica, Request, Service

_WEIGHTIER = 1.5  # times as much, at which a weight is given as the reason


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
    _words: str = field(default="", compare=False)

    def explain(self) -> str:
        """The first call reads the replicas as they are, and later ones say the same."""
        self._words = self._words or self._in_words()
        return self._words

    def _in_words(self) -> str:
        winner, loser, cause = self.winner.label, self.loser.label, self.cause
        if isinstance(cause, Foreseen):
            return f"{winner} ({cause.explain(self.winner)}) replaces {loser}"
        if cause is Cause.ROOM:
            return f"{winner} takes the room that {loser} left"
        return (
            f"{winner} replaces {loser}: {self._demand() if cause is Cause.INDEX else cause.value}"
        )

    def _demand(self) -> str:
        """What lies behind the indices."""
        winner, loser = self.winner, self.loser
        if self.winner_index <= self.loser_index:
            return f"nothing is gained by making {winner.label} wait"
        if not winner.present:
            return f"{winner.label} is in more demand"
        waiting = "a request waits" if winner.present == 1 else f"{winner.present:,} requests wait"
        if not loser.present:
            return f"{waiting} for {winner.label}, and {loser.label} is idle"
        if winner.weight * winner.spec.weight > _WEIGHTIER * loser.weight * loser.spec.weight:
            return f"{waiting} for {winner.label}, whose clients go before {loser.label}'s"
        if winner.present > loser.present:
            return f"{waiting} for {winner.label}, and {loser.label} has only {loser.present:,}"
        return f"{waiting} for {winner.label}, and a swap now costs less waiting than one later"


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

    @property
    def indices(self) -> dict[str, float]:
        """By replica: those that were compared, if any were."""
        swap = self.reason
        if not isinstance(swap, Swap) or not (swap.winner_index or swap.loser_index):
            return {}
        return {swap.winner.label: swap.winner_index, swap.loser.label: swap.loser_index}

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
