"""Holds each service to its max_copies, and tells the scheduler which of its copies are needed.

Every edge applies the same rules to the same news, and acts only on its own copies. A copy starts
only with a permit. An edge first tells of its claim, and waits until any rival claim or start would
have been heard. The service's home gives way to all, and so need not wait. If there are too many
copies all the same, as after a partition, the oldest stop.
"""

import math
from collections.abc import Iterable

from slotwise.scheduling.actions import Action
from slotwise.scheduling.line import LOOK_AHEAD
from slotwise.scheduling.phases import DRAINING, STOPPED, STOPPING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Service
from slotwise.sharing.census import Census, Copy, most_copies, offered
from slotwise.sharing.news import CLOSED, NEWS_GAP
from slotwise.sharing.quoter import RANK, Quoter
from slotwise.sharing.scaling import Scaling

_CLAIM_SECONDS = 5 * NEWS_GAP  # and a hop. News there and back takes two gaps
_ENDING = (DRAINING, STOPPING)


class Quota:
    def __init__(self, scheduler: Scheduler, census: Census, quoter: Quoter, now: float) -> None:
        self._scheduler, self._census, self._quoter = scheduler, census, quoter
        self._rations, self._permits = scheduler.orders.rations, scheduler.ration(now)
        self._claimed_at: dict[Service, float] = {}
        self._scalings: dict[str, Scaling] = {}
        self._changed: dict[Service, None] = {}
        self._newest: dict[str, int] = {}  # the highest generation that it has seen
        self._again: dict[str, float] = {}

    @property
    def due_at(self) -> float:
        return min(self._again.values(), default=math.inf)

    def within(self, copies: list[Copy], now: float, leaving: Copy | None = None) -> list[Copy]:
        """Of all a service's copies, those that requests may use. One's queue may be `leaving`."""
        if not (most := most_copies(copies)) or not copies:
            return copies
        is_offered = any(copy.terms.offer is not CLOSED for copy in copies)
        counted = [
            copy
            for copy in (*copies, *self._census.absent(copies[0].service, now))
            if not (is_offered and copy.terms.offer is CLOSED)  # that one would make way
            and (_stays(copy) or (copy is not leaving and self._quoter.is_up(copy, now)))
        ]
        if len(counted) < most:
            return copies
        kept = sorted(counted, key=_precedence)[:most]
        return [copy for copy in copies if copy in kept]

    def tend(self, names: Iterable[str], now: float) -> list[Action]:
        """For the services whose copies may have changed."""
        due = [name for name, at in self._again.items() if at <= now]
        for name in sorted({*names, *due}):
            self._again.pop(name, None)
            if (service := self._scheduler.by_name.get(name)) is None:
                continue
            if service.spec.max_copies and not service.spec.retired:
                self._tend(service, now)
            elif self._scalings.pop(name, None) is not None:
                for copy in service.copies:
                    self._set(self._rations.spares, copy, False)
                    self._set(self._rations.further, copy, False)
        changed, self._changed = self._changed, {}
        return self._scheduler.reconsider(changed, now) if changed else []

    def _tend(self, service: Service, now: float) -> None:
        copies = self._census.of(service.spec.name)
        own = {c: service.copies[c.number - 1] for c in copies if c.view is self._census.own}
        most, absent = most_copies(copies), self._census.absent(service.spec.name, now)
        for copy in absent:
            self._look_again(copy.service, self._census.due_back(copy.view))
        self._permit(own, [*copies, *absent], most, now)
        counted = [
            c
            for c in copies
            if c.state.claims or (c.state.exists and c.state.phase is not STOPPING)
        ]
        for copy in sorted(counted, key=_precedence)[most:]:
            if copy in own and copy.state.phase is not STOPPED:
                self._set(self._rations.surplus, own[copy], True)
        name, able = service.spec.name, offered(self.within(copies, now), self._census.own)
        if name not in self._scalings:
            self._scalings[name] = Scaling(self._quoter, now)
        advice = self._scalings[name].advise(able, self._rivals_wait(service, now), now)
        self._look_again(name, advice.until)
        for copy, each in own.items():
            self._set(self._rations.spares, each, copy in advice.spares)
            self._set(self._rations.further, each, copy is advice.further)
            if copy is advice.further and not each.misses:  # its place in line has lapsed
                self._changed[each] = None

    def _rivals_wait(self, service: Service, now: float) -> float:
        """In its own weighted seconds, of the other services that wait for a slot here."""
        waiters = (each[3] for each in self._scheduler.line.order[-LOOK_AHEAD:])
        waits = (
            each.spec.weight * (each.present + 1) / 2 * (now - each.waiting_since())
            for each in waiters
            if each.queue and each.id != service.id
        )
        return sum(waits) / service.spec.weight

    def _set(self, members: set[Service], copy: Service, is_member: bool) -> None:
        if (copy in members) != is_member:
            (members.add if is_member else members.discard)(copy)
            self._changed[copy] = None

    def _look_again(self, name: str, when: float) -> None:
        if when < self._again.get(name, math.inf):
            self._again[name] = when

    def _permit(self, own: dict[Copy, Service], copies: list[Copy], most: int, now: float) -> None:
        existing = [copy for copy in copies if copy.state.exists]
        is_home = max(copies, key=RANK) in own
        claims = sorted((c for c in copies if c.state.claims and c not in existing), key=RANK)
        unclaimed = [c for c in own if is_home and c not in existing and c not in claims]
        # One that is stopping keeps its permit, and so can start again at once, if there is room.
        existing.sort(key=lambda copy: (copy.state.phase in _ENDING, _precedence(copy)))
        allowed = [*existing, *claims, *unclaimed][:most]
        patience = _CLAIM_SECONDS + max(copy.view.hop for copy in copies)
        newest = self._newest[copies[0].service] = max(
            [self._newest.get(copies[0].service, 0), *(c.state.generation for c in existing)]
        )
        for copy, each in own.items():
            if copy not in existing:
                self._rations.generations[each] = newest + 1
            is_heard = True
            if copy not in claims or is_home:
                self._claimed_at.pop(each, None)
            elif now < (heard_at := self._claimed_at.setdefault(each, now) + patience):
                is_heard = False
                self._look_again(copy.service, heard_at)
            self._set(self._permits, each, len(copies) <= most or (copy in allowed and is_heard))


def _stays(copy: Copy) -> bool:
    return copy.state.phase is not STOPPED and copy.state.phase not in _ENDING


def _precedence(copy: Copy) -> tuple[object, ...]:
    """The first are kept. An edge with no max_copies of its own would not give its copy up."""
    terms, exists = copy.terms, copy.state.exists
    order = -copy.rank if exists else copy.rank
    return (
        terms.offer is CLOSED,
        not exists,
        terms.max_copies > 0,
        -copy.state.generation * exists,
        order,
        copy.number,
    )
