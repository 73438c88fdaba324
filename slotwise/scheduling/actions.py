"""What the scheduler asks of whoever drives it, and why."""

from dataclasses import dataclass
from enum import Enum
from math import inf

from slotwise.scheduling.services import Request, Service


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
    """Nothing is to be done. It says why a waiter does not get this service's room."""
    SHUN = "shun"
    TRY = "try"
    """Nor for these two. They say that a copy is passed over, and that it no longer is."""
    ADMIT = "admit"
    """Answer with `finish`."""
    REJECT = "reject"
    """The request has ended, be it queued or in service."""


START, STOP, PAUSE, RESUME, SLEEP, WAKE, CLOSE, REOPEN, KEEP, SHUN, TRY, ADMIT, REJECT = Verb


class Cause(Enum):
    ROOM = "there was room"
    INDEX = "it ranks higher"
    IN_A_RUN = "its clients come back soon after each answer"
    RETRY = "a client that gave up on it is likely to try again"
    NOT_BACK = "no client is likely to come back soon enough"
    BREAK_IN = "a short stay costs less than waiting for a long run to end"
    TIMING_OUT = "a client has given up waiting once already"
    LEAST_RECENT = "it was used least recently, and forecasts have not beaten that rule here"
    NOT_WORTH_HOLDING = "waiting for an idle service's clients has not paid here lately"
    AWAITED = "a request must not wait for a start ahead"
    OVERDUE = "a request has waited max_wait"
    BACKLOG = "the wait for its other copies costs more than a start"
    SPARE = "a spare copy is the first to go"
    TOO_MANY = "max_copies has no room for this copy"
    FAILING = "its requests fail or hang, one after another"
    SILENT = "it has stopped answering"
    RESTED = "it has been passed over for long enough"
    ALIKE = "no other copy does better"
    ANSWERING = "it has answered well"
    CORDONED = "its edge is cordoned"
    PINNED = "it is pinned"
    PRELOAD = "it is preloaded, and there was room"
    FOUND = "it was up already"
    SURPLUS = "it was up already, and there is no room for it"
    OVERLAPPED = "its start failed beside another, so it will start alone"
    NO_MEMORY = "its start failed for lack of memory"
    SQUEEZED = "memory is short"
    TOO_LARGE = "it does not fit"
    CROWDED = "too much is asleep, and it is worth least"
    UNNEEDED = "its slot is no longer needed"
    IDLE = "it was idle for idle_timeout"
    RELOADED = "its configuration changed"
    WARMED = "it was warmed by hand"
    UNLOADED = "it was unloaded by hand"
    SHUTDOWN = "the agent is shutting down"
    REMOVED = "the service was removed"
    MISS = "the service is not placed"
    LEFT_IDLE = "it has made way for others; reload its page to bring it back"
    QUEUE_FULL = "the queue is at max_queue"
    QUEUE_TIMEOUT = "the request waited queue_timeout"
    START_FAILED = "the service failed to start"
    START_TIMEOUT = "the service was not ready within start_timeout"
    DRAIN_TIMEOUT = "requests were still in service after drain_timeout"
    SLEEP_FAILED = "it failed to fall asleep"
    WAKE_FAILED = "it failed to wake"
    CRASHED = "the service failed"


@dataclass(frozen=True, slots=True)
class Foreseen:
    """Why a service is started before it is asked for."""

    after: Service | None = None
    """The service whose requests foretell its own, which may be itself."""
    due_in: float = 0.0
    lag: float = 0.0

    def explain(self, service: Service) -> str:
        if self.after is None:
            return "it is likelier to be asked for"
        if self.after is not service:
            return f"it usually follows {self.after.spec.name}"
        when = f"in {in_words(self.due_in)}" if self.due_in > 0 else "now"
        return f"due {when}; it comes every {in_words(self.lag)}"


@dataclass(slots=True)
class Swap:
    """Who replaces whom, and their indices when that was decided."""

    cause: Cause | Foreseen
    winner: Service
    winner_index: float
    loser: Service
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
    """Why a waiter does not replace a service that it may outrank."""

    cause: Cause
    waiter: Service

    def explain(self) -> str:
        return f"{self.cause.value}, so {self.waiter.label} waits"


Reason = Cause | Swap | Foreseen | Kept


@dataclass(slots=True)
class Action:
    verb: Verb
    service: Service
    request: Request | None = None
    reason: Reason = Cause.ROOM

    def explain(self) -> str:
        """The reason as a sentence. It is put into words only here, off the hot path."""
        reason = self.reason
        if isinstance(reason, Foreseen):
            return reason.explain(self.service)
        return reason.value if isinstance(reason, Cause) else reason.explain()


def in_words(seconds: float) -> str:
    for unit, size, below in (("s", 1, 90), ("min", 60, 90), ("h", 3600, 48), ("days", 86400, inf)):
        if (count := max(seconds, 0.0) / size) < below:
            return f"{count:.2g} {unit}" if count >= 0.1 else f"0 {unit}"
    return "for ever"
