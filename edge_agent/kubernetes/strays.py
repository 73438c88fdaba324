"""What becomes of a workload's pods that no run has: from before the boot, or from another's hand.

One that has room is taken over. One that has none, is broken or is beyond `max_copies` is scaled
away, since it would take the next room that is made for another service.
"""

import math
from collections.abc import Mapping
from time import monotonic

from edge_agent.kubernetes.events import Events
from edge_agent.kubernetes.objects import Subject
from edge_agent.kubernetes.pods import Pod
from edge_agent.kubernetes.scaler import Host, Run, Scaler
from edge_agent.runtime.runtime import Runtime
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.phases import STOPPED, STOPPING
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Replica, Service

_STUCK_SECONDS = 3.0
_ROLLOUT_ADVICE = "give it `strategy: {type: Recreate}`, or `maxSurge: 0` and `maxUnavailable: 1`"


class Strays:
    def __init__(self, events: Events, resource: str) -> None:
        self._events, self._resource = events, resource
        self._stuck_since: dict[str, float] = {}
        self._trimmed: dict[Subject, int] = {}

    def claim_placed(self, scalers: Mapping[str, Scaler], scheduler: Scheduler) -> list[Run]:
        """Makes a run for each that has a node. The scheduler is still to be told."""
        runs = []
        for name, scaler in scalers.items():
            for pod in scaler.unclaimed if scaler.pods else ():
                if pod.node and (replica := _place_for(pod, scaler, scheduler, name)):
                    scaler.runs.append(run := Run(replica, pod))
                    runs.append(run)
        return runs

    def settle(self, scalers: Mapping[str, Scaler], runtime: Runtime, pool: Host) -> bool:
        """Deals with the rest. Returns whether time alone may change what is to be done."""
        now, stuck_since, rollouts = monotonic(), {}, {}
        is_unsettled = False
        for name, scaler in scalers.items():
            is_unsettled |= scaler.rivalry.is_truce(now)
            if not (scaler.pods and (pods := scaler.strays) and (state := scaler.state)):
                continue
            is_unsettled = True
            if not _is_still(scaler, pods, runtime.scheduler.by_name[name]):
                continue
            if self._take_over_pending(pods, scaler, runtime, name):
                continue
            if scaler.surplus > 0:
                if pool.may_stop(scaler.workload) and not scaler.rivalry.is_truce(now):
                    self._trim(pods[-1], scaler)
            elif (pod := pods[-1]).revision and (pod.unschedulable or pod.at_fault):
                stuck_since[pod.uid] = self._stuck_since.get(pod.uid, now)
                if now > stuck_since[pod.uid] + _STUCK_SECONDS:
                    rollouts[state.declared.subject] = self._end_rollout(pod, scaler, pool)
        self._stuck_since = stuck_since
        self._events.keep_warning("RolloutStuck", rollouts)
        return is_unsettled

    def _take_over_pending(
        self, pods: list[Pod], scaler: Scaler, runtime: Runtime, name: str
    ) -> bool:
        """Kubernetes tries such a pod again only some time after room has come free."""
        scheduler, ledger = runtime.scheduler, runtime.scheduler.ledger
        for pod in (each for each in pods if not each.node):
            replica = _place_for(pod, scaler, scheduler, name)
            if (
                replica
                and replica.retry_at <= monotonic()
                and any(map(ledger.can_take, ledger.allocs(replica)))
            ):
                scaler.runs.append(Run(replica, pod))
                runtime.carry_out(scheduler.found([replica], monotonic()))
                return True
        return False

    def _trim(self, pod: Pod, scaler: Scaler) -> None:
        assert scaler.state is not None
        subject, generation = scaler.state.declared.subject, scaler.state.generation
        why = "it has as many copies as its max_copies, or is unloaded"
        if scaler.is_lost(pod):
            why = f"its node {pod.node} is lost"
        elif pod.at_fault or pod.unschedulable:
            why = pod.at_fault.fault if pod.at_fault else pod.unschedulable
        if self._trimmed.get(subject) != generation:
            self._trimmed[subject] = generation
            message = f"it is scaled to {scaler.needed} until requests need more: {why}"
            self._events.warn(subject, "ScaledBack", message)
        scaler.trim()

    def _end_rollout(self, new: Pod, scaler: Scaler, pool: Host) -> str:
        """If only room is lacking, the old pods drain and go. Returns what the owner is told."""
        if not new.lacks_only(self._resource):
            why = new.at_fault.fault if new.at_fault else new.unschedulable
            return (
                f"its rolling update cannot end, and the old pod serves until it is evicted: {why}"
            )
        for run in list(scaler.runs):
            pool.recall(run.replica, Cause.ROLLOUT)
        return f"its rolling update has no room to end, so it is stopped first; {_ROLLOUT_ADVICE}"


def _is_still(scaler: Scaler, unclaimed: list[Pod], service: Service) -> bool:
    """Whether Kubernetes has had its say on each pod, and no room is about to come free."""
    is_decided = all(pod.node or pod.unschedulable for pod in unclaimed)
    is_ending = any(each.is_terminating and not scaler.is_lost(each) for each in scaler.pods)
    is_stopping = any(each.phase is STOPPING for each in service.replicas)
    return is_decided and scaler.is_current and not (is_ending or is_stopping)


def _place_for(pod: Pod, scaler: Scaler, scheduler: Scheduler, name: str) -> Replica | None:
    """A stopped replica that may have the pod."""
    service, now = scheduler.by_name[name], monotonic()
    staying = sum(run.is_staying for run in scaler.runs)
    if scaler.state is None or staying >= scaler.state.replicas or not scaler.is_current:
        return None
    if pod.at_fault or now < service.barred_until or (staying and scaler.rivalry.is_truce(now)):
        return None
    taken = {run.replica for run in scaler.runs}
    free = (each for each in service.replicas if each.phase is STOPPED and each not in taken)
    return next((each for each in free if each.retry_at < math.inf and not each.spec.retired), None)
