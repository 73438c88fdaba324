"""Tells a server that is busy with a long request from one that hangs."""

from time import monotonic

from edge_agent.endpoints.problems import Unanswered
from edge_agent.transport.conversation import LONGEST_QUIET
from slotwise.scheduling.services import Replica, Request


class LongWork:
    """A server that does one thing at a time cannot answer a health check while it works.

    So an unanswered check is excused while a request that may have caused it is still in service.
    Requests that come later excuse nothing, or a steady stream of them would hide a hang.
    """

    def __init__(self, replica: Replica) -> None:
        self._replica = replica
        self._suspects: set[Request] | None = None
        self._deliveries, self._since = 0, 0.0

    def excuses(self, problem: str | None) -> bool:
        """Takes the result of each health check, and says whether it is to be overlooked."""
        replica = self._replica
        if not isinstance(problem, Unanswered):
            self._suspects, self._deliveries = None, replica.deliveries
            return False
        has_delivered = replica.deliveries > self._deliveries
        if self._suspects is None or has_delivered:
            self._suspects, self._since = set(replica.serving), monotonic()
            self._deliveries = replica.deliveries
        is_at_work = not self._suspects.isdisjoint(replica.serving)
        return has_delivered or (is_at_work and monotonic() < self._since + LONGEST_QUIET)
