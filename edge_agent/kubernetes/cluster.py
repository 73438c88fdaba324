"""The cluster as it was last heard of: its nodes, its pods, and what is labelled for this pool."""

import asyncio
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

from edge_agent.kubernetes.api import Api, Json, path_of
from edge_agent.kubernetes.informer import Informer
from edge_agent.kubernetes.objects import (
    AppService,
    Node,
    Slice,
    WorkloadState,
    read_node,
    read_service,
    read_slice,
    read_workload,
)
from edge_agent.kubernetes.pods import Pod, read_pod
from slotwise.config.drivers import Workload
from slotwise.config.kubernetes import POOL_LABEL, Kubernetes

_Item = TypeVar("_Item")


class Cluster:
    def __init__(self, api: Api, edge: str, settings: Kubernetes) -> None:
        self.api, self.edge, self.settings = api, edge, settings
        self.namespaces = list(dict.fromkeys(settings.namespaces)) or [api.namespace]
        self.nodes: dict[str, Node] = {}
        self.pods: list[Pod] = []
        """In every namespace, those that take the resource, and the agents."""
        self.workloads: dict[Workload, WorkloadState] = {}
        self.services: list[AppService] = []
        self.slices: list[Slice] = []
        self._subscribers: list[Callable[[], None]] = []
        self._refreshing: asyncio.Handle | None = None
        self._informers: list[Informer[Any]] = []
        resource, spaces = settings.resource, self.namespaces
        self._nodes = self._informer("Node", partial(read_node, resource=resource))
        self._pods = self._informer("Pod", partial(read_pod, resource=resource))
        self._workloads = [
            self._informer(kind, partial(read_workload, kind=kind, resource=resource), space)
            for kind in ("Deployment", "StatefulSet")
            for space in spaces
        ]
        self._services = [self._informer("Service", read_service, space) for space in spaces]
        self._slices = [self._informer("EndpointSlice", read_slice, space) for space in spaces]

    def _informer(
        self, kind: str, read: Callable[[Json], _Item | None], namespace: str = ""
    ) -> Informer[_Item]:
        """In a namespace, it sees only what has the pool's label."""
        query = {"labelSelector": f"{POOL_LABEL}={self.edge}"} if namespace else {}
        informer = Informer(self.api, path_of(kind, namespace), query, read, self._refresh_soon)
        self._informers.append(informer)
        return informer

    async def load(self) -> None:
        """Raises ApiError."""
        for informer in self._informers:
            await informer.load()
        self._refresh()

    async def follow(self) -> None:
        await asyncio.gather(*(each.follow() for each in self._informers))

    def watch_anew(self) -> None:
        for informer in self._informers:
            informer.renew()

    def subscribe(self, on_change: Callable[[], None]) -> None:
        self._subscribers.append(on_change)

    def loss_of(self, pod: Pod) -> str:
        """Why the pod's node is lost, if it is. Nobody can then say when the pod ends."""
        if not pod.node:
            return ""
        return node.loss if (node := self.nodes.get(pod.node)) else "it has been deleted"

    @property
    def own_pod(self) -> Pod | None:
        return next((each for each in self.agents if each.name == self.api.pod), None)

    @property
    def agents(self) -> list[Pod]:
        """The pods of this edge's agents that may still be running."""
        here = (
            p for p in self.pods if p.agent_of == self.edge and p.namespace == self.api.namespace
        )
        return [pod for pod in here if not (pod.has_ended or self.loss_of(pod))]

    def _refresh_soon(self) -> None:
        self._refreshing = self._refreshing or asyncio.get_running_loop().call_soon(self._refresh)

    def _refresh(self) -> None:
        self._refreshing = None
        self.nodes = {each.name: each for each in self._nodes.items.values()}
        self.pods = list(self._pods.items.values())
        self.workloads = {each.declared.workload: each for each in _all(self._workloads)}
        self.services, self.slices = _all(self._services), _all(self._slices)
        for on_change in self._subscribers:
            on_change()


def _all(informers: Iterable[Informer[_Item]]) -> list[_Item]:
    return [item for each in informers for item in each.items.values()]
