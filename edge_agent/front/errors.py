"""What a client is told, and what is counted, when the scheduler turns its request away."""

from typing import Final

from edge_agent.http.replies import HttpError
from edge_agent.turns.ticket import Ticket
from slotwise.scheduling.actions import Cause

OUTCOMES: Final = ("served", "origin", "rejected", "timeout", "failed", "cancelled")
_REJECTIONS = {
    Cause.QUEUE_FULL: (429, "rejected"),
    Cause.QUEUE_TIMEOUT: (504, "timeout"),
    Cause.START_FAILED: (502, "failed"),
    Cause.START_TIMEOUT: (504, "failed"),
    Cause.CRASHED: (502, "failed"),
    Cause.DRAIN_TIMEOUT: (504, "timeout"),
}


def error_for(ticket: Ticket, otherwise: str = "") -> tuple[HttpError, str]:
    """The error and the outcome. With no cause, the connection failed, as `otherwise` says."""
    name = ticket.request.service.spec.name
    if ticket.cause is not None:
        return refusal(name, ticket.cause, ticket.trouble)
    why = f"the connection to the service failed: {otherwise}"
    return HttpError(502, "crashed", ": ".join(filter(None, (name, why, ticket.trouble)))), "failed"


def refusal(service: str, cause: Cause, trouble: str = "") -> tuple[HttpError, str]:
    status, outcome = _REJECTIONS.get(cause, (503, "rejected"))
    message = ": ".join(filter(None, (service, cause.value, trouble)))
    return HttpError(status, cause.name.lower(), message), outcome
