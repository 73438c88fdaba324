"""The pool's room as the scheduler takes it: each node a device, less what others' pods take."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from edge_agent.kubernetes.cluster import Cluster
from edge_agent.kubernetes.objects import Node
from slotwise.allocations import possible_allocs
from slotwise.config.values import in_units
from slotwise.model import Allocation, EdgeSpec, ServiceSpec, Shortage


class Standing(NamedTuple):
    """What bears on one service's room, beside its size."""

    selector: Mapping[str, str] = {}
    refused_by: frozenset[str] = frozenset()
    """The nodes that had room for its pod, and did not take it."""
    hold_up: str = ""
    """Why it is not to be started now, whatever room there is."""


class Survey(NamedTuple):
    """All that the spec depends on, beside the edge file."""

    pool: tuple[Node, ...]
    devices: Allocation
    """A node that takes no new pods of ours has just the room that ours take there."""
    open_nodes: frozenset[str]
    standings: Mapping[str, Standing]


def survey(cluster: Cluster, claimed: Collection[str], standings: Mapping[str, Standing]) -> Survey:
    """`claimed` has the uids of the pods that runs have."""
    ours, others = Counter[str](), Counter[str]()
    for pod in cluster.pods:
        if pod.node and not pod.has_ended:
            (ours if pod.uid in claimed else others)[pod.node] += pod.amount
    pool = [n for n in cluster.nodes.values() if n.amount and n.has(cluster.settings.nodes)]
    pool.sort(key=lambda node: node.name)
    left = {n.name: n.amount - others[n.name] for n in pool if not (n.is_cordoned or n.loss)}
    devices = tuple(sorted((Counter(left) | ours).items()))
    return Survey(tuple(pool), devices, frozenset(left), standings)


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
            own = found.standings[spec.name]
            able = {n.name for n in found.pool if n.amount >= spec.size and n.has(own.selector)}
            nodes = [name for name, most in roomy if name in able and spec.size <= most]
            nodes = [name for name in nodes if name not in own.refused_by] or nodes
            allocs = tuple(((name, spec.size),) for name in nodes)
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
    amount = {"memory": in_units(spec.size), "cpu": f"{spec.size}m"}.get(resource, spec.size)
    need, own = f"{amount} of {resource}", found.standings[spec.name]
    if own.hold_up:
        return Shortage.FOR_NOW, own.hold_up
    if not found.pool:  # as while a device plugin restarts
        return Shortage.FOR_NOW, f"no node of the pool has any {resource}"
    if not could_fit:
        matching = " that matches its nodeSelector" * bool(own.selector)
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
