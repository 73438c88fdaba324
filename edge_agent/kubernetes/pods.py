"""What the agent keeps of a pod."""

import re
from dataclasses import dataclass
from typing import Final, NamedTuple

from edge_agent.kubernetes.amounts import requested
from edge_agent.kubernetes.api import Json
from slotwise.config.drivers import Workload

AGENT_LABEL: Final = "slotwise/agent"
"""On an agent's own pod, with the name of its edge."""
ACTIVE_LABEL: Final = "slotwise/active"
FINISHING: Final = "slotwise/finishing"
"""An annotation on a draining agent's pod, with the workloads where it still has requests."""
DELETION_COST: Final = "controller.kubernetes.io/pod-deletion-cost"

_USUAL_WAITS = ("ContainerCreating", "PodInitializing")
_PROVISIONING = "unbound immediate PersistentVolumeClaims"


class Probe(NamedTuple):
    """A startup or readiness probe. With no `kind`, only the kubelet can run it."""

    kind: str = ""
    port: int = 0
    target: str = ""
    """The path for `httpGet`, or the service for `grpc`."""
    headers: tuple[tuple[str, str], ...] = ()


class Container(NamedTuple):
    name: str
    ports: tuple[int, ...]
    has_run: bool
    restarts: int
    fault: str
    """In Kubernetes' words, why it is not running, if that will not mend itself."""
    last_exit: str


@dataclass(frozen=True, slots=True)
class Pod:
    uid: str
    namespace: str
    name: str
    owner: Workload | None
    revision: str
    amount: int
    node: str
    ip: str
    is_running: bool
    is_ready: bool
    is_terminating: bool
    has_ended: bool
    """Its containers are gone for good, and so it takes no room."""
    fault: str
    """Why the kubelet refused or evicted it."""
    unschedulable: str
    containers: tuple[Container, ...]
    probes: tuple[Probe, ...]
    deletion_cost: int
    agent_of: str
    is_active: bool
    finishing: frozenset[str] | None
    """Of an agent, None until it takes no more requests."""

    @property
    def is_live(self) -> bool:
        return not (self.is_terminating or self.has_ended)

    @property
    def has_failed(self) -> bool:
        """Whether it has ended though nobody deleted it."""
        return self.has_ended and not self.is_terminating

    @property
    def ordinal(self) -> int:
        """Of a StatefulSet's pod."""
        return int(self.name.rpartition("-")[2])

    @property
    def progress(self) -> tuple[bool, bool, bool]:
        """A ReplicaSet removes the pod with least, whatever the deletion costs."""
        return bool(self.node), self.is_running, self.is_ready

    @property
    def at_fault(self) -> Container | None:
        return next((each for each in self.containers if each.fault), None)

    def lacks_only(self, resource: str) -> bool:
        """Whether some node is too full for it, and of nothing but this resource."""
        return set(re.findall(r"Insufficient ([\w./-]*\w)", self.unschedulable)) == {resource}

    def server(self, port: int | None) -> Container:
        """The container that lists this port, or else the first that lists any."""
        return min(self.containers, key=lambda each: (port not in each.ports, not each.ports))


def read_pod(found: Json, resource: str) -> Pod | None:
    """None for one that neither takes the resource nor is an agent."""
    meta, spec, status = found["metadata"], found["spec"], found.get("status", {})
    labels, amount = meta.get("labels", {}), requested(spec, resource)
    if not (amount or AGENT_LABEL in labels):
        return None
    conditions = {each["type"]: each for each in status.get("conditions", ())}
    scheduled, phase = conditions.get("PodScheduled", {}), status.get("phase")
    is_unschedulable = scheduled.get("reason") == "Unschedulable" and not spec.get("nodeName")
    # The later sentences are about preemption.
    why = scheduled.get("message", "").partition(". ")[0] if is_unschedulable else ""
    statuses = (*status.get("containerStatuses", ()), *status.get("initContainerStatuses", ()))
    states = {each["name"]: each for each in statuses}
    containers = (*spec["containers"], *spec.get("initContainers", ()))
    probes = [probe for each in containers for probe in _probes(each)]
    annotations = meta.get("annotations", {})
    return Pod(
        uid=meta["uid"],
        namespace=meta["namespace"],
        name=meta["name"],
        owner=_owner(meta),
        revision=labels.get("pod-template-hash", ""),
        amount=amount,
        node=spec.get("nodeName", ""),
        ip=status.get("podIP", ""),
        is_running=phase == "Running",
        is_ready=conditions.get("Ready", {}).get("status") == "True",
        is_terminating="deletionTimestamp" in meta,
        has_ended=phase in ("Succeeded", "Failed"),
        fault=_words(status) if phase == "Failed" else "",
        unschedulable="" if _PROVISIONING in why else why,
        containers=tuple(_container(each, states.get(each["name"], {})) for each in containers),
        probes=(*probes, *(Probe() for _ in spec.get("readinessGates", ()))),
        deletion_cost=int(annotations.get(DELETION_COST, 0)),
        agent_of=labels.get(AGENT_LABEL, ""),
        is_active=ACTIVE_LABEL in labels,
        finishing=frozenset(annotations[FINISHING].split()) if FINISHING in annotations else None,
    )


def ports_of(container: Json) -> list[tuple[str, int]]:
    """Those for TCP, each with its name."""
    ports = (each for each in container.get("ports", ()) if each.get("protocol", "TCP") == "TCP")
    return [(each.get("name", ""), each["containerPort"]) for each in ports]


def _owner(meta: Json) -> Workload | None:
    """A Deployment names each of its ReplicaSets after itself and the template's hash."""
    revision = meta.get("labels", {}).get("pod-template-hash")
    has_ordinal = meta["name"].rpartition("-")[2].isdigit()
    for owner in meta.get("ownerReferences", ()):
        if not (owner.get("controller") and owner["apiVersion"].startswith("apps/")):
            continue
        if owner["kind"] == "StatefulSet" and has_ordinal:
            return Workload("StatefulSet", meta["namespace"], owner["name"])
        if owner["kind"] == "ReplicaSet" and owner["name"].endswith(f"-{revision}"):
            return Workload("Deployment", meta["namespace"], owner["name"].rpartition("-")[0])
    return None


def _container(spec: Json, status: Json) -> Container:
    name, state = spec["name"], status.get("state", {})
    waiting, ended = state.get("waiting", {}), state.get("terminated")
    last = ended or status.get("lastState", {}).get("terminated")
    last_exit = last and f"its container {name} exited with code {last['exitCode']}: {_words(last)}"
    fault = ""
    if waiting.get("reason") and waiting["reason"] not in _USUAL_WAITS:
        fault = f"{last_exit}; {waiting['reason']}" if last else f"{name}: {_words(waiting)}"
    elif ended and ended["exitCode"]:
        fault = last_exit
    has_run, restarts = bool(last or "running" in state), status.get("restartCount", 0)
    ports = tuple(number for _, number in ports_of(spec))
    return Container(name, ports, has_run, restarts, fault, last_exit or "")


def _words(state: Json) -> str:
    """An exit's message is the container's own output, which clients are not shown."""
    is_own = "exitCode" in state and state.get("reason") != "StartError"
    return ": ".join(filter(None, (state.get("reason"), "" if is_own else state.get("message"))))


def _probes(container: Json) -> list[Probe]:
    probes = filter(None, map(container.get, ("startupProbe", "readinessProbe")))
    return [_probe(each, dict(ports_of(container))) for each in probes]


def _probe(probe: Json, named_ports: dict[str, int]) -> Probe:
    kind = next(filter(probe.__contains__, ("httpGet", "tcpSocket", "grpc")), "")
    given = probe.get(kind, {})
    # A port may open long before its server is ready, which such a delay is there to cover.
    is_a_timer = kind == "tcpSocket" and probe.get("initialDelaySeconds")
    if not kind or is_a_timer or given.get("host") or given.get("scheme") == "HTTPS":
        return Probe()
    target = given.get("service") or "" if kind == "grpc" else given.get("path", "/")
    headers = tuple((each["name"], each["value"]) for each in given.get("httpHeaders", ()))
    return Probe(kind, named_ports.get(given["port"], given["port"]), target, headers)
