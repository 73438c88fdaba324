"""The moves that a service or a request can make, and the bookkeeping that each needs.

Nothing here chooses. The planner and the scheduler, which extend this class, do.
"""

import math
from bisect import bisect_left, insort
from heapq import heappush

from slotwise.scheduling.actions import (
    ADMIT,
    CLOSE,
    PAUSE,
    REJECT,
    REOPEN,
    RESUME,
    START,
    STOP,
    Action,
    Cause,
    Swap,
)
from slotwise.scheduling.policy import Policy
from slotwise.scheduling.slots import (
    DRAINING,
    PAUSED,
    PAUSING,
    RESUMING,
    RUNNING,
    STARTING,
    STOPPED,
    STOPPING,
    Request,
    Slot,
)

FIRST_BACKOFF = 0.25
LONGEST_BACKOFF = 30.0


class Lifecycle:
    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.slots: list[Slot] = []
        self.placed: dict[Slot, None] = {}
        """The services that take capacity."""
        self.free = 0
        self.wake_at = math.inf
        """Call `wake` at this time. Any event may change it."""
        self.touched: set[Slot] = set()
        """The services whose totals changed. Whoever reads the totals empties it."""
        self.closing = False
        self._actions: list[Action] = []
        self._waiters: list[tuple[float, float, int]] = []  # sorted; the best is last
        self._urgent: dict[Slot, None] = {}  # waiters that are pinned or past max_wait
        self._timers: list[tuple[float, int]] = []
        self._drained_for: dict[Slot, Cause | Swap] = {}

    def _arm(self, slot: Slot, when: float) -> None:
        # A timer is only ever moved earlier. One that fires too soon finds nothing due and is set
        # again, which is far cheaper than cancelling it at every event.
        if when < slot.due:
            slot.due = when
            heappush(self._timers, (when, slot.id))
            self.wake_at = min(self.wake_at, when)

    def _unlist(self, slot: Slot) -> None:
        if slot.entry is not None:
            del self._waiters[bisect_left(self._waiters, slot.entry)]
            slot.entry = None

    def _relist(self, slot: Slot, now: float) -> None:
        """Puts a service where it now belongs among the waiters, or takes it out."""
        self._unlist(slot)
        spec = slot.spec
        pinned = spec.pinned and not self.closing and not spec.retired
        if slot.placed or now < slot.retry_at or not (slot.present or slot.misses or pinned):
            self._urgent.pop(slot, None)
            return
        since = slot.waiting_since()
        slot.entry = (self.policy.rank(slot, now), -since, slot.id)
        insort(self._waiters, slot.entry)
        if pinned or now >= since + spec.max_wait:
            self._urgent[slot] = None
        else:
            self._urgent.pop(slot, None)
            self._arm(slot, since + spec.max_wait)

    def _place(self, slot: Slot, reason: Cause | Swap, now: float) -> None:
        overdue = slot in self._urgent
        self._unlist(slot)
        self._urgent.pop(slot, None)
        slot.advance(now)
        self.placed[slot] = None
        self.free -= slot.size
        slot.since, slot.misses, slot.stale_at = now, 0, -math.inf
        self.policy.placed(slot, now)
        if slot.phase is STOPPED:
            slot.phase = STARTING
            self._actions.append(Action(START, slot, None, reason))
            self._arm(slot, now + slot.spec.start_timeout)
            return
        self._actions.append(Action(RESUME, slot, None, reason))
        if overdue:
            self._owe(slot, now)
        if slot.spec.slow_pause:
            slot.phase = RESUMING
            self._arm(slot, now + slot.spec.start_timeout)
        else:
            slot.phase = RUNNING
            if slot.outdated:  # it is resumed only to finish what was frozen in it
                self._close(slot, self._retiring, now)
            else:
                self._admit(slot, now)

    @property
    def _retiring(self) -> Cause:
        return Cause.SHUTDOWN if self.closing else Cause.RELOADED

    def _owe(self, slot: Slot, now: float) -> None:
        """Promises the requests now present that they are served before an eviction."""
        for request in (*slot.serving, *slot.queue):
            request.owed = True
        slot.owed = slot.present
        if slot.spec.pauses:
            self._arm(slot, now + hold_time(slot))

    def _admit(self, slot: Slot, now: float) -> None:
        queue, serving = slot.queue, slot.serving
        draining, limit = slot.phase is DRAINING, slot.limit
        while queue and len(serving) < limit:
            if draining and not next(iter(queue)).owed:
                return
            request = queue.popitem(False)[0]
            request.admitted = now
            serving[request] = None
            self._actions.append(Action(ADMIT, slot, request))

    def _evict(self, slot: Slot, reason: Cause | Swap, now: float) -> None:
        if not slot.spec.pauses or slot.outdated:
            self._close(slot, reason, now)
            return
        slot.advance(now)
        slot.since = now
        self.touched.add(slot)
        self.policy.evicted(slot)
        self._actions.append(Action(PAUSE, slot, None, reason))
        if slot.spec.slow_pause:
            slot.phase = PAUSING
        else:
            slot.phase = PAUSED
            self._release(slot, now)

    def _close(self, slot: Slot, reason: Cause | Swap, now: float) -> None:
        """Stops a running service as soon as what it has begun or promised is done."""
        if not slot.serving:
            self._stop(slot, reason, now)
            return
        self._drained_for[slot] = reason
        if slot.phase is RUNNING:
            slot.phase, slot.since = DRAINING, now
            self._actions.append(Action(CLOSE, slot, None, reason))
            self._arm(slot, now + slot.spec.drain_timeout)

    def _reopen(self, slot: Slot, now: float) -> None:
        del self._drained_for[slot]
        slot.phase, slot.since, slot.stale_at = RUNNING, now, -math.inf
        self._actions.append(Action(REOPEN, slot, None, Cause.UNNEEDED))
        slot.advance(now)
        self._admit(slot, now)

    def _stop(self, slot: Slot, reason: Cause | Swap, now: float) -> None:
        slot.advance(now)
        self._drained_for.pop(slot, None)
        if slot.placed:
            self.policy.evicted(slot)
            slot.phase, slot.stale_at = STOPPING, -math.inf
        else:
            # A frozen service takes no capacity while it is killed, but cannot start until gone.
            slot.phase, slot.retry_at = STOPPED, math.inf
            self._relist(slot, now)
        slot.since = now
        self._actions.append(Action(STOP, slot, None, reason))

    def _release(self, slot: Slot, now: float) -> None:
        if slot in self.placed:
            del self.placed[slot]
            self.free += slot.size
        self._relist(slot, now)

    def _fail(self, slot: Slot, cause: Cause, now: float) -> None:
        """A start or a running service has failed. The next start backs off."""
        self._reject_all(slot, slot.queue if slot.phase is STARTING else slot.serving, cause, now)
        slot.failures += 1
        slot.misses = 0
        self._stop(slot, cause, now)

    def _remove(self, request: Request, now: float) -> None:
        slot = request.slot
        slot.advance(now, -1)
        if request in slot.serving:
            del slot.serving[request]
            slot.last_end = now
            slot.limit -= request.extra
        else:
            del slot.queue[request]
        slot.owed -= request.owed
        slot.stale_at = -math.inf
        self.touched.add(slot)

    def _reject_all(
        self, slot: Slot, requests: dict[Request, None], cause: Cause, now: float
    ) -> None:
        for request in list(requests):
            self._remove(request, now)
            self._actions.append(Action(REJECT, slot, request, cause))


def hold_time(slot: Slot) -> float:
    """How long promised requests may keep a service from being paused."""
    return min(slot.spec.max_wait, slot.spec.drain_timeout)


def backoff(failures: int) -> float:
    """The pause before the next start, after this many failures in a row."""
    return min(FIRST_BACKOFF * 2.0 ** min(failures - 1, 20), LONGEST_BACKOFF) if failures else 0.0
