"""Leads Services to the active agent.

The chart's own selects the pod that is labelled active. An app's Service cannot select a pod in
another namespace, so it has no selector, and the agent writes its EndpointSlice.
"""

import logging
from contextlib import suppress
from ipaddress import ip_address

from edge_agent.kubernetes.api import APPLY, MANAGER, MERGE, ApiError, Json, api_version, path_of
from edge_agent.kubernetes.cluster import Cluster
from edge_agent.kubernetes.events import Events
from edge_agent.kubernetes.objects import MANAGED_BY, AppService, Slice, Subject
from edge_agent.kubernetes.pods import ACTIVE_LABEL
from edge_agent.ports import Ports
from edge_agent.runtime.runtime import Runtime
from slotwise.config.kubernetes import POOL_LABEL

log = logging.getLogger(__name__)

_SERVICE_NAME = "kubernetes.io/service-name"


class Traffic:
    def __init__(self, cluster: Cluster, events: Events, runtime: Runtime, ports: Ports) -> None:
        self._cluster, self._api, self._events = cluster, cluster.api, events
        self._runtime, self._ports = runtime, ports

    async def lead_here(self) -> None:
        """Writes only what differs. Raises ApiError if it should be called again."""
        await self._label_agents()
        wanted, problems = set(), {}
        for service in self._cluster.services:
            found, problem = self._slice_for(service)
            if found is not None:
                wanted.add(found[:2])
                if found not in self._cluster.slices:
                    problem = await self._write(service.subject, found) or problem
            if problem:
                problems[service.subject] = problem
        self._events.keep_warning("NotLedToAgent", problems)
        for each in self._cluster.slices:
            if each[:2] not in wanted:
                await self._delete(_path_of(each))

    async def _label_agents(self) -> None:
        """Its own first, so that the Service is never without an agent."""
        if not self._api.pod:
            return
        own, here = self._cluster.own_pod, (self._cluster.edge, self._api.namespace)
        agents = (pod for pod in self._cluster.pods if (pod.agent_of, pod.namespace) == here)
        for pod in sorted(agents, key=lambda each: each is not own):
            if pod.is_active != (is_own := pod is own):
                patch = {"metadata": {"labels": {ACTIVE_LABEL: "true" if is_own else None}}}
                await self._api.call("PATCH", path_of("Pod", pod.namespace, pod.name), patch, MERGE)

    def _slice_for(self, service: AppService) -> tuple[Slice | None, str]:
        """And what its owner is to be told."""
        _, namespace, name, _ = service.subject
        config = self._runtime.config.services.get(service.workload)
        state = self._cluster.workloads.get(config.workload) if config and config.workload else None
        address, own = self._ports.address_of(service.workload), self._cluster.own_pod
        if service.has_selector:
            return None, "remove its selector, or it goes on leading to the pods, not to the agent"
        if service.is_headless:
            return None, "a headless Service maps no ports, so it cannot lead to the agent"
        if not (config and state and address) or state.declared.subject.namespace != namespace:
            return None, f"this namespace has no workload called {service.workload!r} in the pool"
        ip = own.ip if own and address.is_wildcard else address.host
        if not _is_reachable(ip):
            return (
                None,
                f"it cannot be led to {address}; the agent needs a `listen` that pods reach",
            )
        numbers = dict[object, int](state.declared.ports)
        dialled = config.port or next((number for _, number in state.declared.ports), 0)
        led = next(
            (n for n, target in service.ports if numbers.get(target, target) == dialled), None
        )
        others = ", ".join(str(target) for n, target in service.ports if n != led)
        problem = others and (
            f"only the pod's port {dialled} is served, so what targets {others} leads nowhere; "
            "the workload's `port` names another"
        )
        return None if led is None else Slice(namespace, name, ip, address.port, led), problem

    async def _write(self, service: Subject, wanted: Slice) -> str:
        """Returns why it may not."""
        labels = {_SERVICE_NAME: service.name, MANAGED_BY: MANAGER, POOL_LABEL: self._cluster.edge}
        meta = {"name": f"{service.name}-{MANAGER}", "labels": labels}
        body = {
            "apiVersion": api_version("EndpointSlice"),
            "kind": "EndpointSlice",
            "metadata": meta | {"ownerReferences": [await self._owner_for(service)]},
            "addressType": f"IPv{ip_address(wanted.ip).version}",
            "endpoints": [{"addresses": [wanted.ip], "conditions": {"ready": True}}],
            "ports": [{"name": wanted.port_name, "port": wanted.port, "protocol": "TCP"}],
        }
        try:
            await self._api.call(
                "PATCH", _path_of(wanted), body, APPLY, {"fieldManager": MANAGER, "force": True}
            )
            await self._clear_leftovers(service)
        except ApiError as error:
            if error.may_pass:
                raise
            return str(error)
        log.info("%s leads to this agent, on port %d", service, wanted.port)
        return ""

    async def _owner_for(self, service: Subject) -> Json:
        """The chart's Role, if there is one, so that no slice outlasts an uninstall."""
        owner, role = service, f"{MANAGER}-{self._cluster.edge}-{self._api.namespace}"
        with suppress(ApiError):
            found = await self._api.call("GET", path_of("Role", service.namespace, role))
            owner = Subject("Role", service.namespace, role, found["metadata"]["uid"])
        version = api_version(owner.kind)
        return {"apiVersion": version, "kind": owner.kind, "name": owner.name, "uid": owner.uid}

    async def _clear_leftovers(self, service: Subject) -> None:
        """When a selector is removed, Kubernetes leaves the pods' last addresses in force."""
        await self._delete(path_of("Endpoints", service.namespace, service.name))
        left = f"{_SERVICE_NAME}={service.name},{MANAGED_BY}=endpointslice-controller.k8s.io"
        path = path_of("EndpointSlice", service.namespace)
        await self._api.call("DELETE", path, query={"labelSelector": left})

    async def _delete(self, path: str) -> None:
        try:
            await self._api.call("DELETE", path)
        except ApiError as error:
            if error.status != 404:
                raise


def _path_of(each: Slice) -> str:
    return path_of("EndpointSlice", each.namespace, f"{each.service}-{MANAGER}")


def _is_reachable(host: str) -> bool:
    """An EndpointSlice has addresses, and no names."""
    with suppress(ValueError):
        return not (ip_address(host).is_loopback or ip_address(host).is_unspecified)
    return False
