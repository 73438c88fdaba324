"""Why each request waits, and for about how long. It is for the operator, so it names services."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from edge_agent.admission.outlook import Outlooks
from edge_agent.runtime.runtime import Runtime
from slotwise.scheduling import phases
from slotwise.scheduling.actions import in_words
from slotwise.scheduling.services import Replica
from slotwise.sharing.key_limits import KeyLimits
from slotwise.sharing.leases import LeaseState


class Wait(NamedTuple):
    why: str
    seconds: float | None
    """None if nothing is known to go by."""
    ahead: int = 0
    """The requests that go before it, in its own queue."""


class Waits:
    """Make one for each look, since it works out each queue only once."""

    def __init__(self, runtime: Runtime, now: float) -> None:
        self._runtime, self._node, self._scheduler = runtime, runtime.node, runtime.scheduler
        self._now, self._of_replicas = now, dict[Replica, Wait]()
        self._outlooks = Outlooks(self._scheduler, now)
        self._ahead: dict[object, dict[LeaseState, int]] = {}

    def of(self, lease: LeaseState) -> Wait:
        """For a lease that is neither granted nor refused."""
        node = self._node
        if lease.request is not None:
            return self._in_queue(lease, lease.request.replica)
        for limits in (node.entry.limits, node.host.limits):
            if limits.holds(lease):
                return self._at_limit(lease, limits)
        search = node.entry.searches.get(lease)
        if search is None or search.edge not in node.peers.by_edge:
            return Wait(f"no edge that has {lease.service} can be reached yet", None)
        seconds = node.router.wait_at(search.edge, lease.service, self._now)
        return Wait(f"it is queued on {search.edge}", seconds)

    def _count_ahead(
        self, lease: LeaseState, line: object, order: Callable[[], list[LeaseState]]
    ) -> int:
        if line not in self._ahead:
            self._ahead[line] = {each: number for number, each in enumerate(order())}
        return self._ahead[line].get(lease, len(self._ahead[line]))

    def _at_limit(self, lease: LeaseState, limits: KeyLimits) -> Wait:
        name, limit = lease.key.name, lease.key.max_concurrency
        ahead = self._count_ahead(lease, (limits, name), partial(limits.in_turn_order, name))
        own = self._node.host.listed(lease.service)
        usual = _usual_seconds(own.foremost) if own else None
        why = f"{name} has {_count(limit, 'request')} under way, which is its max_concurrency"
        return Wait(why + _behind(ahead), usual and usual * (ahead + 1) / limit, ahead)

    def _in_queue(self, lease: LeaseState, replica: Replica) -> Wait:
        if replica not in self._of_replicas:
            self._of_replicas[replica] = self._of_replica(replica)
        why, seconds, _ = self._of_replicas[replica]
        ahead, usual = (
            self._count_ahead(lease, replica, partial(_leases_of, replica)),
            _usual_seconds(replica),
        )
        is_open = replica.phase is phases.RUNNING
        if (turns := ahead + 1 - (0 if is_open else replica.limit)) > 0:
            why += _behind(ahead)
            seconds = (
                None
                if seconds is None or usual is None
                else seconds + usual * turns / replica.limit
            )
        return Wait(why, seconds, ahead)

    def _of_replica(self, replica: Replica) -> Wait:
        """Until it takes requests."""
        name, phase, now = replica.label, replica.phase, self._now
        if phase is phases.RUNNING:
            return Wait(f"{name} takes only {_count(replica.limit, 'request')} at a time", 0.0)
        if phase is phases.STOPPED and (shortage := self._runtime.shortage(replica.spec.name)):
            lacks = "memory" if replica.spec.metered else "room"
            return Wait(f"{name} waits for {lacks}: {shortage}", None)
        seconds = max(self._outlooks.of(replica)[1], 0.0)
        is_timed = replica.starts or phase is phases.PAUSED
        if phase in phases.COMING:
            note = self._runtime.journal.notes.get(replica.service)
            why = f"{name} is {phase.value}" + (f": {note}" if note else "")
        elif phase is phases.DRAINING:
            why = f"{name} is finishing {_count(len(replica.serving), 'request')} before it stops"
        elif replica.placed or replica.retry_at == math.inf:
            why = f"{name} must stop before it can start again"
        elif replica.retry_at > now:
            why = f"{name} has failed, and starts again in {in_words(replica.retry_at - now)}"
            seconds += replica.retry_at - now
        elif replica.lacks_permit:
            why = f"{name} is at its max_copies elsewhere"
        else:
            why = f"{name} needs room: {self._in_the_way(replica)}"
        return Wait(why, seconds if is_timed else None)

    def _in_the_way(self, waiter: Replica) -> str:
        scheduler, ledger = self._scheduler, self._scheduler.ledger
        if (kept := scheduler.kept_from(waiter)) is not None:
            return f"{kept[0].label} is kept, since {kept[1].value}"
        devices = {device for alloc in ledger.allocs(waiter) for device, _ in alloc}
        near = [each for each, alloc in ledger.placed.items() if devices & dict(alloc).keys()]
        first = next(iter(self._outlooks.line), waiter)
        after = "" if first is waiter else f", and {first.label} goes first"
        held = scheduler.overrides.held
        for each in sorted(near, key=lambda each: (each in held, _nearness_to_leaving(each))):
            if each.phase is phases.DRAINING:
                return f"{each.label} is finishing {_count(len(each.serving), 'request')}{after}"
            if each.phase is not phases.RUNNING:
                return f"{each.label} is {each.phase.value}{after}"
            if each.spec.pinned:
                return f"{each.label} is pinned"
            if each in held:
                return f"{each.label} may not be scaled down yet"
            if each.present:
                return f"{each.label} is busy with {_count(each.present, 'request')}{after}"
            return f"{each.label} is idle, but is likely to be asked for soon{after}"
        return f"there is none yet{after}"


def _leases_of(replica: Replica) -> list[LeaseState]:
    return [request.payload for request in replica.in_turn_order()]


def _nearness_to_leaving(replica: Replica) -> tuple[int, ...]:
    """Of those that are alike, the largest is most in the way."""
    is_leaving = replica.phase is phases.DRAINING or replica.phase in phases.LEAVING
    return not is_leaving, replica.spec.pinned, not replica.present, -replica.size


def _usual_seconds(replica: Replica) -> float | None:
    return replica.service_seconds / replica.deliveries if replica.deliveries else None


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _behind(ahead: int) -> str:
    return f"; {ahead:,} {'goes' if ahead == 1 else 'go'} before this one" if ahead else ""
