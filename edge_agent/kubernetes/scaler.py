"""One workload: which of its pods each run has, and the `replicas` that goes with that.

Kubernetes takes a number, and chooses the pods itself. So a start raises the number and claims a
pod that no run has. A stop sees to it that its own pod is the one to go, and lowers the number.
Every write names the version that it was decided on, so none can undo a change that was not seen.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from time import monotonic
from typing import Protocol

from edge_agent.kubernetes.api import MERGE, ApiError, path_of
from edge_agent.kubernetes.cluster import Cluster
from edge_agent.kubernetes.events import Events
from edge_agent.kubernetes.objects import WorkloadState
from edge_agent.kubernetes.pods import DELETION_COST, Pod
from edge_agent.kubernetes.rivalry import Rivalry
from edge_agent.kubernetes.room import Standing
from edge_agent.kubernetes.signal import Signal
from edge_agent.services.drivers.base import ServiceError
from slotwise.config.drivers import Workload
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.phases import RUNNING
from slotwise.scheduling.services import Replica

log = logging.getLogger(__name__)

LOOK_SECONDS = 0.5
"""How often a wait looks at the time. A change in the cluster ends it at once."""
AWAY = "the API server is away"
_POD_SECONDS = 3.0  # within which a pod that was asked for appears
_NO_POD_SECONDS = _UNREADY_SECONDS = 30.0
_REFUSAL_SECONDS = 600.0
_LEAST_COST = -(2**31) + 1
_FIGHT_ADVICE = (
    "remove its autoscaler, leave `replicas` out of its manifest, or tell Argo CD to ignore that"
)


class Host(Protocol):
    """What a scaler needs of its pool."""

    cluster: Cluster
    events: Events
    changed: Signal

    @property
    def may_start(self) -> bool: ...

    def may_stop(self, workload: Workload) -> bool: ...

    @property
    def is_closing(self) -> bool: ...

    def recall(self, replica: Replica, cause: Cause) -> None: ...

    def try_other_nodes(self, scaler: "Scaler", run: "Run") -> bool: ...

    def reconcile(self) -> None: ...


@dataclass(slots=True, eq=False)
class Run:
    replica: Replica
    pod: Pod | None = None
    """As it was last seen."""
    is_gone: bool = False
    """Its pod has ended."""
    is_released: bool = False
    """Nothing is in service, so its pod may go."""
    has_asked: bool = False
    """`replicas` was raised for it."""

    @property
    def is_staying(self) -> bool:
        return not (self.is_released or self.is_gone or (self.pod and self.pod.is_terminating))


class Scaler:
    def __init__(self, workload: Workload, host: Host) -> None:
        self.workload, self._host, self._cluster = workload, host, host.cluster
        self.state: WorkloadState | None = None
        """None once it is deleted or has lost its label. It is then never touched."""
        self.pods: list[Pod] = []
        """Those that have not ended."""
        self.runs: list[Run] = []
        self.rivalry = Rivalry()
        self._refusals: dict[str, float] = {}
        self._is_stateful = workload.kind == "StatefulSet"
        self._writing: asyncio.Task[ApiError | None] | None = None
        self._expected: tuple[int, int] | None = None
        """The `replicas` that it should have, from this generation on."""

    def update(self, state: WorkloadState | None, pods: Iterable[Pod]) -> None:
        """Takes the cluster's newest word, and gives each run that lacks one an unclaimed pod."""
        by_uid = {pod.uid: pod for pod in pods}
        if not (state and self.state and state.declared.subject == self.state.declared.subject):
            self._expected = None  # one that is made anew counts its generations from 1
        self.state, self.pods = state, [pod for pod in by_uid.values() if not pod.has_ended]
        for run in self.runs:
            if run.pod is not None:
                run.is_gone = run.pod.uid not in by_uid or by_uid[run.pod.uid].has_ended
                run.pod = by_uid.get(run.pod.uid, run.pod)
        lacking = sorted((r for r in self.runs if not r.pod), key=lambda run: run.is_released)
        for run, pod in zip(lacking, self.unclaimed if lacking else (), strict=False):
            run.pod = pod
        if state is not None and self.is_current:
            if self._expected and state.replicas != self._expected[0]:
                self._note_rescaled(state)
            self._expected = state.replicas, state.generation

    def _note_rescaled(self, state: WorkloadState) -> None:
        who = state.scaled_by or "something else"
        log.info("%s has scaled %s to %d", who, self.workload, state.replicas)
        if self.rivalry.rescaled(state.replicas, monotonic()):
            message = f"{who} keeps putting replicas back to {state.replicas}; {_FIGHT_ADVICE}"
            self._host.events.warn(state.declared.subject, "ScaledByAnother", message)

    def is_lost(self, pod: Pod) -> bool:
        return bool(self._cluster.loss_of(pod))

    @property
    def is_current(self) -> bool:
        """Whether its state shows all that the agent has written."""
        if self.state is None or self._writing is not None:
            return False
        return self._expected is None or self.state.generation >= self._expected[1]

    @property
    def strays(self) -> list[Pod]:
        """The live pods that no run has. The nearest to serving is first."""
        claimed = {run.pod.uid for run in self.runs if run.pod}
        found = [pod for pod in self.pods if pod.is_live and pod.uid not in claimed]
        if self._is_stateful:
            return sorted(found, key=lambda pod: pod.ordinal)
        return sorted(found, key=lambda pod: pod.progress, reverse=True)

    @property
    def unclaimed(self) -> list[Pod]:
        """Those that a run could have."""
        return [pod for pod in self.strays if not self.is_lost(pod)]

    def standing(self, now: float) -> Standing:
        if self.state is None:
            return Standing(hold_up="it is no longer in the pool")
        # To start it beside a pod that no run has would count that pod twice.
        has_stray = not self.needed and self.surplus > 0 and any(pod.node for pod in self.strays)
        refused_by = frozenset(node for node, until in self._refusals.items() if now < until)
        hold_up = "it has a pod already, which is first taken over or removed" * has_stray
        return Standing(self.state.node_selector, refused_by, hold_up)

    def note_refused(self, nodes: Iterable[str], now: float) -> None:
        self._refusals |= dict.fromkeys(nodes, now + _REFUSAL_SECONDS)

    @property
    def needed(self) -> int:
        """The least `replicas` that keeps the pods of the runs that stay."""
        staying = [run for run in self.runs if run.is_staying]
        if not self._is_stateful or self.state is None:
            return len(staying)
        first = self.state.first_ordinal
        return max([len(staying), *(run.pod.ordinal - first + 1 for run in staying if run.pod)])

    @property
    def surplus(self) -> int:
        return self.state.replicas - self.needed if self.state else 0

    async def acquire(self, run: Run, say: Callable[[str], None]) -> None:
        """Waits until the run has a pod, and tells `say` why it has none. Raises ServiceError."""
        due_at = monotonic() + _NO_POD_SECONDS
        async for _ in self._host.changed.turns(LOOK_SECONDS):
            if run.pod is not None:
                return
            if self.state is None:
                raise ServiceError(f"{self.workload} is no longer in the pool")
            if self.is_current and self.surplus >= 0 and self.state.refusal:
                raise ServiceError(f"its pod cannot be made: {self.state.refusal}")
            is_due = self._is_stateful and self.state.is_observed and self._host.may_start
            if self.pods or not is_due:
                due_at = monotonic() + _NO_POD_SECONDS
            elif monotonic() > due_at:  # a StatefulSet tells of a refusal only in its Events
                raise ServiceError(f"{self.workload} makes no pod; `kubectl describe` says why")
            self._check_for_stuck_pods()
            say(f"{self.workload} has made no pod yet" if self._host.may_start else AWAY)
            if self._host.may_start and self.is_current and self.surplus < 0:
                run.has_asked = True
                if (error := await self._scale()) and not error.may_pass:
                    raise ServiceError(f"it cannot be scaled: {error}")

    def _check_for_stuck_pods(self) -> None:
        for pod in self.pods if self._is_stateful else ():
            if self.is_lost(pod):
                ways = "Kubernetes makes no other until that node is back, or is deleted"
                raise ServiceError(f"its pod {pod.name} is on the lost node {pod.node}; {ways}")

    async def release(self, run: Run) -> None:
        """Returns when the run's pod has ended, or is left as the cluster's own affair."""
        try:
            await self._await_asked_pod(run)
            await self._end_pod(run)
        finally:
            self.runs.remove(run)
            self._host.reconcile()  # before its room is freed, in case its pod is still there

    async def _end_pod(self, run: Run) -> None:
        if run.pod is not None and run.pod.has_failed:  # its successor would fail as it did
            run.pod, run.is_gone = None, False
        is_ours_to_end, run.is_released = run.is_staying, True
        began, complaint = monotonic(), ""
        async for _ in self._host.changed.turns(LOOK_SECONDS):
            if self.state is None or self._host.is_closing or self._has_ended(run, is_ours_to_end):
                return
            if is_ours_to_end and (run.pod is None or run.pod.is_live):
                if self._cannot_end(run):
                    return
                error = await self._lower(run, monotonic() - began)
                if error and not error.may_pass and str(error) != complaint:
                    message = "%s cannot be scaled down, so its slot stays taken: %s"
                    log.error(message, self.workload, complaint := str(error))

    async def _await_asked_pod(self, run: Run) -> None:
        """Of a start that is called off. It could come late, and take room that was given away."""
        give_up_at = monotonic() + _POD_SECONDS
        async for _ in self._host.changed.turns(LOOK_SECONDS):
            if run.pod or not run.has_asked or monotonic() > give_up_at:
                return
            if self.state is None or self.state.refusal or (self.is_current and self.surplus < 0):
                return

    def _has_ended(self, run: Run, is_ours_to_end: bool) -> bool:
        if (pod := run.pod) is None:
            return self.is_current and self.surplus <= 0
        if run.is_gone or (pod.is_terminating and self.is_lost(pod)):
            return True
        # A successor need not wait for it. Until it has ended, it counts as another's pod.
        return not is_ours_to_end and any(each.node for each in self.unclaimed)

    def _cannot_end(self, run: Run) -> bool:
        """An eviction that cannot be carried out is called off, so that the pod serves on."""
        if self.rivalry.holds(monotonic()):
            return True
        is_optional = run.replica.stop_reason is None and not run.replica.failures
        return is_optional and run.pod is not None and not self._host.may_stop(self.workload)

    async def _lower(self, run: Run, waited: float) -> ApiError | None:
        for other in self._removed_before(run):
            is_unready = other.replica.phase is RUNNING and waited > _UNREADY_SECONDS
            if self._is_stateful or is_unready:
                self._host.recall(other.replica, Cause.REMOVED_FIRST)
        if not (self._host.may_stop(self.workload) and self.is_current and self.surplus > 0):
            return None
        # One write removes the pods of all the runs that are released, so each must be free to go.
        if any(
            self._removed_before(each)
            for each in self.runs
            if each.is_released and not each.is_gone
        ):
            return None
        return await self._shed()

    def _shed(self) -> Awaitable[ApiError | None]:
        """Lowers `replicas`. If some of a Deployment's pods stay, it first marks each of the rest.

        A ReplicaSet removes the pods of least cost, and hears of a mark when we do.
        """
        if self._is_stateful or not self.needed:
            return self._scale()
        staying = [run.pod.deletion_cost for run in self.runs if run.pod and run.is_staying]
        released = [run.pod for run in self.runs if run.pod and run.pod.is_live and run.is_released]
        cost = max(min([0, *staying]) - 1, _LEAST_COST)
        if unmarked := [pod for pod in (*released, *self.strays) if pod.deletion_cost > cost]:
            return self._begin(self._mark(unmarked[0], cost))
        return self._scale()

    async def _mark(self, pod: Pod, cost: int) -> None:
        patch = {"metadata": {"annotations": {DELETION_COST: str(cost)}}}
        await self._cluster.api.call("PATCH", path_of("Pod", pod.namespace, pod.name), patch, MERGE)

    def _removed_before(self, run: Run) -> list[Run]:
        """The runs that stay, and whose pods Kubernetes would remove in place of this one's."""
        if (own := run.pod) is None:
            return []
        staying = (each for each in self.runs if each.is_staying)
        if self._is_stateful:
            return [each for each in staying if not each.pod or each.pod.ordinal > own.ordinal]
        return [each for each in staying if not each.pod or each.pod.progress < own.progress]

    def trim(self) -> None:
        """Takes the next step in removing the pods that no run has."""
        if self.is_current and self.surplus > 0:
            self._shed()

    def _scale(self) -> Awaitable[ApiError | None]:
        """To what is `needed`."""
        assert self.state is not None
        return self._begin(self._set_replicas(self.state, self.needed))

    async def _set_replicas(self, state: WorkloadState, replicas: int) -> None:
        workload = self.workload
        path = path_of(workload.kind, workload.namespace, workload.name, "scale")
        patch = {"metadata": {"resourceVersion": state.version}, "spec": {"replicas": replicas}}
        await self._cluster.api.call("PATCH", path, patch, MERGE)
        self._expected = replicas, state.generation + 1
        self.rivalry.scaled(state.replicas, replicas, monotonic())

    def _begin(self, write: Awaitable[None]) -> Awaitable[ApiError | None]:
        """One write at a time. It goes on if its caller is cancelled."""

        async def attempt() -> ApiError | None:
            try:
                await write
            except ApiError as error:
                return error
            finally:
                self._writing = None
            return None

        self._writing = asyncio.create_task(attempt())
        return asyncio.shield(self._writing)
