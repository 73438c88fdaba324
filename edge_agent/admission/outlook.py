"""Where a waiting request stands, and a guess at how long it has left."""

from slotwise.scheduling.max_wait import max_wait_of
from slotwise.scheduling.phases import COMING, PAUSED
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Replica
from slotwise.sharing.leases import LeaseState
from slotwise.sharing.node import Node

SILENT_SHARE = 1 / 3
"""Of its service's max_wait: after so long, a lasting connection is silent."""
Outlook = tuple[str, float]
"""Its place in words, and the seconds until it is served."""


def outlook(node: Node, lease: LeaseState, now: float) -> Outlook:
    if lease.request is not None:
        return _here(node.scheduler, lease.request.replica, now)
    if (edge := node.entry.searches[lease].edge) not in node.peers.by_edge:
        return "Its edge is away.", 0.0
    return f"It will run on {edge}.", node.router.wait_at(edge, lease.service, now)


def _here(scheduler: Scheduler, replica: Replica, now: float) -> Outlook:
    start_time, line = scheduler.policy.start_time, list(scheduler.line.in_order())
    own = 0.0 if replica.phase is PAUSED else start_time(replica)
    if replica.phase in COMING:
        return "It is starting.", own - (now - replica.since)
    ahead = line[: line.index(replica)] if replica in line else line
    starts = sum(start_time(other) * other.size for other in ahead) / scheduler.edge.capacity
    max_wait = max_wait_of(replica, scheduler.ledger.placed, start_time)
    until_overdue = replica.waiting_since() + max_wait - now
    busy = [s for s in scheduler.ledger.placed if s is not replica and not s.spec.pinned]
    soonest = min((_until_idle(other, now) for other in busy), default=0.0)
    has_room = any(map(scheduler.ledger.can_take, scheduler.ledger.allocs(replica)))
    room = 0.0 if has_room else max(min(soonest, until_overdue), 0.0)
    return f"Number {len(ahead) + 1} in line." if ahead else "Next in line.", room + starts + own


def _until_idle(replica: Replica, now: float) -> float:
    """From its usual delivery time. What has outlasted that may be a connection falling silent."""
    usual = replica.service_seconds / max(replica.deliveries, 1)
    ages = [now - request.admitted for request in replica.serving]
    silence = SILENT_SHARE * replica.spec.max_wait
    return max((usual - age if age < usual else silence - age % silence for age in ages), default=0)
