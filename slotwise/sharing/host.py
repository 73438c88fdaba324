"""Holds leases in this edge's own scheduler, be they for its own clients or for a peer's."""

import math
from collections.abc import Callable
from functools import partial

from slotwise.refusals import Refusal
from slotwise.scheduling.actions import ADMIT, SLEEP, STOP, WAKE, Action
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.phases import RUNNING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Replica, Request, Service
from slotwise.sharing.agenda import Agenda
from slotwise.sharing.attention import Attention
from slotwise.sharing.cluster import tag_of
from slotwise.sharing.key_limits import AT_ITS_LIMIT, KeyLimits
from slotwise.sharing.leases import LeaseState
from slotwise.sharing.messages import Denial, Grant
from slotwise.sharing.router import Router
from slotwise.sharing.routing import UNROUTED, Target

Explain = Callable[[Replica, Cause], str]
"""Says more of why a replica refuses a request, from what only the agent knows."""


class Host:
    def __init__(
        self, agenda: Agenda, scheduler: Scheduler, router: Router, explain: Explain
    ) -> None:
        self._agenda, self._scheduler, self._router = agenda, scheduler, router
        self._explain, self._silent = explain, scheduler.prewarms.silent
        self.attention = Attention(scheduler)
        self.limits = KeyLimits(agenda, self._deny_at_limit)
        self.referrals = 0

    def listed(self, name: str) -> Service | None:
        """The service, if this edge's file has it."""
        service = self._scheduler.by_name.get(name)
        return None if service is None or service.spec.retired else service

    @property
    def is_closing(self) -> bool:
        return self._scheduler.closing

    def shuts_out(self, name: str) -> Cause | None:
        """Why it takes no request for this service from peers, if it takes none."""
        if (service := self.listed(name)) is None or not service.spec.shared:
            return Cause.REMOVED
        if self._scheduler.closing:
            return Cause.SHUTDOWN
        return Cause.CORDONED if self._scheduler.overrides.cordoned else None

    def count(self, name: str) -> bool:
        """Counts an arrival, and says whether this edge has or had that service."""
        if (service := self._scheduler.by_name.get(name)) is not None:
            self._scheduler.count(service)
        return service is not None

    def ask(self, lease: LeaseState, *, settled: bool, replica: int = 0) -> None:
        """One verdict follows. A `replica` is given if this edge's router has just chosen it."""
        agenda, router, routing = self._agenda, self._router, lease.routing
        target: Target | None = Target(router.name, True, replica)
        if not replica:
            target = router.route(routing, agenda.now, settled=settled)
        if target is None:
            agenda.decide(lease, Denial(self.shuts_out(lease.service) or Cause.TOO_MANY))
        elif target.edge != router.name:
            self._refer(lease, target)
        else:
            service = self._scheduler.by_name[lease.service]
            chosen = service.replicas[target.replica - 1]
            if not self.attention.lets_in(routing.intent, service, agenda.now):
                agenda.decide(lease, Denial(Cause.LEFT_IDLE))
            elif lease.key.max_concurrency and lease.counts:
                self.limits.enter(lease, service.spec, partial(self._enqueue, lease, chosen))
            else:
                self._enqueue(lease, chosen)

    def _deny_at_limit(self, lease: LeaseState, cause: Cause) -> None:
        self._agenda.decide(lease, Denial(cause, AT_ITS_LIMIT))

    def _enqueue(self, lease: LeaseState, replica: Replica) -> None:
        """Its wait elsewhere counts towards its limits, but not that behind its own key."""
        now = self._agenda.now
        waited = 0.0 if lease.was_requeued else max(now - lease.came - lease.held_for, 0.0)
        lease.replica, lease.queued_at = replica, now
        lease.request = Request(replica, now, lease, lease.client, lease.weight)
        self._agenda.carry_out(self._scheduler.take_in(lease.request, waited))

    def _let_go(self, lease: LeaseState) -> None:
        if (request := lease.request) is not None:
            lease.request = request.payload = None
        if lease.key.name:
            self.limits.leave(lease)

    def _refer(self, lease: LeaseState, target: Target) -> None:
        self.referrals += 1
        self._agenda.decide(lease, target)

    def move(self, request: Request, target: Target) -> None:
        """Takes a queued request to where it will do better."""
        agenda, scheduler, lease = self._agenda, self._scheduler, request.payload
        if target.edge == self._router.name:
            lease.replica = request.replica.service.replicas[target.replica - 1]
            agenda.carry_out(scheduler.move(request, lease.replica, agenda.now))
        else:
            self._let_go(lease)
            agenda.carry_out(scheduler.withdraw(request, agenda.now))
            self._refer(lease, target)

    def pass_by(self, lease: LeaseState) -> None:
        """Grants a passive lease if a replica is running, the client's own for choice."""
        name, edge = lease.service, self._router.name
        if (service := self.listed(name)) is None:
            lease.refusal = Cause.REMOVED.refusal(name)
            return
        running = (each for each in service.replicas if each.phase is RUNNING)
        own = (r for r in running if tag_of(name, edge, r.number) == lease.routing.affinity)
        lease.replica = replica = next(own, service.foremost)
        if replica.phase is RUNNING:
            lease.granted_at = self._agenda.now
        else:
            why = f"it is {replica.phase.value}, and a passive request does not start it"
            lease.refusal = Refusal("passive", f"{name}: {why}")

    def follow(self, action: Action) -> None:
        """Passes on to leases what the scheduler has decided."""
        request, replica = action.request, action.replica
        if request is None:
            if action.verb in (STOP, SLEEP, WAKE):
                for silent in self._silent.pop(replica, ()):
                    self._cut_off(silent, action)
        elif (lease := request.payload) is not None:
            if action.verb is not ADMIT and lease.granted_at <= self._agenda.now:
                self._cut_off(lease, action)
                return
            parts = lease.start_wait, lease.turn_wait = lease.parts_of_wait(self._agenda.now)
            if action.verb is ADMIT:
                self._agenda.decide(lease, Grant(replica.number, "", "", *parts))
                lease.granted_at = request.admitted
            else:
                self._let_go(lease)
                cause = _cause_of(action)
                # What a wait was for may name a service that its key is not to know of.
                is_private = cause is Cause.QUEUE_TIMEOUT and lease.key.services is not None
                detail = "" if is_private else self._explain(replica, cause)
                self._agenda.decide(lease, Denial(cause, detail, replica.number))

    def _cut_off(self, lease: LeaseState, action: Action) -> None:
        cause = _cause_of(action)
        lease.refusal = cause.refusal(lease.service, self._explain(action.replica, cause))
        self._agenda.effects.append(lease)

    def requeue(self, lease: LeaseState) -> None:
        """For one whose replica failed before any of it had been sent. It waits there again."""
        assert lease.replica is not None
        self.release(lease)
        lease.granted_at = math.inf
        lease.routing, lease.refusal, lease.was_requeued = UNROUTED, None, True
        self._enqueue(lease, lease.replica)

    def set_silent(self, lease: LeaseState, *, silent: bool) -> None:
        """A silent connection does not hold its replica, and ends with it."""
        agenda, scheduler, request = self._agenda, self._scheduler, lease.request
        if request is None or lease.refusal is not None:
            return
        lease.is_silent = silent
        if silent:
            self._silent[request.replica].add(lease)
            agenda.carry_out(scheduler.finish(request, agenda.now, not request.extra))
        else:
            self._silent[request.replica].discard(lease)
            lease.request = Request(request.replica, agenda.now, lease)
            agenda.carry_out(scheduler.occupy(lease.request))

    def release(self, lease: LeaseState, delivered: bool = False) -> None:
        """Gives up its place here, if it has one."""
        request = lease.request
        if lease.key.name:
            self.limits.leave(lease)
        if request is None:
            return
        agenda, replica = self._agenda, request.replica
        delivered = delivered and not request.extra
        if lease.routing is not UNROUTED:
            self._router.outliers.dropped(request, agenda.now)
            replica.latency += (request.arrived - lease.came) * delivered  # its wait elsewhere
        lease.request = request.payload = None
        if lease.is_silent:
            self._silent[replica].discard(lease)
        elif actions := self._scheduler.finish(request, agenda.now, delivered):
            agenda.carry_out(actions)


def _cause_of(action: Action) -> Cause:
    """An eviction's reason is a swap, which is no business of the client's."""
    return action.reason if isinstance(action.reason, Cause) else Cause.INDEX
