"""The transitions of a replica or a request, and the bookkeeping that each needs.

Nothing here chooses who is placed. Each transition adds its actions to `actions`.
"""

import math

from slotwise.model import Allocation, Shortage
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
    Reason,
    Swap,
)
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.line import WaitingLine
from slotwise.scheduling.max_wait import max_wait_of
from slotwise.scheduling.overlaps import Overlaps
from slotwise.scheduling.overrides import Overrides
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
from slotwise.scheduling.services import Replica, Request, Service
from slotwise.scheduling.timers import Timers
from slotwise.scheduling.turns import surplus_beside

FIRST_BACKOFF = 0.25
LONGEST_BACKOFF = 30.0
_DRAIN_REVIEW = 1.0
_WAYS_IN = {STOPPED: (START, STARTING), PAUSED: (RESUME, RESUMING), ASLEEP: (WAKE, WAKING)}
_FAILURES = {
    STARTING: Cause.START_FAILED,
    FALLING_ASLEEP: Cause.SLEEP_FAILED,
    WAKING: Cause.WAKE_FAILED,
}
_EMPTY_HANDED = (STARTING, PAUSED, FALLING_ASLEEP, ASLEEP, WAKING)
"""Phases with nothing to drain, in which a replica with a stop_reason stops at once."""


class Lifecycle:
    def __init__(self, policy: Policy, now: float) -> None:
        # The first timer is at once, which starts the pinned services.
        self.line, self.ledger, self.timers = WaitingLine(), Ledger(), Timers(now)
        self.policy = policy
        self.actions: list[Action] = []
        self.touched: set[Service] = set()
        """The services whose totals changed. Whoever reads the totals empties it."""
        self.draining: dict[Replica, Reason] = {}
        self.overrides = Overrides()
        self.closing = False
        self.short_of_memory: set[Replica] = set()
        self._overlaps = Overlaps(self.ledger)

    def take_actions(self) -> list[Action]:
        """Ends an event, and returns its actions. Between events there are none."""
        actions, self.actions = self.actions, []
        return actions

    # Requests.

    def enqueue(self, request: Request, now: float) -> None:
        replica = request.replica
        replica.advance(now, 1)
        replica.queue[request] = None
        self.timers.arm(replica, now + replica.spec.queue_timeout)

    def make_room_for(self, request: Request, now: float) -> bool:
        """In a full queue, by refusing the newest request of a client that has many more there."""
        if (surplus := surplus_beside(request, request.replica.queue)) is not None:
            self.reject({surplus: None}, Cause.QUEUE_FULL, now)
        return surplus is not None

    def admit(self, replica: Replica, now: float) -> None:
        queue, serving = replica.queue, replica.serving
        closed = replica.phase is DRAINING and not long_drains.is_open(replica, now)
        is_going = replica.phase is DRAINING or replica.stop_reason is not None
        while queue and len(serving) < replica.limit:
            if closed and not next(iter(queue)).owed:
                return
            request = replica.next_request(owed_first=is_going)
            del queue[request]
            request.admitted = now
            serving[request] = None
            self.actions.append(Action(ADMIT, replica, request))

    def remove(self, request: Request, now: float) -> None:
        replica = request.replica
        replica.advance(now, -1)
        if request in replica.serving:
            del replica.serving[request]
            replica.last_end = now
            replica.limit -= request.extra
        else:
            del replica.queue[request]
        replica.owed -= request.owed
        self.touched.add(replica.service)

    def reject(self, requests: dict[Request, None], cause: Cause, now: float) -> None:
        for request in list(requests):
            self.remove(request, now)
            self.actions.append(Action(REJECT, request.replica, request, cause))

    def _owe(self, replica: Replica, now: float) -> None:
        """Promises the requests now present that they are served before an eviction."""
        for request in (*replica.serving, *replica.queue):
            request.owed = True
        replica.owed = replica.present
        if replica.spec.pauses:
            self.timers.arm(replica, now + replica.hold_time)

    # Coming.

    def want(self, replica: Replica, now: float) -> None:
        """Notes demand for a replica that no request waits for. It lapses after max_wait."""
        replica.misses += not replica.placed
        replica.last_miss = now
        self.timers.arm(replica, now + replica.spec.max_wait)

    def line_up(self, replica: Replica, now: float) -> None:
        """Puts a replica where it now belongs among the waiters, or takes it out."""
        spec, overrides = replica.spec, self.overrides
        pinned = spec.pinned and not (
            self.closing or spec.retired or now < replica.service.barred_until
        )
        pinned = pinned or replica in overrides.warming
        wanted = replica.present or replica.misses or pinned
        if spec.shortage and not replica.placed:
            wanted = False
            if spec.shortage is Shortage.FOR_GOOD:
                self.reject(replica.queue, Cause.TOO_LARGE, now)
        if spec.max_copies and wanted and replica.lacks_permit:
            self.line.without_permit[replica], wanted = None, False
        elif self.line.without_permit:
            self.line.without_permit.pop(replica, None)
        if not wanted or replica.placed or now < replica.retry_at:
            self.line.remove(replica)
            return
        since = self.policy.waiting_since(replica)
        due = since + spec.max_wait
        if now >= due and spec.max_wait_grows:
            due = since + max_wait_of(replica, self.ledger.placed, self.policy.start_time)
        urgent = pinned or now >= due
        self.line.put(replica, since, self.policy.rank(replica, now), urgent)
        if not urgent:
            self.timers.arm(replica, due)

    def may_place(self, replica: Replica, alloc: Allocation) -> bool:
        overlaps = self._overlaps
        may_clash = (overlaps.lone or replica.spec.metered) and replica.phase is not PAUSED
        if may_clash and not overlaps.allows(replica, alloc):
            return False
        if len(replica.service.replicas) > 1 and alloc not in self.ledger.allocs(replica):
            return False  # another replica has just taken that device
        return self.ledger.can_take(alloc)

    def place(self, replica: Replica, alloc: Allocation, reason: Reason, now: float) -> None:
        overdue, (verb, phase) = replica in self.line.urgent, _WAYS_IN[replica.phase]
        self.line.remove(replica)
        self.ledger.take(replica, alloc)
        replica.advance(now)
        replica.misses, replica.is_needed = 0, False
        replica.unloaded &= replica.stop_reason is not None
        self.overrides.warming.discard(replica)
        self.policy.placed(replica, now)
        self.actions.append(Action(verb, replica, None, reason))
        if overdue and verb is RESUME:
            self._owe(replica, now)
        elif replica.owed:  # a promise that outlasted its hold holds it anew
            self.timers.arm(replica, now + replica.hold_time)
        if verb is not RESUME or replica.spec.slow_pause:
            if verb is not RESUME:
                self._overlaps.begin(replica, alloc)
            replica.enter(phase, now)
            self.timers.arm(replica, now + replica.spec.start_timeout)
            return
        replica.enter(RUNNING, now)
        if replica.stop_reason:  # it is resumed only to finish what was frozen in it
            self._close(replica, replica.stop_reason, now)
        else:
            self.admit(replica, now)

    def take_over(self, replica: Replica, alloc: Allocation, now: float) -> None:
        """Places a replica that was found running. If it does not fit, it is then stopped."""
        fits = self.ledger.can_take(alloc)
        replica.was_found = True
        self.place(replica, alloc, Cause.FOUND, now)
        if not fits:
            self._stop(replica, Cause.SURPLUS, now)

    def ready(self, replica: Replica, now: float) -> None:
        replica.advance(now)
        if replica.phase is STARTING and not replica.was_found:
            replica.starts += 1
            replica.start_seconds += now - replica.since
        elif replica.phase is WAKING:
            replica.wakes += 1
            replica.wake_seconds += now - replica.since
        if replica.phase is not RESUMING:
            replica.is_fresh = not replica.was_found
            self.touched.add(replica.service)
            self._owe(replica, now)
        replica.enter(RUNNING, now)
        replica.last_end = now
        self.carry_on(replica, now)

    def reopen(self, replica: Replica, now: float) -> None:
        del self.draining[replica]
        replica.enter(RUNNING, now)
        self.actions.append(Action(REOPEN, replica, None, Cause.UNNEEDED))
        replica.advance(now)
        self.admit(replica, now)

    # Going.

    def displace(self, replica: Replica, now: float, *, for_memory: bool) -> None:
        """Marks a replica to stop, as a new spec leaves it no room. `carry_on` acts on that."""
        replica.stop_for(Cause.SQUEEZED if for_memory else Cause.RELOADED)
        if for_memory and replica.phase is STARTING:
            self.start_again(replica, Cause.SQUEEZED, now)

    def evict(self, replica: Replica, reason: Swap, now: float) -> None:
        if replica.phase in COMING:  # nobody is waiting for it
            self._stop(replica, reason, now)
            return
        if not replica.spec.pauses or replica.stop_reason:
            self._close(replica, reason, now)
            return
        replica.advance(now)
        self.touched.add(replica.service)
        self._note_eviction(replica)
        self.actions.append(Action(PAUSE, replica, None, reason))
        replica.enter(PAUSING if replica.spec.slow_pause else PAUSED, now)
        if replica.phase is PAUSED:
            self._release(replica, now)

    def _note_eviction(self, replica: Replica) -> None:
        self.ledger.prewarms.settle(replica, used=False)
        self.policy.evicted(replica)

    def _close(self, replica: Replica, reason: Reason, now: float) -> None:
        """Drains a running replica, and then stops it or puts it to sleep."""
        if not replica.serving:
            self._put_away(replica, reason, now)
            return
        self.draining[replica] = reason
        if replica.phase is RUNNING:
            replica.enter(DRAINING, now)
            self.actions.append(Action(CLOSE, replica, None, reason))
            self.timers.arm(replica, long_drains.deadline(replica))
        if long_drains.may_open(replica) and now < long_drains.opens_at(replica):
            self.timers.arm(replica, long_drains.opens_at(replica))

    def _put_away(self, replica: Replica, reason: Reason, now: float) -> None:
        if replica.spec.sleeps and not replica.stop_reason and isinstance(reason, Swap):
            # The winner is about to wake, so the two may change places.
            others = [each for each in self.ledger.sleepers if each is not reason.winner]
            if replica not in (surplus := self._least_worth([*others, replica], now)):
                for sleeper in surplus:
                    self._stop(sleeper, Cause.CROWDED, now)
                replica.advance(now)
                self.draining.pop(replica, None)
                self._note_eviction(replica)
                replica.enter(FALLING_ASLEEP, now)
                self.actions.append(Action(SLEEP, replica, None, reason))
                self.timers.arm(replica, now + replica.spec.start_timeout)
                return
        self._stop(replica, reason, now)

    def thin_sleepers(self, now: float) -> None:
        """Stops the sleepers beyond sleep_capacity, or all if a waiter is short of memory."""
        if any(each.queue for each in self.short_of_memory):
            for sleeper in list(self.ledger.sleepers):
                self._stop(sleeper, Cause.SQUEEZED, now)
        for sleeper in self._least_worth(list(self.ledger.sleepers), now):
            self._stop(sleeper, Cause.CROWDED, now)

    def _least_worth(self, sleepers: list[Replica], now: float) -> list[Replica]:
        """The sleepers that must be stopped if the rest are to fit sleep_capacity."""
        if (excess := sum(each.size for each in sleepers) - self.ledger.sleep_capacity) <= 0:
            return []
        return self.policy.sleepers_to_stop(sleepers, int(excess), now)

    def _stop(self, replica: Replica, reason: Reason, now: float) -> None:
        replica.advance(now)
        self.draining.pop(replica, None)
        if replica.placed:
            self._note_eviction(replica)
            replica.enter(STOPPING, now)
        else:
            # It takes no capacity while it is killed, but cannot start until it is gone.
            self.ledger.sleepers.pop(replica, None)
            replica.enter(STOPPED, now)
            replica.retry_at = math.inf
            self.line_up(replica, now)
        self.actions.append(Action(STOP, replica, None, reason))

    def fail(self, replica: Replica, now: float, *, late: bool = False, again: bool = True) -> None:
        """Stops a failed replica, and backs off. A failed sleep or wake rejects no request."""
        phase = replica.phase
        if phase is STARTING and not late and self._overlaps.excuses(replica) and again:
            self.start_again(replica, Cause.OVERLAPPED, now)
            return
        cause = _FAILURES.get(phase, Cause.CRASHED)
        if late and phase is not WAKING and phase is not FALLING_ASLEEP:
            cause = Cause.START_TIMEOUT
        self.reject(replica.queue if phase is STARTING else replica.serving, cause, now)
        replica.failures += 1
        replica.misses = 0
        self._stop(replica, cause, now)

    def start_again(self, replica: Replica, cause: Cause, now: float) -> None:
        """Cancels a start that may succeed next time, so it counts as no failure."""
        if replica in self.overrides.awaiting_use([replica], now):
            self.overrides.warming.add(replica)
        self._stop(replica, cause, now)

    def slept(self, replica: Replica, now: float) -> None:
        replica.enter(ASLEEP, now)
        self.ledger.sleepers[replica] = None
        self._release(replica, now)
        self.carry_on(replica, now)

    def paused(self, replica: Replica, now: float) -> None:
        replica.enter(PAUSED, replica.since)  # what it holds has been frozen since the pause began
        self._release(replica, now)
        self.carry_on(replica, now)

    def stopped(self, replica: Replica, now: float) -> None:
        # A shutdown's stops are not timed: they all come at once, and they leave pods running.
        if replica.phase is STOPPING and not (replica.failures or self.closing):
            replica.service.stop_cost.stopped(now - replica.since)
        replica.enter(STOPPED, now)
        replica.stop_reason, replica.was_found = None, False
        replica.retry_at = now + backoff(replica.failures)
        if replica.failures:
            self.timers.arm(replica, replica.retry_at)
        self.ledger.forget(replica)
        replica.size = replica.spec.size
        self.line_up(replica, now)

    def _release(self, replica: Replica, now: float) -> None:
        self.ledger.give_back(replica)
        self.line_up(replica, now)

    # What follows by itself.

    def carry_on(self, replica: Replica, now: float) -> None:
        """Does what a replica's new state calls for, short of planning."""
        phase = replica.phase
        if phase is PAUSED and replica.stop_reason and not self.ledger.allocs(replica):
            self.reject(replica.serving, Cause.REMOVED, now)  # there is nowhere to finish them
        if phase is RUNNING or phase is DRAINING:
            if replica.queue and (replica.owed or phase is DRAINING or not replica.stop_reason):
                replica.advance(now)
                self.admit(replica, now)
            if replica.stop_reason:
                self._close(replica, replica.stop_reason, now)
            elif phase is DRAINING and not replica.serving:
                self._put_away(replica, self.draining[replica], now)
            elif not replica.present and not replica.spec.pinned:
                self.timers.arm(replica, replica.last_end + replica.spec.idle_timeout)
        elif replica.stop_reason and phase in _EMPTY_HANDED and not replica.serving:
            self._stop(replica, replica.stop_reason, now)
        elif not replica.placed:
            self.line_up(replica, now)
            if phase is not STOPPED and not replica.present:
                self.timers.arm(replica, replica.last_end + replica.spec.idle_timeout)

    def expire(self, replica: Replica, now: float) -> None:
        """Acts on each of a replica's deadlines that has passed, and sets a timer for the rest."""
        spec, phase, queue = replica.spec, replica.phase, replica.queue

        def passed(deadline: float) -> bool:
            if deadline > now:
                self.timers.arm(replica, deadline)
            return deadline <= now

        passed(replica.service.barred_until)
        while queue and passed(next(iter(queue)).arrived + spec.queue_timeout):
            self.policy.gave_up(oldest := next(iter(queue)), now)
            self.reject({oldest: None}, Cause.QUEUE_TIMEOUT, now)
        if replica.misses and passed(replica.last_miss + spec.max_wait):
            replica.misses = 0
        if phase in COMING or phase is FALLING_ASLEEP:
            if passed(max(replica.since, replica.progressed_at) + spec.start_timeout):
                self.fail(replica, now, late=True)
        elif phase is DRAINING:
            if long_drains.may_open(replica):
                passed(long_drains.opens_at(replica))
            if passed(long_drains.deadline(replica)):
                self._end_drain(replica, now)
        elif phase is STOPPED:
            passed(replica.retry_at)
        elif phase is RUNNING or phase is PAUSED or phase is ASLEEP:
            if replica.owed and spec.pauses:
                passed(replica.since + replica.hold_time)
            idle = not replica.present and not spec.pinned
            if idle and passed(replica.last_end + spec.idle_timeout):
                self._stop(replica, Cause.IDLE, now)
        self.carry_on(replica, now)

    def _end_drain(self, replica: Replica, now: float) -> None:
        if long_drains.may_be_cut(replica) and self.is_awaited(replica, now):
            self.reject(replica.serving, Cause.DRAIN_TIMEOUT, now)
            self._stop(replica, Cause.DRAIN_TIMEOUT, now)
        else:
            self.timers.arm(replica, now + _DRAIN_REVIEW)

    def is_awaited(self, draining: Replica, now: float) -> bool:
        """Whether a drain is worth cutting: not for waiters that would time out in the start."""
        waiters = self.line.standings
        return bool(draining.stop_reason) or any(_outlasts_start(each, now) for each in waiters)


def _outlasts_start(waiter: Replica, now: float) -> bool:
    if waiter.serving or not waiter.queue:
        return True
    leaves_at = next(reversed(waiter.queue)).arrived + waiter.spec.queue_timeout
    return leaves_at > now + (waiter.mean_start_time if waiter.phase is STOPPED else 0.0)


def backoff(failures: int) -> float:
    """The pause before the next start, after this many failures in a row."""
    return min(FIRST_BACKOFF * 2.0 ** min(failures - 1, 20), LONGEST_BACKOFF) if failures else 0.0
