"""What a node knows of one request, from its arrival to its end."""

import math
from typing import Any

from slotwise.refusals import Refusal
from slotwise.scheduling.services import Replica, Request
from slotwise.sharing.routing import UNROUTED, Routing


class LeaseState:
    """A lease waits until it is granted or refused. One that is granted may yet be cut off.

    Only the node changes it. Most fields are the class's until they are set, which is cheaper.
    """

    routing: Routing = UNROUTED
    request: Request | None = None
    """Its place in this edge's scheduler, while it has one."""
    replica: Replica | None = None
    """The last of this edge's replicas that had it."""
    granted_at = math.inf
    refusal: Refusal | None = None
    token = ""
    """Set from when one edge grants it to another until its request has come there."""
    served_name = ""
    """As in that peer's `Grant`."""
    counts = True
    """False for one that is no demand for its service, such as a passive one."""
    is_counted = False
    """As an arrival. One that may yet go elsewhere is counted only when it no longer can."""
    is_silent = False
    """It is a connection that has fallen silent, and so no longer holds its replica."""
    was_requeued = is_over = False
    queued_at = 0.0
    """When it came into this edge's queues."""

    def __init__(self, service: str, came: float, client: str = "", holder: Any = None) -> None:
        self.service, self.came = service, came
        self.client = client
        """A salted hash, for the access log."""
        self.holder = holder
        """It belongs to whoever drives the node."""
