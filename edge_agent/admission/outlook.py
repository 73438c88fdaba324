"""Where a waiting request stands, and a guess at how long it has left."""

from itertools import accumulate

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
        return Outlooks(node.scheduler, now).of(lease.request.replica)
    if node.is_held_by_its_key(lease):
        return "Other requests with the same key go first.", 0.0
    if (edge := node.entry.searches[lease].edge) not in node.peers.by_edge:
        return "Its edge is away.", 0.0
    return f"It will run on {edge}.", node.router.wait_at(edge, lease.service, now)


class Outlooks:
    """Of an edge's replicas at one moment. Each costs little, however long the line is."""

    def __init__(self, scheduler: Scheduler, now: float) -> None:
        self._scheduler, self._now, self._start_time = scheduler, now, scheduler.policy.start_time
        self.line = list(scheduler.line.in_order())
        self._places = {replica: place for place, replica in enumerate(self.line)}
        starts = (
            self._start_time(each) * each.size / scheduler.edge.capacity for each in self.line
        )
        self._starts_before = [0.0, *accumulate(starts)]
        keepers = (each for each in scheduler.ledger.placed if not each.spec.pinned)
        self._idle_in = {each: _until_idle(each, now) for each in keepers}

    def of(self, replica: Replica) -> Outlook:
        ledger, now = self._scheduler.ledger, self._now
        own = 0.0 if replica.phase is PAUSED else self._start_time(replica)
        if replica.phase in COMING:
            return "It is starting.", own - (now - replica.since)
        ahead, room = self._places.get(replica, len(self.line)), 0.0
        if not any(map(ledger.can_take, ledger.allocs(replica))):
            max_wait = max_wait_of(replica, ledger.placed, self._start_time)
            soonest = min(
                (s for each, s in self._idle_in.items() if each is not replica), default=0
            )
            room = max(min(soonest, replica.waiting_since() + max_wait - now), 0.0)
        place = f"Number {ahead + 1} in line." if ahead else "Next in line."
        return place, room + self._starts_before[ahead] + own


def _until_idle(replica: Replica, now: float) -> float:
    """From its usual delivery time. What has outlasted that may be a connection falling silent."""
    usual = replica.service_seconds / max(replica.deliveries, 1)
    ages = [now - request.admitted for request in replica.serving]
    silence = SILENT_SHARE * replica.spec.max_wait
    return max((usual - age if age < usual else silence - age % silence for age in ages), default=0)
