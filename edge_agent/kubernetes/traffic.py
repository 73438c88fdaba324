"""Leads Services to the active agent.

The chart's own selects the pod that is labelled active. An app's Service cannot select a pod in
another namespace, so it has no selector, and the agent writes its EndpointSlice.
"""

import logging
from collections.abc import Callable
from ipaddress import ip_address
from typing import NamedTuple

from edge_agent.kubernetes.api import APPLY, MANAGER, MERGE, ApiError, api_version, path_of
from edge_agent.kubernetes.cluster import Cluster
from edge_agent.kubernetes.events import Events
from edge_agent.kubernetes.objects import AppService, Subject
from edge_agent.kubernetes.pods import ACTIVE_LABEL
from slotwise.config.values import Address

log = logging.getLogger(__name__)

_SERVICE_NAME, _MANAGED_BY = "kubernetes.io/service-name", "endpointslice.kubernetes.io/managed-by"

PortOf = Callable[[str, str], Address | None]
"""The agent's own port for the workload of a namespace and a name, if that is a service."""


class _Slice(NamedTuple):
    ip: str
    port: int
    port_name: str


class Traffic:
    def __init__(self, cluster: Cluster, events: Events, port_of: PortOf) -> None:
        self._cluster, self._api, self._events, self._port_of = (
            cluster,
            cluster.api,
            events,
            port_of,
        )
        self._slices: dict[Subject, _Slice] = {}

    async def lead_here(self) -> None:
        """Writes only what differs. Raises ApiError if it should be called again."""
        await self._label_agents()
        wanted, problems = {}, {}
        for service in self._cluster.services:
            if isinstance(found := self._slice_for(service), _Slice):
                wanted[service.subject] = found
                if others := ", ".join(service.port_names[1:]):
                    problems[service.subject] = (
                        f"only its first port leads anywhere, and not {others}"
                    )
            else:
                problems[service.subject] = found
        # What is gone goes first, since a Service that is made anew has a slice of the same name.
        for subject in (*(self._slices.keys() - wanted.keys()), *wanted):
            try:
                await self._bring_about(subject, wanted.get(subject))
            except ApiError as error:
                if error.may_pass:
                    raise
                problems[subject] = str(error)
        self._events.keep_warning("NotLedToAgent", problems)

    async def _label_agents(self) -> None:
        """Its own first, so that the Service is never without an agent."""
        everywhere = (p for p in self._cluster.pods if p.agent_of == self._cluster.edge)
        for pod in sorted(everywhere, key=lambda each: each is not self._cluster.own_pod):
            is_own = pod is self._cluster.own_pod
            if pod.is_active != is_own and pod.namespace == self._api.namespace and self._api.pod:
                patch = {"metadata": {"labels": {ACTIVE_LABEL: "true" if is_own else None}}}
                await self._api.call("PATCH", path_of("Pod", pod.namespace, pod.name), patch, MERGE)

    def _slice_for(self, service: AppService) -> _Slice | str:
        """Or else why it can have none."""
        if service.has_selector:
            return "remove its selector, or it goes on leading to the pods and not to the agent"
        if service.is_headless:
            return "a headless Service maps no ports, so it cannot lead to the agent"
        if (address := self._port_of(service.subject.namespace, service.workload)) is None:
            return f"this namespace has no workload called {service.workload!r} in the pool"
        own = self._cluster.own_pod
        if address.is_loopback or (address.is_wildcard and not (own and own.ip)):
            return f"it cannot be led to {address}; give the agent a `listen` that pods can reach"
        ip = own.ip if own and address.is_wildcard else address.host
        return _Slice(ip, address.port, service.port_names[0])

    async def _bring_about(self, service: Subject, wanted: _Slice | None) -> None:
        if wanted == self._slices.get(service):
            return
        name = f"{service.name}-{MANAGER}"
        path = path_of("EndpointSlice", service.namespace, name)
        if wanted is None:
            await self._delete(path)
            del self._slices[service]
            return
        owner = {"apiVersion": "v1", "kind": "Service", "name": service.name, "uid": service.uid}
        labels = {_SERVICE_NAME: service.name, _MANAGED_BY: MANAGER}
        body = {
            "apiVersion": api_version("EndpointSlice"),
            "kind": "EndpointSlice",
            "metadata": {"name": name, "labels": labels, "ownerReferences": [owner]},
            "addressType": f"IPv{ip_address(wanted.ip).version}",
            "endpoints": [{"addresses": [wanted.ip], "conditions": {"ready": True}}],
            "ports": [{"name": wanted.port_name, "port": wanted.port, "protocol": "TCP"}],
        }
        await self._api.call("PATCH", path, body, APPLY, {"fieldManager": MANAGER, "force": True})
        await self._clear_leftovers(service)
        self._slices[service] = wanted
        log.info("%s leads to this agent, on port %d", service, wanted.port)

    async def _clear_leftovers(self, service: Subject) -> None:
        """When a selector is removed, Kubernetes leaves the pods' last addresses in force."""
        await self._delete(path_of("Endpoints", service.namespace, service.name))
        left = f"{_SERVICE_NAME}={service.name},{_MANAGED_BY}=endpointslice-controller.k8s.io"
        path = path_of("EndpointSlice", service.namespace)
        await self._api.call("DELETE", path, query={"labelSelector": left})

    async def _delete(self, path: str) -> None:
        try:
            await self._api.call("DELETE", path)
        except ApiError as error:
            if error.status != 404:
                raise
