"""The pool's room as the scheduler takes it: each node a device, less what others' pods take."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from edge_agent.kubernetes.cluster import Cluster
from edge_agent.kubernetes.objects import Node
from slotwise.allocations import possible_allocs
from slotwise.model import Allocation, EdgeSpec, ServiceSpec, Shortage


class Survey(NamedTuple):
    """All that the spec depends on, beside the edge file."""

    pool: tuple[Node, ...]
    devices: Allocation
    """A node that takes no new pods of ours has just the room that ours take there."""
    open_nodes: frozenset[str]
    selectors: Mapping[str, Mapping[str, str]]
    """Of the services that have a nodeSelector."""
    arriving: frozenset[str]
    """The services that have a pod on a node, which no run has yet."""


def survey(
    cluster: Cluster,
    claimed: Collection[str],
    selectors: Mapping[str, Mapping[str, str]],
    arriving: frozenset[str],
) -> Survey:
    """`claimed` has the uids of the pods that runs have."""
    ours, others = Counter[str](), Counter[str]()
    for pod in cluster.pods:
        if pod.node and not pod.has_ended:
            (ours if pod.uid in claimed else others)[pod.node] += pod.amount
    pool = [n for n in cluster.nodes.values() if n.amount and n.has(cluster.settings.nodes)]
    pool.sort(key=lambda node: node.name)
    left = {n.name: n.amount - others[n.name] for n in pool if not (n.is_cordoned or n.loss)}
    devices = tuple(sorted((Counter(left) | ours).items()))
    return Survey(tuple(pool), devices, frozenset(left), selectors, arriving)


class Room(NamedTuple):
    edge: EdgeSpec
    shortages: Mapping[str, str]
    """Why each of these services has no room at all."""
    unpinned: list[str]
    """The pinned services that would leave another no room, and so are placed like any other."""


def room_of(edge: EdgeSpec, found: Survey, resource: str) -> Room:
    """`edge` is as the file and the annotations give it."""
    shortages, specs = dict[str, str](), []
    roomy = [(name, amount) for name, amount in found.devices if name in found.open_nodes]
    for spec in edge.services:
        if not spec.always_there:
            selector = found.selectors.get(spec.name, {})
            able = {n.name for n in found.pool if n.amount >= spec.size and n.has(selector)}
            allocs = tuple(
                ((n, spec.size),) for n, most in roomy if n in able and spec.size <= most
            )
            shortage, why = _shortage(spec, found, bool(able), bool(allocs), resource)
            spec = replace(spec, allocs=allocs, shortage=shortage)
            shortages |= {spec.name: why} if shortage else {}
        specs.append(spec)
    capacity = max(sum(amount for _, amount in found.devices), 1)
    edge = replace(
        edge, capacity=capacity, devices=found.devices, in_megabytes=resource == "memory"
    )
    edge, unpinned = _with_pins_that_fit(replace(edge, services=tuple(specs)))
    return Room(edge, shortages, unpinned)


def _shortage(
    spec: ServiceSpec, found: Survey, could_fit: bool, fits: bool, resource: str
) -> tuple[Shortage, str]:
    need = f"{spec.size} of {resource}"
    if spec.name in found.arriving:
        return Shortage.FOR_NOW, "it has a pod already, which is first taken over or removed"
    if not found.pool:  # as while a device plugin restarts
        return Shortage.FOR_NOW, f"no node of the pool has any {resource}"
    if not could_fit:
        matching = " that matches its nodeSelector" * (spec.name in found.selectors)
        return Shortage.FOR_GOOD, f"no node of the pool{matching} has {need}"
    if not fits:
        return Shortage.FOR_NOW, f"each node with {need} is cordoned, lost or taken by other pods"
    return Shortage.NONE, ""


def _with_pins_that_fit(edge: EdgeSpec) -> tuple[EdgeSpec, list[str]]:
    """The newest workloads give way first."""
    specs, unpinned = list(edge.services), []
    pins = [at for at, spec in enumerate(specs) if spec.pinned and not spec.always_there]
    while pins:
        pairs = zip(specs, possible_allocs(edge), strict=True)
        if all(allocs or spec.shortage for spec, allocs in pairs):
            break
        at = pins.pop()
        specs[at] = replace(specs[at], pinned=False)
        unpinned.append(specs[at].name)
        edge = replace(edge, services=tuple(specs))
    return edge, unpinned
