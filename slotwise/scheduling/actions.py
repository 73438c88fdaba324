"""What the scheduler asks of whoever drives it, and why."""

from dataclasses import dataclass
from enum import Enum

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
    ADMIT = "admit"
    """Answer with `finish`."""
    REJECT = "reject"
    """The request has ended, be it queued or in service."""


START, STOP, PAUSE, RESUME, SLEEP, WAKE, CLOSE, REOPEN, ADMIT, REJECT = Verb


class Cause(Enum):
    ROOM = "there was room"
    INDEX = "it ranks higher"
    AHEAD = "its demand is expected first"
    OVERDUE = "a request has waited max_wait"
    PINNED = "it is pinned"
    PRELOAD = "it is preloaded, and there was room"
    CROWDED = "too much is asleep, and it is worth least"
    UNNEEDED = "its slot is no longer needed"
    IDLE = "it was idle for idle_timeout"
    RELOADED = "its configuration changed"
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


@dataclass(slots=True)
class Swap:
    """Who replaces whom, and their indices when that was decided."""

    cause: Cause
    winner: Service
    winner_index: float
    loser: Service
    loser_index: float


@dataclass(slots=True)
class Action:
    verb: Verb
    service: Service
    request: Request | None = None
    reason: Cause | Swap = Cause.ROOM

    def explain(self) -> str:
        """The reason as a sentence. It is put into words only here, off the hot path."""
        reason = self.reason
        if isinstance(reason, Cause):
            return reason.value
        text = (
            f"{reason.winner.spec.name} (index {reason.winner_index:.4g}) replaces "
            f"{reason.loser.spec.name} (index {reason.loser_index:.4g})"
        )
        return text if reason.cause is Cause.INDEX else f"{text}: {reason.cause.value}"
