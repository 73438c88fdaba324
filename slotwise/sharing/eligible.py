"""Which of a service's copies a request may go to at all, whatever their quotes."""

from slotwise.scheduling.phases import RUNNING, STOPPED, STOPPING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Service
from slotwise.sharing.census import Census, Copy, offered
from slotwise.sharing.errands import Errand
from slotwise.sharing.herald import Herald
from slotwise.sharing.news import CLOSED, DOUBTED, SHUNNED, SOUND
from slotwise.sharing.outliers import LEAST_STRIKES
from slotwise.sharing.quota import Quota
from slotwise.sharing.quoter import Quoter

_EMPTY = (STOPPED, STOPPING)  # one that is said to be starting may have served it since
_HOPELESS = 5  # failures in a row, after which even a sticky client leaves a shunned copy


class Eligible:
    def __init__(
        self, scheduler: Scheduler, herald: Herald, census: Census, quoter: Quoter, quota: Quota
    ) -> None:
        self._scheduler, self._herald, self._census = scheduler, herald, census
        self._quoter, self._quota = quoter, quota

    def as_of_now(self, errand: Errand, now: float) -> list[Copy]:
        self._herald.follow_terms(now)
        if errand.service in self._census.own.terms:
            self.look_at(self._scheduler.by_name[errand.service], now)
        return self.copies(errand, now)

    def copies(self, errand: Errand, now: float, leaving: Copy | None = None) -> list[Copy]:
        """The whole queue of one may be `leaving`, which then leaves room under max_copies."""
        name, avoid, census = errand.service, errand.avoid, self._census
        if errand.bound_to:  # the copies at other edges make way for it, if max_copies needs that
            listed = [copy for copy in census.of(name) if copy.view.name == errand.bound_to]
            copies = self._quota.within(listed, now, leaving, alone=True)
        else:
            copies = self._quota.within(census.of(name), now, leaving)
        copies = offered(copies, census.own)
        if self._scheduler.closing:
            copies = [copy for copy in copies if copy.view is not census.own]
        if avoid:
            copies = [c for c in copies if c.view.name not in avoid and c.tag not in avoid]
        for copy in (*copies, *census.absent(name, now)) if errand.usual else ():
            if is_held(errand, copy) and errand.may_go_to(copy.view.name):
                return [copy] if copy in copies else []
        copies = [copy for copy in copies if copy.state.record.health is not SHUNNED] or copies
        if any(c.state.phase is RUNNING and c.state.record.health is SOUND for c in copies):
            return [copy for copy in copies if copy.state.record.health is not DOUBTED]
        if any(c.state.phase is RUNNING and not c.state.record.strikes for c in copies):
            # One that is only slow is a better hope than one that keeps failing.
            return [copy for copy in copies if copy.state.record.strikes < LEAST_STRIKES]
        return copies

    def look_at(self, service: Service, now: float) -> None:
        """Brings the states of this edge's copies up to date, and judges their health."""
        herald, outliers = self._herald, self._herald.outliers
        for each in service.replicas:
            herald.look_at(each, now)
        for each in service.replicas:
            if not outliers.is_beyond_doubt(each):
                copies = self._quota.within(self._census.of(service.spec.name), now)
                others = [
                    copy.state
                    for copy in copies
                    if copy.terms.offer is not CLOSED
                    and not (copy.view is herald.view and copy.number == each.number)
                ]
                pace = self._quoter.pace(copies)
                outliers.judge(each, others, pace.delivery * pace.has_delivered, now)
                herald.look_at(each, now)


def is_held(errand: Errand, copy: Copy) -> bool:
    """Whether its client must stay with that copy. A job can be asked about only where it runs."""
    if copy.tag != errand.usual:
        return False
    state, record = copy.state, copy.state.record
    is_hopeless = record.health is SHUNNED and not 0 < record.strikes < _HOPELESS
    is_sticky = copy.terms.sticky or state.jobs > 0
    return (
        is_sticky
        and state.phase not in _EMPTY
        and copy.terms.offer is not CLOSED
        and not is_hopeless
    )
