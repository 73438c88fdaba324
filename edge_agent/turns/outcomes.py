"""How a request that was not served is counted, and why it was not."""

from typing import Final, NamedTuple

from slotwise.scheduling.causes import Cause

OUTCOMES: Final = ("served", "origin", "rejected", "timeout", "failed", "cancelled")
_UNLESS_REJECTED = {
    Cause.QUEUE_TIMEOUT: "timeout",
    Cause.DRAIN_TIMEOUT: "timeout",
    Cause.START_FAILED: "failed",
    Cause.START_TIMEOUT: "failed",
    Cause.CRASHED: "failed",
}


class Failure(NamedTuple):
    outcome: str
    code: str
    message: str
    at_origin: bool = False


def refusal(service: str, cause: Cause, trouble: str = "") -> Failure:
    message = ": ".join(filter(None, (service, cause.value, trouble)))
    return Failure(_UNLESS_REJECTED.get(cause, "rejected"), cause.name.lower(), message)


def shortage(why: str) -> Failure:
    return Failure("rejected", "edge_overloaded", f"the edge is short of resources: {why}")
