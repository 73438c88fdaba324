"""Which of a service's copies a request may go to at all, whatever their quotes."""

from slotwise.scheduling.phases import RUNNING, STOPPED, STOPPING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Service
from slotwise.sharing.cluster import ClusterView, ReplicaView, offered
from slotwise.sharing.outliers import LEAST_ERRORS
from slotwise.sharing.publisher import Publisher
from slotwise.sharing.quota import Quota
from slotwise.sharing.routing import Routing
from slotwise.sharing.scorer import Scorer
from slotwise.sharing.updates import CLOSED, DEGRADED, EJECTED, HEALTHY

_EMPTY = (STOPPED, STOPPING)  # one that is said to be starting may have served it since
_HOPELESS = 5  # failures in a row, after which even a sticky client leaves a shunned copy


class Eligible:
    def __init__(
        self,
        scheduler: Scheduler,
        publisher: Publisher,
        cluster: ClusterView,
        scorer: Scorer,
        quota: Quota,
    ) -> None:
        self._scheduler, self._publisher, self._cluster = scheduler, publisher, cluster
        self._scorer, self._quota = scorer, quota

    def as_of_now(self, routing: Routing, now: float) -> list[ReplicaView]:
        self._publisher.follow_specs(now)
        if routing.service in self._cluster.own.specs:
            self.look_at(self._scheduler.by_name[routing.service], now)
        return self.copies(routing, now)

    def copies(
        self, routing: Routing, now: float, leaving: ReplicaView | None = None
    ) -> list[ReplicaView]:
        """The whole queue of one may be `leaving`, which then leaves room under max_copies."""
        name, avoid, cluster = routing.service, routing.avoid, self._cluster
        if routing.bound_to:  # the copies at other edges make way for it, if max_copies needs that
            listed = [copy for copy in cluster.of(name) if copy.view.name == routing.bound_to]
            copies = self._quota.within(listed, now, leaving, alone=True)
        else:
            copies = self._quota.within(cluster.of(name), now, leaving)
        copies = offered(copies, cluster.own)
        if self._scheduler.closing:
            copies = [copy for copy in copies if copy.view is not cluster.own]
        if avoid:
            copies = [c for c in copies if c.view.name not in avoid and c.tag not in avoid]
        for copy in (*copies, *cluster.absent(name, now)) if routing.affinity else ():
            if is_held(routing, copy) and routing.may_go_to(copy.view.name):
                return [copy] if copy in copies else []
        copies = [copy for copy in copies if copy.state.record.health is not EJECTED] or copies
        if any(c.state.phase is RUNNING and c.state.record.health is HEALTHY for c in copies):
            return [copy for copy in copies if copy.state.record.health is not DEGRADED]
        if any(c.state.phase is RUNNING and not c.state.record.errors for c in copies):
            # One that is only slow is a better hope than one that keeps failing.
            return [copy for copy in copies if copy.state.record.errors < LEAST_ERRORS]
        return copies

    def look_at(self, service: Service, now: float) -> None:
        """Brings the states of this edge's copies up to date, and judges their health."""
        publisher, outliers = self._publisher, self._publisher.outliers
        for each in service.replicas:
            publisher.look_at(each, now)
        for each in service.replicas:
            if not outliers.is_clean(each):
                copies = self._quota.within(self._cluster.of(service.spec.name), now)
                others = [
                    copy.state
                    for copy in copies
                    if copy.spec.offer is not CLOSED
                    and not (copy.view is publisher.view and copy.number == each.number)
                ]
                times = self._scorer.times(copies)
                outliers.judge(each, others, times.delivery * times.has_delivered, now)
                publisher.look_at(each, now)


def is_held(routing: Routing, copy: ReplicaView) -> bool:
    """Whether its client must stay with that copy. A job can be asked about only where it runs."""
    if copy.tag != routing.affinity:
        return False
    state, record = copy.state, copy.state.record
    is_hopeless = record.health is EJECTED and not 0 < record.errors < _HOPELESS
    is_sticky = copy.spec.sticky or state.jobs > 0
    return (
        is_sticky
        and state.phase not in _EMPTY
        and copy.spec.offer is not CLOSED
        and not is_hopeless
    )
