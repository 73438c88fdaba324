"""The scheduler: a state machine with no clock, shared by the live agent and the simulator.

Every event takes the time, which must never go back, and returns the actions to carry out, in
order. Slow work is two steps: the action, and the event that reports its end. Two things always
hold:

- The placed services, be they starting, draining or stopping, fit every device. If new terms leave
  them too little room, nothing is placed there until enough have gone.
- A request ends exactly once: by `finish`, or by a REJECT action. `finish` after that does nothing.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter

from slotwise.index.table import NO_ROWS, IndexTable
from slotwise.model import EdgeSpec
from slotwise.scheduling import long_drains
from slotwise.scheduling.actions import ADMIT, REJECT, Action, Cause
from slotwise.scheduling.crowding import crowded_out
from slotwise.scheduling.free_swaps import FreeSwaps
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.lifecycle import Lifecycle
from slotwise.scheduling.line import WaitingLine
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
from slotwise.scheduling.services import Request, Service
from slotwise.scheduling.spreading import packed
from slotwise.scheduling.stop_cost import NOT_COUNTED
from slotwise.scheduling.timers import Timers
from slotwise.totals import EPISODE_SECONDS, TALLY_SHAPE

_PRESENT = attrgetter("present")


class Scheduler:
    def __init__(self, edge: EdgeSpec, policy: Policy, now: float = 0.0) -> None:
        self.edge = edge
        self.services: list[Service] = []
        self.by_name: dict[str, Service] = {}
        self.copies: list[Service] = []
        """The services, and their further copies too."""
        # For others to read. The first timer is at once, which starts the pinned services.
        self.line, self.ledger, self.timers = WaitingLine(), Ledger(), Timers(now)
        self._moves = Lifecycle(self.line, self.ledger, self.timers, policy)
        self._shortcut = FreeSwaps(self.line, self.ledger, self.timers, self._moves)
        self._placer = Placer(self.line, self.ledger, self.timers, self._moves, self._shortcut)
        self.orders, self.unasked = self._moves.orders, self._moves.unasked
        self.asks: defaultdict[Service, int] = defaultdict(int)
        """Requests that have come, whether or not they count here."""
        self._lapse_at = math.inf
        self._adopt(edge, (), now)

    @property
    def wake_at(self) -> float:
        """Call `wake` at this time. Any event may change it."""
        return self.timers.wake_at

    @property
    def policy(self) -> Policy:
        return self._moves.policy

    @property
    def closing(self) -> bool:
        return self._moves.closing

    def take_touched(self) -> set[Service]:
        """The services whose totals have changed since the last call."""
        touched, self._moves.touched = self._moves.touched, set()
        return touched

    # Requests.

    def arrive(self, request: Request) -> list[Action]:
        """A request has come, at `request.arrived`."""
        service, now, moves, shortcut = (
            request.service,
            request.arrived,
            self._moves,
            self._shortcut,
        )
        service.arrivals += 1
        moves.touched.add(service)
        if shortcut.open and (actions := shortcut.arrive(request, service, now)) is not None:
            if not shortcut.open:
                self._placer.place(now)
            return actions

        alone = not self.line.standings and not any(map(_PRESENT, self.ledger.placed))
        policy, ahead_at = moves.policy, moves.policy.ahead_at
        self.asks[service] += 1
        policy.arrived(service, now, alone)
        if policy.ahead_at < ahead_at:
            self.timers.wake_by(max(policy.ahead_at, now))
        if self.unasked.services:
            self.unasked.settle(service, used=True)
        spec, phase = service.spec, service.phase
        if phase is RUNNING and len(service.serving) < service.limit:
            service.advance(now, 1)
            request.admitted = now
            service.serving[request] = None
            return [Action(ADMIT, service, request)]

        actions = moves.begin()
        if moves.closing or spec.retired:
            cause = Cause.SHUTDOWN if moves.closing else Cause.REMOVED
            return [Action(REJECT, service, request, cause)]
        if now < self.orders.barred_until(service):
            return [Action(REJECT, service, request, Cause.UNLOADED)]
        if spec.forwards_misses and phase is not RUNNING:
            actions.append(Action(REJECT, service, request, Cause.MISS))
            moves.want(service, now)
        elif len(service.queue) >= spec.max_queue:
            self.line.outdate(service)
            return [Action(REJECT, service, request, Cause.QUEUE_FULL)]
        else:
            moves.enqueue(request, now)
            if phase is DRAINING:
                moves.admit(service, now)
            if phase is STARTING or phase is DRAINING:
                return actions  # it is no waiter yet, and what it is worth as a keeper is the same
        moves.line_up(service, now)
        if self._placer.arrival_matters(service):
            self._placer.place(now)
        return actions

    def come_back(self, request: Request) -> list[Action]:
        """As `arrive`, for one that was admitted but never reached its service. It counts once."""
        request.service.arrivals -= 1
        return self.arrive(request)

    def take_in(self, request: Request, waited: float) -> list[Action]:
        """As `arrive`, for one that may yet go to another edge. It counts only at `count`.

        What it has `waited` elsewhere counts towards its limits, though it overtakes no request.
        """
        service, now = request.service, request.arrived
        before = next(reversed(service.queue)).arrived if service.queue else -math.inf
        actions = self.come_back(request)
        if waited and request in service.queue:
            self._moves.actions = actions
            self._backdate(request, max(now - waited, before), now)
        return actions

    def _backdate(self, request: Request, arrived: float, now: float) -> None:
        request.arrived, service = arrived, request.service
        self.timers.arm(service, arrived + service.spec.queue_timeout)
        self._moves.line_up(service, now)
        self._placer.place(now)

    def move(self, request: Request, copy: Service, now: float) -> list[Action]:
        """A queued request goes to another copy of its service here."""
        actions, moves, left = self._moves.begin(), self._moves, request.service
        before = next(reversed(copy.queue)).arrived if copy.queue else -math.inf
        moves.remove(request, now)
        request.service, request.owed = copy, False
        moves.enqueue(request, now)
        self.unasked.settle(copy, used=True)
        for each in (left, copy):
            moves.carry_on(each, now)
        self._backdate(request, max(request.arrived, before), now)
        return actions

    def notice(self, service: Service, count: int, now: float) -> None:
        """Requests have come to a peer. This may change `wake_at`."""
        ahead_at = self.policy.ahead_at
        self.policy.noticed(service, count, now)
        if self.policy.ahead_at < ahead_at:
            self.timers.wake_by(max(self.policy.ahead_at, now))

    def count(self, service: Service) -> None:
        service.arrivals += 1
        self._moves.touched.add(service)

    def occupy(self, request: Request) -> list[Action]:
        """A service has work that no new request brought. It is in service until `finish`."""
        service, now = request.service, request.arrived
        if service.phase not in (RUNNING, DRAINING, PAUSING, PAUSED, RESUMING):
            return [Action(REJECT, service, request, Cause.MISS)]
        actions = self._moves.begin()
        service.occupy(request, now)
        self.unasked.services.discard(service)
        self._moves.line_up(service, now)
        self._placer.place(now)
        return actions

    def ask_more(self, request: Request, now: float) -> list[Action]:
        """A connection's client has a new question. A drain past its deadline ends it instead."""
        actions, moves, service = self._moves.begin(), self._moves, request.service
        request.work_since = now
        is_late = service.phase is DRAINING and not long_drains.takes_questions(service, now)
        if is_late and request in service.serving and moves.is_awaited(service, now):
            moves.reject({request: None}, Cause.DRAIN_TIMEOUT, now)
            moves.carry_on(service, now)
            self._placer.place(now)
        return actions

    def reckon_work(self, is_work: Mapping[Request, bool], now: float) -> list[Action]:
        """Says of some requests in service whether a cut would now lose work."""
        actions = self._moves.begin()
        for request, found in is_work.items():
            request.work_since = now if found else math.inf
        for service in dict.fromkeys(request.service for request in is_work):
            self._moves.expire(service, now)
        self._placer.place(now)
        return actions

    def finish(self, request: Request, now: float, delivered: bool = True) -> list[Action]:
        """A request was delivered, or else it failed or its client left."""
        service, moves, shortcut = request.service, self._moves, self._shortcut
        if request not in service.serving:
            if request in service.queue:
                moves.policy.gave_up(request, now)
            return self.withdraw(request, now)
        actions = moves.actions = []
        if delivered:
            service.deliveries += 1
            service.latency += now - request.arrived
            service.failures = 0
        if shortcut.open and shortcut.finish(request, service, now):
            if not shortcut.open:
                self._placer.place(now)
            return actions
        if delivered and request.cold is not NOT_COUNTED and not service.spec.pauses:
            service.note_answer(request, now)
        moves.policy.answered(request, now)
        moves.remove(request, now)
        if service.queue or not service.serving or service.phase is not RUNNING:
            moves.carry_on(service, now)
        if self._placer.delivery_matters(service, now):
            self._placer.place(now)
        return actions

    def withdraw(self, request: Request, now: float) -> list[Action]:
        """A queued request goes on to another edge, so its client has not given up."""
        actions = self._moves.begin()
        if request in request.service.queue:
            self._moves.remove(request, now)
            self._moves.carry_on(request.service, now)
            self._placer.place(now)
        return actions

    # The ends of slow work.

    def started(self, service: Service, now: float) -> list[Action]:
        """A start, a wake or a slow resume is done. Ignored if it was called off meanwhile."""
        actions = self._moves.begin()
        if service.phase in COMING:
            self._moves.ready(service, now)
            if not service.present:
                self.policy.fell_idle(service, now)
            self._placer.place(now)
        return actions

    def failed(self, service: Service, now: float, again: bool = True) -> list[Action]:
        """A service could not start, sleep or wake, or has exited by itself.

        A start that overlapped another keeps its waiters and is tried `again`, alone.
        """
        actions = self._moves.begin()
        if service.phase is not STOPPED and service.phase is not STOPPING:
            self._moves.fail(service, now, again=again)
            self._placer.place(now)
        return actions

    def ran_short(self, service: Service, now: float) -> list[Action]:
        """A start failed for lack of memory. It keeps its waiters: `resize` before `stopped`."""
        actions = self._moves.begin()
        if service.phase is STARTING:
            self._moves.start_again(service, Cause.NO_MEMORY, now)
            self._placer.place(now)
        return actions

    def paused(self, service: Service, now: float) -> list[Action]:
        """A slow pause is done."""
        actions = self._moves.begin()
        if service.phase is PAUSING:
            self._moves.paused(service, now)
            self._placer.place(now)
        return actions

    def slept(self, service: Service, now: float) -> list[Action]:
        actions = self._moves.begin()
        if service.phase is FALLING_ASLEEP:
            self._moves.slept(service, now)
            self._placer.place(now)
        return actions

    def stopped(self, service: Service, now: float) -> list[Action]:
        """Nothing is left of a service that was told to stop."""
        actions = self._moves.begin()
        self._moves.stopped(service, now)
        self._placer.place(now)
        return actions

    def progressed(self, service: Service, now: float) -> None:
        """A start shows that it is getting on, so its start_timeout counts from now."""
        self._moves.progress[service] = now

    def found(self, services: Sequence[Service], now: float) -> list[Action]:
        """They are up, though the scheduler did not start them."""
        actions, ledger = self._moves.begin(), self.ledger
        strays = [
            s for s in services if s.phase is STOPPED and s.retry_at <= now and ledger.seats(s)
        ]
        seats = packed(sorted(strays, key=lambda each: not each.spec.pinned), ledger)
        for service in sorted(strays if not self.closing else (), key=lambda s: s not in seats):
            self._moves.take_over(service, seats.get(service, ledger.seats(service)[0]), now)
        self._placer.place(now)
        return actions

    # For whoever counts the copies.

    def ration(self, now: float) -> set[Service]:
        """From now on, a service with a max_copies starts only if it is put in this set."""
        self.orders.rations.permits = permits = set[Service]()
        for copy in self.copies:
            if copy.spec.max_copies:
                self._moves.line_up(copy, now)
        return permits

    def reconsider(self, copies: Iterable[Service], now: float) -> list[Action]:
        """Their `orders.rations` have changed."""
        actions, rations = self._moves.begin(), self.orders.rations
        for copy in copies:
            if copy in rations.further:
                self._moves.want(copy, now)
            elif not copy.spec.forwards_misses:
                copy.misses = 0
            copy.outdated |= copy in rations.surplus
            self._moves.carry_on(copy, now)
        self._placer.reconsider(now)
        return actions

    # By hand.

    def warm(self, service: Service, now: float, wanted: bool = True) -> list[Action]:
        """It is placed next, whatever the indices say, unless it is no longer `wanted`."""
        actions = self._moves.begin()
        if wanted and not (self.closing or service.spec.retired):
            self.orders.warm(service, now)
            if service.retry_at < math.inf:
                service.retry_at = now
        else:
            self.orders.warming.discard(service)
        self._moves.line_up(service, now)
        self._placer.place(now)
        return actions

    def unload(self, services: Collection[Service], until: float, now: float) -> list[Action]:
        """They drain and stop. Requests for them are refused `until` then."""
        actions = self._moves.begin()
        for service in (copy for each in services for copy in each.copies):
            service.outdated, service.misses = service.phase is not STOPPED, 0
            self.orders.unload(service, until)
            if now < until:
                self._moves.reject(service.queue, Cause.UNLOADED, now)
            self._moves.expire(service, now)
        self._placer.place(now)
        return actions

    # Time, tables and terms.

    def wake(self, now: float) -> list[Action]:
        """`wake_at` has come. Calling early or often does no harm."""
        actions = self._moves.begin()
        for service in self.timers.fired(now):
            self._moves.expire(service, now)
        if self._lapse_at <= now:
            self._install(NO_ROWS, now)
        self.timers.reset()
        self.timers.wake_by(self._lapse_at)
        self._placer.place(now)
        return actions

    def install(self, table: IndexTable, now: float) -> list[Action]:
        """A new table, which has passed `IndexTable.validate`."""
        actions = self._moves.begin()
        if table.wants_tallies and self.services[-1].tallies is None:
            for service in self.services:
                service.advance(now)
                service.tallies = service.tallies or [0.0] * math.prod(TALLY_SHAPE)
        self._install(table, now)
        self._placer.place(now)
        return actions

    def _install(self, table: IndexTable, now: float) -> None:
        # Imposed thresholds lapse by themselves, in case the controller is lost meanwhile.
        self._lapse_at = now + 2 * EPISODE_SECONDS if table.thresholds else math.inf
        self.timers.wake_by(self._lapse_at)
        for service in self.policy.install(table, now):
            if service in self.line.standings:
                self._moves.line_up(service, now)

    def use(self, policy: Policy, now: float) -> list[Action]:
        """Another policy takes over."""
        self._moves.policy = policy
        return self.reload(self.edge, (), now)

    def reload(self, edge: EdgeSpec, restart: Collection[str], now: float) -> list[Action]:
        """New terms. The services named in `restart`, and those that are gone, drain and stop.

        So do as many as must, if what is placed no longer fits.
        """
        actions = self._moves.begin()
        self._adopt(edge, restart, now)
        for service in self.ledger.misplaced():
            self._moves.displace(
                service, now, for_memory=service.spec.metered and not service.outdated
            )
        for service in crowded_out(self.ledger):
            self._moves.displace(service, now, for_memory=service.spec.metered)
        for service in self.copies:
            if service.spec.retired:
                service.misses = 0
                self.orders.warming.discard(service)
                if service.first.spec.retired:  # or else its queue goes to another copy
                    self._moves.reject(service.queue, Cause.REMOVED, now)
            self._moves.expire(service, now)
        self._placer.place(now)
        return actions

    def resize(self, edge: EdgeSpec, now: float) -> list[Action]:
        """The same terms, but for the sizes of metered services and the capacities."""
        return self.reload(edge, (), now)

    def _adopt(self, edge: EdgeSpec, restart: Collection[str], now: float) -> None:
        specs = {spec.name: spec for spec in edge.services}
        for service in self.services:
            name = service.spec.name
            spec = specs.pop(name, None) or replace(service.spec, retired=True)
            service.adopt(spec, now, restart=name in restart)
            if spec.pinned:
                self.unasked.services.discard(service)
        for spec in specs.values():
            self.by_name[spec.name] = Service(len(self.services), spec, now)
            self.services.append(self.by_name[spec.name])
        self.edge = replace(edge, services=tuple(service.spec for service in self.services))
        self.ledger.configure(self.edge)
        for service in self.services:
            self._adopt_further(service, service.spec.name in restart, now)
        self.copies = [copy for service in self.services for copy in service.copies]
        self._moves.short_of_memory = [s for s in self.services if s.spec.shortage]
        self.policy.configure(self.edge, self.services, now)
        self._placer.configure(self.copies)
        for service in self.copies:
            self._moves.line_up(service, now)

    def _adopt_further(self, first: Service, restart: bool, now: float) -> None:
        most = 1 + self.ledger.further[first.id].most
        for number in range(2, max(most, len(first.copies)) + 1):
            spec = replace(first.spec, pinned=False, preload=False, retired=number > most)
            if number > len(first.copies):
                Service(first.id, spec, now, first)
            first.copies[number - 1].adopt(spec, now, restart=restart)

    def shut_down(self, now: float) -> list[Action]:
        """Refuses what is queued, lets what is in service finish, and stops every service."""
        actions = self._moves.begin()
        self._moves.closing = True
        self._placer.configure(self.copies)
        self.orders.warming.clear()
        for service in self.copies:
            service.outdated, service.misses = service.phase is not STOPPED, 0
            self._moves.reject(service.queue, Cause.SHUTDOWN, now)
            self._moves.carry_on(service, now)
        self._placer.place(now)
        return actions

    def cut_off(self, now: float) -> list[Action]:
        """After `shut_down`: what is still in service is refused too."""
        actions = self._moves.begin()
        for service in self.copies:
            self._moves.reject(service.serving, Cause.SHUTDOWN, now)
            self._moves.carry_on(service, now)
        return actions
