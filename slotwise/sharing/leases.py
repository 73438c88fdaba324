"""What a node knows of one request, from its arrival to its end."""

import math
from dataclasses import dataclass
from typing import Any

from slotwise.clients.keys import UNNAMED, KeySpec
from slotwise.clients.pace import Pace
from slotwise.refusals import Refusal
from slotwise.scheduling.phases import DRAINING, RUNNING
from slotwise.scheduling.services import Replica, Request
from slotwise.sharing.routing import UNROUTED, Routing


@dataclass(slots=True, eq=False, repr=False)
class LeaseState:
    """A lease waits until it is granted or refused. One that is granted may yet be cut off.

    Only the node changes it.
    """

    service: str
    came: float
    client: str = ""
    """A salted hash, which tells its client from others."""
    key: KeySpec = UNNAMED
    id: str = ""
    holder: Any = None
    """It belongs to whoever drives the node."""
    routing: Routing = UNROUTED
    request: Request | None = None
    """Its place in this edge's scheduler, while it has one."""
    replica: Replica | None = None
    """The last of this edge's replicas that had it."""
    granted_at: float = math.inf
    refusal: Refusal | None = None
    token: str = ""
    """Set from when one edge grants it to another until its request has come there."""
    served_name: str = ""
    """As in that peer's `Grant`."""
    counts: bool = True
    """False for one that is no demand for its service, such as a passive one."""
    is_counted: bool = False
    """As an arrival. One that may yet go elsewhere is counted only when it no longer can."""
    is_silent: bool = False
    """It is a connection that has fallen silent, and so no longer holds its replica."""
    was_requeued: bool = False
    is_over: bool = False
    queued_at: float = 0.0
    """When it came into this edge's queues."""
    pace: Pace | None = None
    """Its client's, if it entered here."""
    weight: float = 1.0
    held_for: float = 0.0
    """The seconds for which its key's max_concurrency has held it back."""
    is_over_its_limit: bool = False
    """It was refused for that, so an origin may not take it either."""
    start_wait: float = 0.0
    turn_wait: float = 0.0
    """Once it is decided: two parts of its wait. The rest was for a slot."""

    def parts_of_wait(self, now: float) -> tuple[float, float]:
        """For its replica's start, and for a turn there or under its key's limit."""
        if self.request is None or self.granted_at < math.inf:
            return self.start_wait, self.turn_wait
        request, replica = self.request, self.request.replica
        came, (began, ended) = max(self.came, self.queued_at), replica.last_start
        opened = now
        if replica.phase is RUNNING:
            opened = replica.since
        elif replica.phase is DRAINING and (request.owed or request in replica.serving):
            opened = ended
        start = max(min(ended, now) - max(began, came), 0.0)
        return start, now - max(opened, came) + self.held_for
