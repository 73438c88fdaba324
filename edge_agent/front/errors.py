"""What an HTTP client is told when its turn fails."""

from edge_agent.http.replies import HttpError
from edge_agent.turns.outcomes import Failure

_STATUSES = {
    "queue_full": 429,
    **dict.fromkeys(("start_failed", "crashed", "peer_failed"), 502),
    **dict.fromkeys(("queue_timeout", "start_timeout", "drain_timeout"), 504),
}


def error_for(failure: Failure) -> HttpError:
    status = 502 if failure.at_origin else _STATUSES.get(failure.code, 503)
    return HttpError(status, failure.code, failure.message)
