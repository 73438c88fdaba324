"""Keeps the scheduler true to the cluster: what room there is, and what runs where.

A pod that a run has claimed is placed. Any other is another's, and its request is taken off its
node's room. So each pod counts exactly once, whoever made it and however it ends.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from time import monotonic

from edge_agent.kubernetes.cluster import Cluster
from edge_agent.kubernetes.driver import PodDriver
from edge_agent.kubernetes.events import Events
from edge_agent.kubernetes.pods import Pod
from edge_agent.kubernetes.room import Room, Survey, room_of, survey
from edge_agent.kubernetes.scaler import Run, Scaler
from edge_agent.kubernetes.signal import Signal
from edge_agent.kubernetes.strays import Strays
from edge_agent.runtime.runtime import Runtime
from edge_agent.services.drivers.base import Driver, RunContext
from edge_agent.services.hooks import Hook
from slotwise.config.drivers import Workload
from slotwise.config.edge import EdgeConfig
from slotwise.model import Allocation, EdgeSpec, Shortage
from slotwise.scheduling.actions import Action
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.services import Replica

_LOOK_SECONDS = 1.0


class Pool(Hook):
    def __init__(self, cluster: Cluster, events: Events, is_certain: Callable[[], bool]) -> None:
        """`is_certain` says whether this agent is the active one, and may write."""
        self.cluster, self.events, self._is_certain = cluster, events, is_certain
        self.changed = Signal()
        """It fires once the scheduler and the scalers have taken in a change."""
        self._runtime: Runtime | None = None
        self._scalers: dict[Workload, Scaler] = {}
        self._services: dict[str, Scaler] = {}
        self._strays = Strays(events, cluster.settings.resource)
        self._written = EdgeSpec(1, ())
        self._survey: Survey | None = None
        self._room = Room(self._written, {}, [])
        self._seen: dict[Replica, Allocation] = {}
        self._timer: asyncio.Handle | None = None
        cluster.subscribe(self.reconcile)

    def attach(self, runtime: Runtime) -> None:
        """Takes over the pods that are running."""
        self._runtime = runtime
        runtime.supervisor.add_hook(self)
        self.reconcile()

    def close(self) -> None:
        self._runtime = None

    # For the agent.

    def fill_in(self, edge: EdgeSpec, config: EdgeConfig) -> EdgeSpec:
        named = {name: each.workload for name, each in config.services.items() if each.workload}
        self._services = {n: self._scalers.get(w) or Scaler(w, self) for n, w in named.items()}
        self._scalers = {w: each for w, each in self._scalers.items() if each.runs}
        self._scalers |= {each.workload: each for each in self._services.values()}
        self._written, self._survey = edge, None
        self._update_scalers()
        self._revise_room()
        self._look_again(0.0)
        return self._room.edge

    def shortage(self, service: str) -> str:
        return self._room.shortages.get(service, "")

    @property
    def finishing(self) -> frozenset[str] | None:
        """The workloads that it has yet to let go of, or None while it takes requests."""
        if not self.is_closing:
            return None
        return frozenset(workload.name for workload, each in self._scalers.items() if each.runs)

    def make(self, context: RunContext, workload: Workload) -> Driver:
        assert context.replica is not None
        scaler = self._scalers[workload]
        run = next((each for each in scaler.runs if each.replica is context.replica), None)
        if run is None:  # or else it is being taken over, and has its pod
            scaler.runs.append(run := Run(context.replica, next(iter(scaler.unclaimed), None)))
            self._look_again(0.0)
        return PodDriver(context, scaler, run, self)

    def on_stopped(self, action: Action) -> None:
        self.reconcile()

    # For the scalers and the drivers.

    @property
    def may_start(self) -> bool:
        return self._is_certain()

    def may_stop(self, workload: Workload) -> bool:
        """Not while an earlier agent may have requests there."""
        return self._is_certain() and not any(
            each.finishing is None or workload.name in each.finishing
            for each in self.cluster.agents
            if each.is_terminating and each.name != self.cluster.api.pod
        )

    @property
    def is_closing(self) -> bool:
        return self._runtime is None or self._runtime.scheduler.closing

    def recall(self, replica: Replica, cause: Cause) -> None:
        """Drains and stops a replica. Its queue waits for the next run."""
        if self._runtime is not None and replica.stop_reason is None:
            replica.stop_for(cause)
            self._runtime.carry_out(self._runtime.scheduler.reconsider([replica], monotonic()))

    def try_other_nodes(self, scaler: Scaler, run: Run) -> bool:
        """For a pod that no node with room will take, as for a taint or a volume that is elsewhere.

        Returns whether it starts again, with room made on a node that was only too full for it.
        """
        if self._runtime is None or run.pod is None:
            return False
        replica, ledger = run.replica, self._runtime.scheduler.ledger
        allocs = ledger.allowed(replica)
        roomy = [each for each in allocs if each == replica.alloc or ledger.can_take(each)]
        if len(roomy) == len(allocs) or not run.pod.lacks_only(self.cluster.settings.resource):
            return False
        scaler.note_refused((node for ((node, _),) in roomy), monotonic())
        self.recall(replica, Cause.NODE_REFUSED)
        return True

    def reconcile(self) -> None:
        """Call it after any change, but never from within an event of the scheduler."""
        self._update_scalers()
        if (runtime := self._runtime) is not None and not self.is_closing:
            self._recall_deleted()
            arriving = self._strays.claim_placed(self._services, runtime.scheduler)
            self._tell(runtime, bool(arriving))
            if self._strays.settle(self._services, runtime, self):
                self._look_again(_LOOK_SECONDS)
        self.changed.fire()

    def _look_again(self, seconds: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(seconds, self.reconcile)

    def _update_scalers(self) -> None:
        pods = defaultdict[Workload | None, list[Pod]](list)
        for pod in self.cluster.pods:
            pods[pod.owner].append(pod)
        for workload, scaler in self._scalers.items():
            scaler.update(self.cluster.workloads.get(workload), pods.get(workload, ()))

    def _runs(self) -> list[Run]:
        return [run for scaler in self._scalers.values() for run in scaler.runs]

    def _recall_deleted(self) -> None:
        for run in self._runs():
            if run.pod and not (run.is_staying or run.is_released or run.pod.has_failed):
                self.recall(run.replica, Cause.POD_DELETED)

    def _tell(self, runtime: Runtime, has_new_runs: bool) -> None:
        """Gives the scheduler the room and the pods' nodes, if any of that has changed."""
        scheduler, now = runtime.scheduler, monotonic()
        seen: dict[Replica, Allocation] = {
            run.replica: ((run.pod.node, run.pod.amount),)
            for run in self._runs()
            if run.pod and run.pod.node and not run.is_gone
        }
        held = {
            run.replica
            for workload, scaler in self._scalers.items()
            for run in scaler.runs
            if scaler.rivalry.holds(now) or not self.may_stop(workload)
        }
        before = self._room.edge.services
        if (
            self._revise_room()
            or has_new_runs
            or (seen, held) != (self._seen, scheduler.overrides.held)
        ):
            edge, self._seen, scheduler.overrides.held = self._room.edge, seen, held
            changed = (
                new for old, new in zip(before, edge.services, strict=True) if new is not old
            )
            runtime.journal.placement_changed = True
            runtime.carry_out(scheduler.observe(replace(edge, services=tuple(changed)), seen, now))

    def _revise_room(self) -> bool:
        """Whether it has changed. A service's spec that has not stays the same object."""
        claimed, now = {run.pod.uid for run in self._runs() if run.pod}, monotonic()
        found = survey(
            self.cluster, claimed, {n: s.standing(now) for n, s in self._services.items()}
        )
        if found == self._survey:
            return False
        room = room_of(self._written, found, self.cluster.settings.resource)
        edge = room.edge.reusing(self._room.edge)
        self._survey, self._room = found, room._replace(edge=edge)
        too_large = (each.name for each in edge.services if each.shortage is Shortage.FOR_GOOD)
        self._keep_warning("NeverFits", {name: room.shortages[name] for name in too_large})
        why = "it is not kept pinned, since another workload would then have no room at all"
        self._keep_warning("NotPinned", dict.fromkeys(room.unpinned, why))
        return True

    def _keep_warning(self, reason: str, messages: dict[str, str]) -> None:
        states = ((self._services[name].state, message) for name, message in messages.items())
        self.events.keep_warning(reason, {s.declared.subject: text for s, text in states if s})
