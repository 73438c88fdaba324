"""The moves that a service or a request can make, and the bookkeeping that each needs.

Nothing here chooses who is placed. Each move adds its actions to `actions`.
"""

import math

from slotwise.model import Seat, Shortage
from slotwise.scheduling import long_drains
from slotwise.scheduling.actions import (
    ADMIT,
    CLOSE,
    PAUSE,
    REJECT,
    REOPEN,
    RESUME,
    SLEEP,
    START,
    STOP,
    WAKE,
    Action,
    Cause,
    Reason,
    Swap,
)
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.line import WaitingLine
from slotwise.scheduling.max_wait import max_wait_of
from slotwise.scheduling.orders import Orders
from slotwise.scheduling.overlaps import Overlaps
from slotwise.scheduling.phases import (
    ASLEEP,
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
    WAKING,
)
from slotwise.scheduling.policy import Policy
from slotwise.scheduling.services import Request, Service
from slotwise.scheduling.timers import Timers
from slotwise.scheduling.unasked import Unasked

FIRST_BACKOFF = 0.25
LONGEST_BACKOFF = 30.0
_DRAIN_REVIEW = 1.0
_WAYS_IN = {STOPPED: (START, STARTING), PAUSED: (RESUME, RESUMING), ASLEEP: (WAKE, WAKING)}
_FAILURES = {
    STARTING: Cause.START_FAILED,
    FALLING_ASLEEP: Cause.SLEEP_FAILED,
    WAKING: Cause.WAKE_FAILED,
}
_EMPTY_HANDED = (STARTING, PAUSED, FALLING_ASLEEP, ASLEEP, WAKING)  # stopped at once if outdated


class Lifecycle:
    def __init__(self, line: WaitingLine, ledger: Ledger, timers: Timers, policy: Policy) -> None:
        self._line, self._ledger, self._timers = line, ledger, timers
        self.policy = policy
        self.actions: list[Action] = []
        self.touched: set[Service] = set()
        """The services whose totals changed. Whoever reads the totals empties it."""
        self.draining: dict[Service, Reason] = {}
        self.orders, self.unasked = Orders(), Unasked()
        self._claims = self.orders.rations.claims
        self.progress: dict[Service, float] = {}
        """When a start last showed that it is getting on."""
        self.closing = False
        self.short_of_memory: list[Service] = []
        self._overlaps = Overlaps(ledger)
        self._found: set[Service] = set()  # their present runs took no start
        self._squeezed: set[Service] = set()  # they are outdated for want of memory

    def begin(self) -> list[Action]:
        """An event's actions, which are still to be added."""
        self.actions = []
        return self.actions

    # Requests.

    def enqueue(self, request: Request, now: float) -> None:
        service = request.service
        service.advance(now, 1)
        service.queue[request] = None
        self._timers.arm(service, now + service.spec.queue_timeout)

    def admit(self, service: Service, now: float) -> None:
        queue, serving = service.queue, service.serving
        closed = service.phase is DRAINING and not long_drains.is_open(service, now)
        while queue and len(serving) < service.limit:
            if closed and not next(iter(queue)).owed:
                return
            request = queue.popitem(False)[0]
            request.admitted = now
            serving[request] = None
            self.actions.append(Action(ADMIT, service, request))

    def remove(self, request: Request, now: float) -> None:
        service = request.service
        service.advance(now, -1)
        if request in service.serving:
            del service.serving[request]
            service.last_end = now
            service.limit -= request.extra
        else:
            del service.queue[request]
        service.owed -= request.owed
        self.touched.add(service)

    def reject(self, requests: dict[Request, None], cause: Cause, now: float) -> None:
        for request in list(requests):
            self.remove(request, now)
            self.actions.append(Action(REJECT, request.service, request, cause))

    def _owe(self, service: Service, now: float) -> None:
        """Promises the requests now present that they are served before an eviction."""
        for request in (*service.serving, *service.queue):
            request.owed = True
        service.owed = service.present
        if service.spec.pauses:
            self._timers.arm(service, now + service.hold_time)

    # Coming.

    def want(self, service: Service, now: float) -> None:
        """There is demand that is not waiting. It lapses after max_wait."""
        service.misses += not service.placed
        service.last_miss = now
        self._timers.arm(service, now + service.spec.max_wait)

    def line_up(self, service: Service, now: float) -> None:
        """Puts a service where it now belongs among the waiters, or takes it out."""
        spec, orders = service.spec, self.orders
        pinned = spec.pinned and not (
            self.closing or spec.retired or now < orders.barred_until(service)
        )
        pinned = pinned or service in orders.warming
        wanted = service.present or service.misses or pinned
        if spec.shortage and not service.placed:
            wanted = False
            if spec.shortage is Shortage.FOR_GOOD:
                self.reject(service.queue, Cause.TOO_LARGE, now)
        if spec.max_copies and wanted and orders.rations.withholds(service):
            self._claims[service], wanted = None, False
        elif self._claims:
            self._claims.pop(service, None)
        if not wanted or service.placed or now < service.retry_at:
            self._line.remove(service)
            return
        since = self.policy.waiting_since(service)
        due = since + spec.max_wait
        if now >= due and spec.max_wait_grows:
            due = since + max_wait_of(service, self._ledger.placed, self.policy.start_time)
        urgent = pinned or now >= due
        self._line.put(service, since, self.policy.rank(service, now), urgent)
        if not urgent:
            self._timers.arm(service, due)

    def may_place(self, service: Service, seat: Seat) -> bool:
        overlaps = self._overlaps
        may_clash = (overlaps.lone or service.spec.metered) and service.phase is not PAUSED
        if may_clash and not overlaps.allows(service, seat):
            return False
        if len(service.copies) > 1 and seat not in self._ledger.seats(service):
            return False  # another copy has just taken that device
        return self._ledger.can_take(seat)

    def place(self, service: Service, seat: Seat, reason: Reason, now: float) -> None:
        overdue, (verb, phase) = service in self._line.urgent, _WAYS_IN[service.phase]
        self._line.remove(service)
        self._ledger.take(service, seat)
        service.advance(now)
        service.misses = 0
        self.orders.placed(service)
        self.policy.placed(service, now)
        self.actions.append(Action(verb, service, None, reason))
        if overdue and verb is RESUME:
            self._owe(service, now)
        elif service.owed:  # a promise that outlasted its hold holds it anew
            self._timers.arm(service, now + service.hold_time)
        if verb is not RESUME or service.spec.slow_pause:
            if verb is not RESUME:
                self._overlaps.begin(service, seat)
            service.enter(phase, now)
            self._timers.arm(service, now + service.spec.start_timeout)
            return
        service.enter(RUNNING, now)
        if service.outdated:  # it is resumed only to finish what was frozen in it
            self._close(service, self._retiring(service), now)
        else:
            self.admit(service, now)

    def take_over(self, service: Service, seat: Seat, now: float) -> None:
        """One that is up already. If it does not fit, it takes its room until it is stopped."""
        fits = self._ledger.can_take(seat)
        self._found.add(service)
        self.place(service, seat, Cause.FOUND, now)
        if not fits:
            self._stop(service, Cause.SURPLUS, now)

    def ready(self, service: Service, now: float) -> None:
        service.advance(now)
        if service.phase is STARTING and service not in self._found:
            service.starts += 1
            service.start_seconds += now - service.since
        elif service.phase is WAKING:
            service.wakes += 1
            service.wake_seconds += now - service.since
        if service.phase is not RESUMING:
            service.is_fresh = service not in self._found
            self.touched.add(service)
            self._owe(service, now)
        service.enter(RUNNING, now)
        service.last_end = now
        self.carry_on(service, now)

    def reopen(self, service: Service, now: float) -> None:
        del self.draining[service]
        service.enter(RUNNING, now)
        self.actions.append(Action(REOPEN, service, None, Cause.UNNEEDED))
        service.advance(now)
        self.admit(service, now)

    # Going.

    def _retiring(self, service: Service) -> Cause:
        if self.closing:
            return Cause.SHUTDOWN
        if service in self.orders.rations.surplus:
            return Cause.TOO_MANY
        if service in self._squeezed:
            return Cause.SQUEEZED
        return Cause.UNLOADED if service in self.orders.unloaded else Cause.RELOADED

    def displace(self, service: Service, now: float, *, for_memory: bool) -> None:
        """New terms leave its run no room. `carry_on` acts on that."""
        if service.phase is not STOPPED:
            service.outdated = True
            if for_memory:
                self._squeezed.add(service)
                if service.phase is STARTING:
                    self.start_again(service, Cause.SQUEEZED, now)

    def evict(self, service: Service, reason: Swap, now: float) -> None:
        if service.phase in COMING:  # nobody is waiting for it
            self._stop(service, reason, now)
            return
        if not service.spec.pauses or service.outdated:
            self._close(service, reason, now)
            return
        service.advance(now)
        self.touched.add(service)
        self._note_eviction(service)
        self.actions.append(Action(PAUSE, service, None, reason))
        service.enter(PAUSING if service.spec.slow_pause else PAUSED, now)
        if service.phase is PAUSED:
            self._release(service, now)

    def _note_eviction(self, service: Service) -> None:
        self.unasked.settle(service, used=False)
        self.policy.evicted(service)

    def _close(self, service: Service, reason: Reason, now: float) -> None:
        """Puts a running service away as soon as what it has begun or promised is done."""
        if not service.serving:
            self._put_away(service, reason, now)
            return
        self.draining[service] = reason
        if service.phase is RUNNING:
            service.enter(DRAINING, now)
            self.actions.append(Action(CLOSE, service, None, reason))
            self._timers.arm(service, long_drains.deadline(service))
        if long_drains.may_open(service) and now < long_drains.opens_at(service):
            self._timers.arm(service, long_drains.opens_at(service))

    def _put_away(self, service: Service, reason: Reason, now: float) -> None:
        if service.spec.sleeps and not service.outdated and isinstance(reason, Swap):
            # The winner is about to wake, so the two may change places.
            others = [each for each in self._ledger.sleepers if each is not reason.winner]
            if service not in (surplus := self._least_worth([*others, service], now)):
                for sleeper in surplus:
                    self._stop(sleeper, Cause.CROWDED, now)
                service.advance(now)
                self.draining.pop(service, None)
                self._note_eviction(service)
                service.enter(FALLING_ASLEEP, now)
                self.actions.append(Action(SLEEP, service, None, reason))
                self._timers.arm(service, now + service.spec.start_timeout)
                return
        self._stop(service, reason, now)

    def thin_sleepers(self, now: float) -> None:
        """What a sleeper still holds of a device may be what a service is short of."""
        if any(each.queue for each in self.short_of_memory):
            for sleeper in list(self._ledger.sleepers):
                self._stop(sleeper, Cause.SQUEEZED, now)
        for sleeper in self._least_worth(list(self._ledger.sleepers), now):
            self._stop(sleeper, Cause.CROWDED, now)

    def _least_worth(self, sleepers: list[Service], now: float) -> list[Service]:
        """Those that must be stopped if the rest are to fit sleep_capacity."""
        if (excess := sum(each.size for each in sleepers) - self._ledger.sleep_capacity) <= 0:
            return []
        return self.policy.sleepers_to_stop(sleepers, int(excess), now)

    def _stop(self, service: Service, reason: Reason, now: float) -> None:
        service.advance(now)
        self.draining.pop(service, None)
        if service.placed:
            self._note_eviction(service)
            service.enter(STOPPING, now)
        else:
            # It takes no capacity while it is killed, but cannot start until it is gone.
            self._ledger.sleepers.pop(service, None)
            service.enter(STOPPED, now)
            service.retry_at = math.inf
            self.line_up(service, now)
        self.actions.append(Action(STOP, service, None, reason))

    def fail(self, service: Service, now: float, *, late: bool = False, again: bool = True) -> None:
        """The next start backs off. A sleep or wake that fails costs no request, only a start."""
        phase = service.phase
        if phase is STARTING and not late and self._overlaps.excuses(service) and again:
            self.start_again(service, Cause.OVERLAPPED, now)
            return
        cause = _FAILURES.get(phase, Cause.CRASHED)
        if late and phase is not WAKING and phase is not FALLING_ASLEEP:
            cause = Cause.START_TIMEOUT
        self.reject(service.queue if phase is STARTING else service.serving, cause, now)
        service.failures += 1
        service.misses = 0
        self._stop(service, cause, now)

    def start_again(self, service: Service, cause: Cause, now: float) -> None:
        """Its start ends for a cause that the next need not meet."""
        if service in self.orders.awaiting_use([service], now):
            self.orders.warming.add(service)
        self._stop(service, cause, now)

    def slept(self, service: Service, now: float) -> None:
        service.enter(ASLEEP, now)
        self._ledger.sleepers[service] = None
        self._release(service, now)
        self.carry_on(service, now)

    def paused(self, service: Service, now: float) -> None:
        service.enter(PAUSED, service.since)  # what it holds has been frozen since the pause began
        self._release(service, now)
        self.carry_on(service, now)

    def stopped(self, service: Service, now: float) -> None:
        if service.phase is STOPPING and not service.failures:
            service.stop_cost.stopped(now - service.since)
        service.enter(STOPPED, now)
        service.outdated, service.retry_at = False, now + backoff(service.failures)
        if service.failures:
            self._timers.arm(service, service.retry_at)
        self._ledger.forget(service)
        self._found.discard(service)
        self._squeezed.discard(service)
        self.orders.rations.surplus.discard(service)
        service.size = service.spec.size
        self.line_up(service, now)

    def _release(self, service: Service, now: float) -> None:
        self._ledger.give_back(service)
        self.line_up(service, now)

    # What follows by itself.

    def carry_on(self, service: Service, now: float) -> None:
        """Does what a service's new state calls for, short of planning."""
        phase = service.phase
        if phase is PAUSED and service.outdated and not self._ledger.seats(service):
            self.reject(service.serving, Cause.REMOVED, now)  # there is nowhere to finish them
        if phase is RUNNING or phase is DRAINING:
            if service.queue and (service.owed or phase is DRAINING or not service.outdated):
                service.advance(now)
                self.admit(service, now)
            if service.outdated:
                self._close(service, self._retiring(service), now)
            elif phase is DRAINING and not service.serving:
                self._put_away(service, self.draining[service], now)
            elif not service.present and not service.spec.pinned:
                self._timers.arm(service, service.last_end + service.spec.idle_timeout)
        elif service.outdated and phase in _EMPTY_HANDED and not service.serving:
            self._stop(service, self._retiring(service), now)
        elif not service.placed:
            self.line_up(service, now)
            if phase is not STOPPED and not service.present:
                self._timers.arm(service, service.last_end + service.spec.idle_timeout)

    def expire(self, service: Service, now: float) -> None:
        """Acts on each of a service's deadlines that has passed, and sets a timer for the rest."""
        spec, phase, queue = service.spec, service.phase, service.queue

        def passed(deadline: float) -> bool:
            if deadline > now:
                self._timers.arm(service, deadline)
            return deadline <= now

        passed(self.orders.barred_until(service))
        while queue and passed(next(iter(queue)).arrived + spec.queue_timeout):
            self.policy.gave_up(oldest := next(iter(queue)), now)
            self.reject({oldest: None}, Cause.QUEUE_TIMEOUT, now)
        if service.misses and passed(service.last_miss + spec.max_wait):
            service.misses = 0
        if phase in COMING or phase is FALLING_ASLEEP:
            if passed(
                max(service.since, self.progress.get(service, -math.inf)) + spec.start_timeout
            ):
                self.fail(service, now, late=True)
        elif phase is DRAINING:
            if long_drains.may_open(service):
                passed(long_drains.opens_at(service))
            if passed(long_drains.deadline(service)):
                self._end_drain(service, now)
        elif phase is STOPPED:
            passed(service.retry_at)
        elif phase is RUNNING or phase is PAUSED or phase is ASLEEP:
            if service.owed and spec.pauses:
                passed(service.since + service.hold_time)
            idle = not service.present and not spec.pinned
            if idle and passed(service.last_end + spec.idle_timeout):
                self._stop(service, Cause.IDLE, now)
        self.carry_on(service, now)

    def _end_drain(self, service: Service, now: float) -> None:
        if long_drains.may_be_cut(service) and self.is_awaited(service, now):
            self.reject(service.serving, Cause.DRAIN_TIMEOUT, now)
            self._stop(service, Cause.DRAIN_TIMEOUT, now)
        else:
            self._timers.arm(service, now + _DRAIN_REVIEW)

    def is_awaited(self, draining: Service, now: float) -> bool:
        """Nothing is cut off for waiters that would be gone before their service had started."""
        return draining.outdated or any(_outlasts_start(each, now) for each in self._line.standings)


def _outlasts_start(waiter: Service, now: float) -> bool:
    if waiter.serving or not waiter.queue:
        return True
    leaves_at = next(reversed(waiter.queue)).arrived + waiter.spec.queue_timeout
    return leaves_at > now + (waiter.mean_start_time if waiter.phase is STOPPED else 0.0)


def backoff(failures: int) -> float:
    """The pause before the next start, after this many failures in a row."""
    return min(FIRST_BACKOFF * 2.0 ** min(failures - 1, 20), LONGEST_BACKOFF) if failures else 0.0
