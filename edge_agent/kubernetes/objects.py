"""What the agent keeps of nodes, workloads and Services."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Final, NamedTuple

from edge_agent.kubernetes.amounts import allocatable, requested
from edge_agent.kubernetes.api import MANAGER, Json
from edge_agent.kubernetes.pods import ports_of
from slotwise.config.drivers import Workload
from slotwise.config.kubernetes import SERVICE_ANNOTATION

WORKLOAD_ANNOTATION: Final = "slotwise/workload"
MANAGED_BY: Final = "endpointslice.kubernetes.io/managed-by"
_REVISION = "deployment.kubernetes.io/revision"  # a Deployment has it once it has a ReplicaSet


class Subject(NamedTuple):
    """An object, as an Event or an owner's reference names it."""

    kind: str
    namespace: str
    name: str
    uid: str

    def __str__(self) -> str:
        return f"{self.kind} {self.namespace}/{self.name}"


def _subject(kind: str, meta: Json) -> Subject:
    return Subject(kind, meta["namespace"], meta["name"], meta["uid"])


@dataclass(frozen=True, slots=True)
class Node:
    name: str
    labels: Mapping[str, str]
    amount: int
    is_cordoned: bool
    loss: str
    """Why it is not Ready, if it is not."""

    def has(self, labels: Mapping[str, str]) -> bool:
        return labels.items() <= self.labels.items()


def read_node(found: Json, resource: str) -> Node:
    meta, conditions = found["metadata"], found.get("status", {}).get("conditions", ())
    ready: Json = next((each for each in conditions if each["type"] == "Ready"), {})
    loss = "" if ready.get("status") == "True" else ready.get("message", "it is not Ready")
    is_cordoned = found.get("spec", {}).get("unschedulable", False)
    amount = allocatable(found, resource)
    return Node(meta["name"], meta.get("labels", {}), amount, is_cordoned, loss)


class Declared(NamedTuple):
    """The parts of a workload that make it a service."""

    subject: Subject
    created: str
    annotation: str
    amount: int
    ports: tuple[tuple[str, int], ...]
    """Its containers', each with its name."""

    @property
    def workload(self) -> Workload:
        return Workload(*self.subject[:3])


@dataclass(frozen=True, slots=True)
class WorkloadState:
    declared: Declared
    version: str
    generation: int
    is_observed: bool
    """Its controller has come to this generation, which in a busy cluster takes a while."""
    replicas: int
    scaled_by: str
    """Who else has written `replicas`, as Kubernetes records it."""
    node_selector: Mapping[str, str]
    first_ordinal: int
    refusal: str
    """Why its pods cannot be made, as under a quota."""


def read_workload(found: Json, kind: str, resource: str) -> WorkloadState | None:
    meta, spec = found["metadata"], found["spec"]
    if "deletionTimestamp" in meta:
        return None
    template, conditions = spec["template"]["spec"], found.get("status", {}).get("conditions", ())
    declared = Declared(
        _subject(kind, meta),
        meta["creationTimestamp"],
        meta.get("annotations", {}).get(SERVICE_ANNOTATION, ""),
        requested(template, resource),
        tuple(port for each in template["containers"] for port in ports_of(each)),
    )
    writers = {
        each["manager"]
        for each in meta.get("managedFields", ())
        if "f:replicas" in each.get("fieldsV1", {}).get("f:spec", ())
    }
    refusals = [c["message"] for c in conditions if c["type"] == "ReplicaFailure"]
    if spec.get("paused") and _REVISION not in meta.get("annotations", {}):
        refusals.append("the Deployment has been paused since before its first rollout")
    return WorkloadState(
        declared,
        meta["resourceVersion"],
        meta["generation"],
        found.get("status", {}).get("observedGeneration") == meta["generation"],
        spec["replicas"],
        ", ".join(sorted(writers - {MANAGER})),
        template.get("nodeSelector", {}),
        spec.get("ordinals", {}).get("start", 0),
        next(iter(refusals), ""),
    )


class AppService(NamedTuple):
    """An app's own Service, which is to lead to the agent."""

    subject: Subject
    workload: str
    ports: tuple[tuple[str, str | int], ...]
    """Each one's name, and the name or the number of the pod's port that it targets."""
    has_selector: bool
    is_headless: bool


def read_service(found: Json) -> AppService:
    meta, spec = found["metadata"], found["spec"]
    workload = meta.get("annotations", {}).get(WORKLOAD_ANNOTATION, meta["name"])
    ports = ((p.get("name", ""), p.get("targetPort", p["port"])) for p in spec.get("ports", ()))
    has_selector, is_headless = bool(spec.get("selector")), spec.get("clusterIP") == "None"
    return AppService(_subject("Service", meta), workload, tuple(ports), has_selector, is_headless)


class Slice(NamedTuple):
    """An EndpointSlice that an agent has written."""

    namespace: str
    service: str
    ip: str
    port: int
    port_name: str


def read_slice(found: Json) -> Slice | None:
    """None for one of Kubernetes' own, which has the labels of its Service."""
    meta = found["metadata"]
    if meta["labels"].get(MANAGED_BY) != MANAGER:
        return None
    ips = [ip for each in found.get("endpoints") or () for ip in each["addresses"]]
    port = (found.get("ports") or [{}])[0]
    where = next(iter(ips), ""), port.get("port", 0), port.get("name", "")
    return Slice(meta["namespace"], meta["name"].removesuffix(f"-{MANAGER}"), *where)
