"""The scheduler: a state machine with no clock, shared by the live agent and the simulator.

Every event takes the time, which must never go back, and returns the actions to carry out, in
order. Slow work is two steps: the action, and the event that reports its end. Two things always
hold:

- The placed services, be they starting, draining or stopping, fit every device. If a new spec
  or a pool's cluster leaves too little room, nothing is placed there until enough have gone.
- A request ends exactly once: by `finish`, or by a REJECT action. `finish` after that does nothing.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from operator import attrgetter

from slotwise.index.table import NO_ROWS, IndexTable
from slotwise.model import Allocation, EdgeSpec
from slotwise.scheduling import long_drains
from slotwise.scheduling.actions import ADMIT, REJECT, Action
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.crowding import displace_surplus
from slotwise.scheduling.free_swaps import FreeSwaps
from slotwise.scheduling.lifecycle import Lifecycle
from slotwise.scheduling.phases import (
    COMING,
    DRAINING,
    FALLING_ASLEEP,
    PAUSED,
    PAUSING,
    RESUMING,
    RUNNING,
    STARTING,
    STOPPED,
    STOPPING,
)
from slotwise.scheduling.placer import Placer
from slotwise.scheduling.policy import Policy
from slotwise.scheduling.pools import follow_cluster
from slotwise.scheduling.roster import Roster
from slotwise.scheduling.services import Replica, Request, Service
from slotwise.scheduling.spreading import packed
from slotwise.scheduling.stop_cost import NOT_COUNTED
from slotwise.totals import EPISODE_SECONDS, TALLY_SHAPE

_PRESENT = attrgetter("present")


class Scheduler:
    def __init__(self, edge: EdgeSpec, policy: Policy, now: float = 0.0) -> None:
        self._lifecycle = lifecycle = Lifecycle(policy, now)
        self._shortcut = FreeSwaps(lifecycle)
        self._placer = Placer(lifecycle, self._shortcut)
        self._roster = roster = Roster(lifecycle, edge)
        # For others to read.
        self.services, self.by_name, self.replicas = (
            roster.services,
            roster.by_name,
            roster.replicas,
        )
        self.line, self.ledger, self.timers = lifecycle.line, lifecycle.ledger, lifecycle.timers
        self.overrides, self.prewarms = lifecycle.overrides, self.ledger.prewarms
        self._lapse_at = math.inf
        for replica in self._adopt(edge, (), now):
            self._lifecycle.line_up(replica, now)

    @property
    def wake_at(self) -> float:
        """Call `wake` at this time. Any event may change it."""
        return self.timers.wake_at

    @property
    def edge(self) -> EdgeSpec:
        return self._roster.edge

    @property
    def policy(self) -> Policy:
        return self._lifecycle.policy

    @property
    def closing(self) -> bool:
        return self._lifecycle.closing

    def take_touched(self) -> set[Service]:
        """The services whose totals have changed since the last call."""
        touched, self._lifecycle.touched = self._lifecycle.touched, set()
        return touched

    def take_reconfigured(self) -> list[Service]:
        """The services whose spec or possible allocations have changed since the last call."""
        return self._roster.take_reconfigured()

    def kept_from(self, waiter: Replica) -> tuple[Replica, Cause] | None:
        """A keeper that the last plan would not evict for this waiter, if it said why."""
        return next(((k, why.cause) for k, why in self._placer.kept if why.waiter is waiter), None)

    # Requests.

    def arrive(self, request: Request) -> list[Action]:
        """A request has come, at `request.arrived`."""
        replica, now = request.replica, request.arrived
        lifecycle, shortcut = self._lifecycle, self._shortcut
        replica.service.arrivals += 1
        lifecycle.touched.add(replica.service)
        if request.weight != replica.weight:
            self._weigh_in(request)
        if shortcut.open and (actions := shortcut.arrive(request, replica, now)) is not None:
            return actions if shortcut.open else actions + self._placer.place(now)

        alone = not self.line.standings and not any(map(_PRESENT, self.ledger.placed))
        policy, prewarm_at = lifecycle.policy, lifecycle.policy.prewarm_at
        replica.asks += 1
        policy.arrived(replica, now, alone)
        if policy.prewarm_at < prewarm_at:
            self.timers.wake_by(max(policy.prewarm_at, now))
        if self.prewarms.unused:
            self.prewarms.settle(replica, used=True)
        spec, phase = replica.spec, replica.phase
        if phase is RUNNING and len(replica.serving) < replica.limit:
            replica.advance(now, 1)
            request.admitted = now
            replica.serving[request] = None
            return [Action(ADMIT, replica, request)]

        if lifecycle.closing or spec.retired:
            cause = Cause.SHUTDOWN if lifecycle.closing else Cause.REMOVED
            return [Action(REJECT, replica, request, cause)]
        if now < replica.service.barred_until:
            return [Action(REJECT, replica, request, Cause.UNLOADED)]
        if spec.forwards_misses and phase is not RUNNING:
            lifecycle.actions.append(Action(REJECT, replica, request, Cause.MISS))
            lifecycle.want(replica, now)
        elif len(replica.queue) >= spec.max_queue and not lifecycle.make_room_for(request, now):
            self.line.invalidate(replica)
            return [Action(REJECT, replica, request, Cause.QUEUE_FULL)]
        else:
            lifecycle.enqueue(request, now)
            if phase is DRAINING:
                lifecycle.admit(replica, now)
            if phase is STARTING or phase is DRAINING:
                # It is no waiter yet, and what it is worth as a keeper is the same.
                return lifecycle.take_actions()
        lifecycle.line_up(replica, now)
        if self._placer.arrival_matters(replica):
            return self._placer.place(now)
        return lifecycle.take_actions()

    def _weigh_in(self, request: Request) -> None:
        request.replica.weigh_in(request)
        self.policy.reweighed(request.replica)
        self._shortcut.open = False  # it has the old indices, until the next plan

    def take_in(self, request: Request, waited: float) -> list[Action]:
        """As `arrive`, for one that may yet go to another edge. It counts only at `count`.

        What it has `waited` elsewhere counts towards its limits, though it overtakes no request.
        """
        replica, now = request.replica, request.arrived
        before = next(reversed(replica.queue)).arrived if replica.queue else -math.inf
        replica.service.arrivals -= 1  # which `arrive` adds back
        actions = self.arrive(request)
        if waited and request in replica.queue:
            actions += self._backdate(request, max(now - waited, before), now)
        return actions

    def _backdate(self, request: Request, arrived: float, now: float) -> list[Action]:
        request.arrived, replica = arrived, request.replica
        self.timers.arm(replica, arrived + replica.spec.queue_timeout)
        self._lifecycle.line_up(replica, now)
        return self._placer.place(now)

    def move(self, request: Request, replica: Replica, now: float) -> list[Action]:
        """A queued request goes to another replica of its service here."""
        lifecycle, left = self._lifecycle, request.replica
        before = next(reversed(replica.queue)).arrived if replica.queue else -math.inf
        lifecycle.remove(request, now)
        request.replica, request.owed = replica, False
        left.turns = None  # if it came back, they would take it for one that had never left
        self._weigh_in(request)
        lifecycle.enqueue(request, now)
        self.prewarms.settle(replica, used=True)
        for each in (left, replica):
            lifecycle.carry_on(each, now)
        return self._backdate(request, max(request.arrived, before), now)

    def notice(self, service: Service, count: int, now: float) -> None:
        """Requests have come to a peer. This may change `wake_at`."""
        prewarm_at = self.policy.prewarm_at
        self.policy.noticed(service, count, now)
        if self.policy.prewarm_at < prewarm_at:
            self.timers.wake_by(max(self.policy.prewarm_at, now))

    def count(self, service: Service) -> None:
        service.arrivals += 1
        self._lifecycle.touched.add(service)

    def occupy(self, request: Request) -> list[Action]:
        """A service has work that no new request brought. It is in service until `finish`."""
        replica, now = request.replica, request.arrived
        if replica.phase not in (RUNNING, DRAINING, PAUSING, PAUSED, RESUMING):
            return [Action(REJECT, replica, request, Cause.MISS)]
        replica.occupy(request, now)
        self.prewarms.unused.discard(replica)
        self._lifecycle.line_up(replica, now)
        return self._placer.place(now)

    def ask_more(self, request: Request, now: float) -> list[Action]:
        """A connection's client has a new question. A drain past its deadline ends it instead."""
        lifecycle, replica = self._lifecycle, request.replica
        request.work_since = now
        is_late = replica.phase is DRAINING and not long_drains.takes_questions(replica, now)
        if is_late and request in replica.serving and lifecycle.is_awaited(replica, now):
            lifecycle.reject({request: None}, Cause.DRAIN_TIMEOUT, now)
            lifecycle.carry_on(replica, now)
            return self._placer.place(now)
        return []

    def reckon_work(self, is_work: Mapping[Request, bool], now: float) -> list[Action]:
        """Says of some requests in service whether a cut would now lose work."""
        for request, found in is_work.items():
            request.work_since = now if found else math.inf
        for replica in dict.fromkeys(request.replica for request in is_work):
            self._lifecycle.expire(replica, now)
        return self._placer.place(now)

    def finish(self, request: Request, now: float, delivered: bool = True) -> list[Action]:
        """A request was delivered, or else it failed or its client left."""
        replica, lifecycle, shortcut = request.replica, self._lifecycle, self._shortcut
        if request not in replica.serving:
            if request in replica.queue:
                lifecycle.policy.gave_up(request, now)
            return self.withdraw(request, now)
        if delivered:
            replica.deliveries += 1
            replica.latency += now - request.arrived
            replica.failures = 0
        if shortcut.open and shortcut.finish(request, replica, now):
            needs_plan = not shortcut.open
        else:
            if delivered and request.cold is not NOT_COUNTED and not replica.spec.pauses:
                replica.note_answer(request, now)
            lifecycle.policy.answered(request, now)
            lifecycle.remove(request, now)
            if replica.queue or not replica.serving or replica.phase is not RUNNING:
                lifecycle.carry_on(replica, now)
            needs_plan = self._placer.delivery_matters(replica, now)
        if needs_plan:
            return self._placer.place(now)
        actions, lifecycle.actions = lifecycle.actions, []  # `take_actions`, with no call
        return actions

    def withdraw(self, request: Request, now: float) -> list[Action]:
        """A queued request goes on to another edge, so its client has not given up."""
        if request in request.replica.queue:
            self._lifecycle.remove(request, now)
            self._lifecycle.carry_on(request.replica, now)
            return self._placer.place(now)
        return []

    # The ends of slow work.

    def started(self, replica: Replica, now: float) -> list[Action]:
        """A start, a wake or a slow resume is done. Ignored if it was called off meanwhile."""
        if replica.phase in COMING:
            self._lifecycle.ready(replica, now)
            if not replica.present:
                self.policy.fell_idle(replica, now)
            return self._placer.place(now)
        return []

    def failed(self, replica: Replica, now: float, again: bool = True) -> list[Action]:
        """A service could not start, sleep or wake, or has exited by itself.

        A start that overlapped another keeps its waiters and is tried `again`, alone.
        """
        if replica.phase is not STOPPED and replica.phase is not STOPPING:
            self._lifecycle.fail(replica, now, again=again)
            return self._placer.place(now)
        return []

    def start_again(self, replica: Replica, now: float, cause: Cause) -> list[Action]:
        """A start failed, and keeps its waiters. For lack of memory, `resize` before `stopped`."""
        if replica.phase is STARTING:
            self._lifecycle.start_again(replica, cause, now)
            return self._placer.place(now)
        return []

    def paused(self, replica: Replica, now: float) -> list[Action]:
        """A slow pause is done."""
        if replica.phase is PAUSING:
            self._lifecycle.paused(replica, now)
            return self._placer.place(now)
        return []

    def slept(self, replica: Replica, now: float) -> list[Action]:
        if replica.phase is FALLING_ASLEEP:
            self._lifecycle.slept(replica, now)
            return self._placer.place(now)
        return []

    def stopped(self, replica: Replica, now: float) -> list[Action]:
        """Nothing is left of a service that was told to stop."""
        self._lifecycle.stopped(replica, now)
        return self._placer.place(now)

    def progressed(self, replica: Replica, now: float) -> None:
        """A start shows that it is getting on, so its start_timeout counts from now."""
        replica.progressed_at = now

    def found(self, replicas: Sequence[Replica], now: float) -> list[Action]:
        """These replicas are up, though the scheduler did not start them."""
        ledger = self.ledger
        strays = [
            s for s in replicas if s.phase is STOPPED and s.retry_at <= now and ledger.allocs(s)
        ]
        allocs = packed(sorted(strays, key=lambda each: not each.spec.pinned), ledger)
        for replica in sorted(strays if not self.closing else (), key=lambda s: s not in allocs):
            self._lifecycle.take_over(replica, allocs.get(replica, ledger.allocs(replica)[0]), now)
        return self._placer.place(now)

    def reconsider(self, replicas: Iterable[Replica], now: float) -> list[Action]:
        """What max_copies or an operator allows these replicas has changed."""
        for replica in replicas:
            if replica.is_needed:
                self._lifecycle.want(replica, now)
            elif not replica.spec.forwards_misses:
                replica.misses = 0
            self._lifecycle.carry_on(replica, now)
        return self._placer.reconsider(now)

    # By hand.

    def warm(self, replica: Replica, now: float, wanted: bool = True) -> list[Action]:
        """Places a replica next, whatever the indices say, unless it is no longer `wanted`."""
        if wanted and not (self.closing or replica.spec.retired):
            self.overrides.warm(replica, now)
            self.overrides.bar(replica.service, -math.inf)
            if replica.retry_at < math.inf:
                replica.retry_at = now
        else:
            self.overrides.warming.discard(replica)
        self._lifecycle.line_up(replica, now)
        return self._placer.place(now)

    def unload(self, services: Collection[Service], until: float, now: float) -> list[Action]:
        """Drains and stops these services. Requests for them are refused `until` then."""
        for replica in (replica for service in services for replica in service.replicas):
            replica.stop_for(Cause.UNLOADED)
            replica.unloaded, replica.misses = True, 0
            self.overrides.bar(replica.service, max(until, replica.service.barred_until))
            self.overrides.warming.discard(replica)
            if now < until:
                self._lifecycle.reject(replica.queue, Cause.UNLOADED, now)
            self._lifecycle.expire(replica, now)
        return self._placer.place(now)

    # Time, tables and specs.

    def wake(self, now: float) -> list[Action]:
        """`wake_at` has come. Calling early or often does no harm."""
        for replica in self.timers.fired(now):
            self._lifecycle.expire(replica, now)
        if self._lapse_at <= now:
            self._install(NO_ROWS, now)
        self.timers.reset()
        self.timers.wake_by(self._lapse_at)
        return self._placer.place(now)

    def install(self, table: IndexTable, now: float) -> list[Action]:
        """A new table, which has passed `IndexTable.validate`."""
        if table.wants_tallies and self.services[-1].first.tallies is None:
            for replica in (service.first for service in self.services):
                replica.advance(now)
                replica.tallies = replica.tallies or [0.0] * math.prod(TALLY_SHAPE)
        self._install(table, now)
        return self._placer.place(now)

    def _install(self, table: IndexTable, now: float) -> None:
        # Imposed thresholds lapse by themselves, in case the controller is lost meanwhile.
        self._lapse_at = now + 2 * EPISODE_SECONDS if table.thresholds else math.inf
        self.timers.wake_by(self._lapse_at)
        for replica in self.policy.install(table, now):
            if replica in self.line.standings:
                self._lifecycle.line_up(replica, now)

    def use(self, policy: Policy, now: float) -> list[Action]:
        """Another policy takes over."""
        self._lifecycle.policy = policy
        return self.reload(self.edge, (), now)

    def reload(self, edge: EdgeSpec, restart: Collection[str], now: float) -> list[Action]:
        """A new spec. The services named in `restart`, and those that are gone, drain and stop.

        So do as many as must, if what is placed no longer fits. A service whose spec is the same
        object as before costs almost nothing.
        """
        return self._make_fit(self._adopt(edge, restart, now), now)

    def resize(self, edge: EdgeSpec, now: float) -> list[Action]:
        """New capacities and sizes. `edge` need list only the metered services that change."""
        return self._make_fit(self._resize(edge, now), now)

    def observe(
        self, edge: EdgeSpec, seen: Mapping[Replica, Allocation], now: float
    ) -> list[Action]:
        """As `resize`, for a pool, with the replicas whose pods have a node."""
        concerned = self._resize(edge, now)
        follow_cluster(self._lifecycle, seen, now)
        return self._make_fit(concerned, now)

    def _resize(self, edge: EdgeSpec, now: float) -> list[Replica]:
        count = len(self.replicas)
        concerned = self._roster.resize(edge, now)
        if len(self.replicas) > count:
            self.policy.configure(self.edge, self.services, now)
        self._placer.resize(self.replicas)
        return concerned

    def _adopt(self, edge: EdgeSpec, restart: Collection[str], now: float) -> list[Replica]:
        concerned = self._roster.adopt(edge, restart, now)
        self.policy.configure(self.edge, self.services, now)
        self._placer.configure(self.replicas)
        return concerned

    def _make_fit(self, concerned: list[Replica], now: float) -> list[Action]:
        """Stops what the new specs leave no room for, and makes a new plan."""
        for replica in concerned:
            self._lifecycle.line_up(replica, now)
        if not self.edge.is_pool:  # there, whatever the cluster lets run does fit
            displace_surplus(self._lifecycle, now)
        for replica in concerned:
            if replica.spec.retired:
                replica.misses = 0
                self.overrides.warming.discard(replica)
                if replica.service.spec.retired:  # or else its queue goes to another replica
                    self._lifecycle.reject(replica.queue, Cause.REMOVED, now)
            self._lifecycle.expire(replica, now)
        return self._placer.place(now)

    def shut_down(self, now: float) -> list[Action]:
        """Refuses what is queued, lets what is in service finish, and stops every service."""
        self._lifecycle.closing = True
        self._placer.configure(self.replicas)
        self.overrides.warming.clear()
        for replica in self.replicas:
            replica.stop_for(Cause.SHUTDOWN)
            replica.misses = 0
            self._lifecycle.reject(replica.queue, Cause.SHUTDOWN, now)
            self._lifecycle.carry_on(replica, now)
        return self._placer.place(now)

    def cut_off(self, now: float) -> list[Action]:
        """After `shut_down`: what is still in service is refused too."""
        for replica in self.replicas:
            self._lifecycle.reject(replica.serving, Cause.SHUTDOWN, now)
            self._lifecycle.carry_on(replica, now)
        return self._lifecycle.take_actions()
