"""Which of a service's replicas a request may go to at all, whatever they cost."""

from slotwise.scheduling.phases import RUNNING, STOPPED, STOPPING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Service
from slotwise.sharing.cluster import ClusterView, ReplicaView, offered
from slotwise.sharing.outliers import LEAST_ERRORS
from slotwise.sharing.publisher import Publisher
from slotwise.sharing.quota import Quota
from slotwise.sharing.routing import Routing
from slotwise.sharing.scorer import Scorer
from slotwise.sharing.updates import DEGRADED, EJECTED, HEALTHY

_EMPTY = (STOPPED, STOPPING)  # one that is said to be starting may have served it since
_HOPELESS = 5  # failures in a row, after which even a sticky client leaves its replica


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
        return self.replicas(routing, now)

    def replicas(
        self, routing: Routing, now: float, leaving: ReplicaView | None = None
    ) -> list[ReplicaView]:
        """The whole queue of one may be `leaving`, which then leaves room under max_copies."""
        name, avoid, cluster = routing.service, routing.avoid, self._cluster
        if (
            routing.bound_to
        ):  # the replicas at other edges make way for it, if max_copies needs that
            listed = [
                replica for replica in cluster.of(name) if replica.view.name == routing.bound_to
            ]
            replicas = self._quota.within(listed, now, leaving, alone=True)
        else:
            replicas = self._quota.within(cluster.of(name), now, leaving)
        replicas = offered(replicas, cluster.own)
        if self._scheduler.closing:
            replicas = [replica for replica in replicas if replica.view is not cluster.own]
        if avoid:
            replicas = [c for c in replicas if c.view.name not in avoid and c.tag not in avoid]
        for replica in (*replicas, *cluster.absent(name, now)) if routing.affinity else ():
            if is_held(routing, replica) and routing.may_go_to(replica.view.name):
                return [replica] if replica in replicas else []
        replicas = [
            replica for replica in replicas if replica.state.record.health is not EJECTED
        ] or replicas
        if any(c.state.phase is RUNNING and c.state.record.health is HEALTHY for c in replicas):
            return [replica for replica in replicas if replica.state.record.health is not DEGRADED]
        if any(c.state.phase is RUNNING and not c.state.record.errors for c in replicas):
            # One that is only slow is a better hope than one that keeps failing.
            return [replica for replica in replicas if replica.state.record.errors < LEAST_ERRORS]
        return replicas

    def look_at(self, service: Service, now: float) -> None:
        """Brings the states of this edge's replicas up to date, and judges their health."""
        publisher, outliers = self._publisher, self._publisher.outliers
        for each in service.replicas:
            publisher.look_at(each, now)
        for each in service.replicas:
            if not outliers.is_clean(each):
                replicas = self._quota.within(self._cluster.of(service.spec.name), now)
                others = [
                    replica.state
                    for replica in replicas
                    if not replica.is_closed
                    and not (replica.view is publisher.view and replica.number == each.number)
                ]
                times = self._scorer.times(replicas)
                outliers.judge(each, others, times.delivery * times.has_delivered, now)
                publisher.look_at(each, now)


def is_held(routing: Routing, replica: ReplicaView) -> bool:
    """Whether its client must stay with that replica, as to ask about a job that runs there."""
    if replica.tag != routing.affinity:
        return False
    state, record = replica.state, replica.state.record
    # No other replica may have the clients to show, by answering well, that this one is at fault.
    keeps_failing = record.health is not HEALTHY and record.errors >= _HOPELESS
    is_hopeless = keeps_failing or (record.health is EJECTED and not record.errors)
    is_sticky = replica.spec.sticky or state.jobs > 0
    return is_sticky and state.phase not in _EMPTY and not replica.is_closed and not is_hopeless
