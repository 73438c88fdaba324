"""What a client is told, and what is counted, when the scheduler turns its request away."""

from edge_agent.http.replies import HttpError
from edge_agent.ticket import Ticket
from slotwise.scheduling.actions import Cause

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
    cause = ticket.cause or Cause.CRASHED
    status, outcome = _REJECTIONS.get(cause, (503, "rejected"))
    why = cause.value if ticket.cause else f"the connection to the service failed: {otherwise}"
    message = ": ".join(filter(None, (ticket.request.service.spec.name, why, ticket.trouble)))
    return HttpError(status, cause.name.lower(), message), outcome
