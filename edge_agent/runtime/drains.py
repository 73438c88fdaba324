"""Watches the drains that last: what in them is still work, and who waits behind it."""

import asyncio
import logging
from collections.abc import Callable
from time import monotonic

from edge_agent.runtime.holders import holder_of
from edge_agent.services.journal import Journal
from slotwise.daemon.logs import fields
from slotwise.scheduling.actions import Action, in_words
from slotwise.scheduling.phases import DRAINING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Replica, Request

log = logging.getLogger("edge_agent.runtime")  # as the journal's

_LOOK_SECONDS = 0.5
_MOST_LOGGED = 10  # of the waiters that one look finds


class DrainWatch:
    def __init__(
        self, scheduler: Scheduler, journal: Journal, carry_out: Callable[[list[Action]], None]
    ) -> None:
        self._scheduler, self._journal, self._carry_out = scheduler, journal, carry_out
        self._timer: asyncio.TimerHandle | None = None
        self._notes: dict[Replica, str] = {}  # by waiter

    def begin(self) -> None:
        """A drain has begun. The watch ends by itself when there is none."""
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_LOOK_SECONDS, self._look)

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def why_it_waits(self, waiter: Replica) -> str:
        """Names the oldest request that is in the waiter's way, if there is one."""
        busy = [each for each in self._scheduler.ledger.placed if each.serving]
        if (blocker := self._blocker(waiter, busy)) is None:
            return ""
        oldest = _oldest(blocker)
        age = in_words(monotonic() - (oldest.work_since if oldest.is_work else oldest.admitted))
        return f"it was behind {_called(blocker, waiter)}, {_doing(blocker)}, for {age} so far"

    def _look(self) -> None:
        self._timer = None
        self._tell_work_from_the_rest()
        if draining := self._draining():
            self.begin()
        self._tell_the_waiters(draining)

    def _draining(self) -> list[Replica]:
        placed = self._scheduler.ledger.placed
        return [each for each in placed if each.phase is DRAINING and each.serving]

    def _tell_work_from_the_rest(self) -> None:
        changed = {
            request: is_work
            for replica in self._draining()
            for request in replica.serving
            if (is_work := _is_work(request)) != request.is_work
        }
        if changed:
            self._carry_out(self._scheduler.reckon_work(changed, monotonic()))

    def _tell_the_waiters(self, draining: list[Replica]) -> None:
        waiters = (*self._scheduler.line.standings, *(each for each in draining if each.queue))
        doing = {blocker: _doing(blocker) for blocker in draining}
        blockers = ((each, self._blocker(each, draining)) for each in waiters if draining)
        notes = {
            waiter: f"waiting for {_called(blocker, waiter)}, {doing[blocker]}"
            for waiter, blocker in blockers
            if blocker is not None
        }
        for waiter, note in self._notes.items():
            if waiter not in notes:
                self._journal.withdraw_note(waiter.service, note)
        for waiter, note in notes.items():
            is_free = not self._journal.notes.get(waiter.service)  # a drain may have its own
            if is_free or (not waiter.placed and self._notes.get(waiter) != note):
                self._journal.note(waiter.service, note)
        for waiter in [each for each in notes if each not in self._notes][:_MOST_LOGGED]:
            extra = fields(event="waiting", service=waiter.spec.name, reason=notes[waiter])
            log.info("%s is %s", waiter.label, notes[waiter], extra=extra)
        self._notes = notes
        self._carry_out([])  # which has the notes reported

    def _blocker(self, waiter: Replica, busy: list[Replica]) -> Replica | None:
        """The one of these that the waiter is most plainly waiting for."""
        ledger = self._scheduler.ledger
        if waiter.placed:
            return waiter if waiter in busy else None
        devices = {device for alloc in ledger.allocs(waiter) for device, _ in alloc}
        near = (each for each in busy if not devices.isdisjoint(dict(ledger.placed[each])))
        rivals = (each for each in near if each.phase is DRAINING or not each.spec.pinned)
        return min(rivals, key=lambda each: (each.phase is not DRAINING, each.since), default=None)


def _is_work(request: Request) -> bool:
    return (holder := holder_of(request)) is None or holder.is_work()


def _oldest(replica: Replica) -> Request:
    return min(replica.serving, key=lambda request: (request.work_since, request.admitted))


def _called(blocker: Replica, waiter: Replica) -> str:
    is_going = blocker is waiter and blocker.phase is DRAINING
    return "its earlier run" if is_going else blocker.label


def _doing(replica: Replica) -> str:
    oldest, others = _oldest(replica), len(replica.serving) - 1
    holder = holder_of(oldest)
    if not oldest.is_work:
        what = "has a subscription or an idle connection open"
    elif oldest.payload is None:
        what = "is working on a job that its busy_command reports"
    else:
        what = f"is working on {holder.describe() if holder else 'a request'}"
    return f"which {what}" + f" (and {others:,} more)" * bool(others)
