"""Calls to the API server, in plain JSON. The library knows the credentials and the connection."""

import os
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import aiohttp
from kubernetes_asyncio import config
from kubernetes_asyncio.client import ApiClient, Configuration

from slotwise.daemon.tasks import background
from slotwise.errors import SlotwiseError

Json = dict[str, Any]
Query = Mapping[str, object]

MANAGER = "slotwise"
"""The name under which Kubernetes records our writes."""
MERGE, JSON_PATCH = "application/merge-patch+json", "application/json-patch+json"
APPLY = "application/apply-patch+yaml"
CALL_SECONDS = 4.0
_OWN_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")
_PASSING = (0, 404, 409, 410, 429)
_COLLECTIONS = {
    "Deployment": ("/apis/apps/v1", "deployments"),
    "StatefulSet": ("/apis/apps/v1", "statefulsets"),
    "Lease": ("/apis/coordination.k8s.io/v1", "leases"),
    "EndpointSlice": ("/apis/discovery.k8s.io/v1", "endpointslices"),
    "Role": ("/apis/rbac.authorization.k8s.io/v1", "roles"),
    "Endpoints": ("/api/v1", "endpoints"),
    **{kind: ("/api/v1", f"{kind.lower()}s") for kind in ("Pod", "Node", "Service", "Event")},
}


class ApiError(SlotwiseError):
    def __init__(self, status: int, message: str) -> None:
        """The `status` is 0 if there was no answer."""
        super().__init__(message)
        self.status = status

    @property
    def may_pass(self) -> bool:
        """Whether the same call could succeed in a moment, with nothing mended."""
        return self.status in _PASSING or self.status >= 500


def path_of(kind: str, namespace: str = "", *more: str) -> str:
    group, plural = _COLLECTIONS[kind]
    return "/".join((group, *(("namespaces", namespace) if namespace else ()), plural, *more))


def api_version(kind: str) -> str:
    return _COLLECTIONS[kind][0].split("/", 2)[2]


class Api:
    def __init__(self, client: ApiClient, namespace: str, pod: str) -> None:
        self._client: Any = client  # the library gives its calls no types
        self.namespace = namespace
        """The agent's own, or that of the kubeconfig's context."""
        self.pod = pod
        """The name of the agent's own pod. It is empty outside the cluster."""

    async def call(
        self,
        method: str,
        path: str,
        body: object = None,
        form: str = "application/json",
        query: Query | None = None,
        seconds: float = CALL_SECONDS,
    ) -> Json:
        """Raises ApiError."""
        timeout = aiohttp.ClientTimeout(total=seconds)
        async with self._request(method, path, query or {}, timeout, body, form) as response:
            answer: Json = await response.json()
            return answer

    @asynccontextmanager
    async def stream(
        self, path: str, query: Query, silence: float | None = None
    ) -> AsyncIterator[aiohttp.StreamReader]:
        """An answer that goes on. Raises ApiError, also after so many seconds of `silence`."""
        timeout = aiohttp.ClientTimeout(connect=CALL_SECONDS, sock_read=silence)
        async with self._request("GET", path, query, timeout) as response:
            yield response.content

    @asynccontextmanager
    async def _request(
        self,
        method: str,
        path: str,
        query: Query,
        timeout: aiohttp.ClientTimeout,
        body: object = None,
        form: str = "application/json",
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        try:
            response = await self._client.call_api(
                path,
                method,
                query_params=list(query.items()),
                header_params={"Content-Type": form},
                body=body,
                auth_settings=["BearerToken"],
                _preload_content=False,
                _request_timeout=timeout,
            )
            async with response:
                if not response.ok:
                    raise ApiError(response.status, await _message_of(response))
                yield response
        except (aiohttp.ClientError, OSError) as error:
            why = str(error) or "it does not answer"
            raise ApiError(0, f"the API server is away: {why}") from None


async def _message_of(response: aiohttp.ClientResponse) -> str:
    with suppress(ValueError, KeyError, aiohttp.ContentTypeError):
        return str((await response.json())["message"])
    return f"the API server answered {response.status} {response.reason}"


@asynccontextmanager
async def open_api() -> AsyncIterator[Api]:
    """With the pod's service account, or else a kubeconfig. Raises SlotwiseError."""
    settings, loader = Configuration(), None
    settings.connection_pool_maxsize = 0  # no limit, since each running pod's log takes one
    try:
        if _OWN_NAMESPACE.exists():
            config.load_incluster_config(settings)
            settings.trust_env = False  # a proxy in the environment is for the world outside
            namespace, pod = _OWN_NAMESPACE.read_text().strip(), os.uname().nodename
            pod = os.environ.get("POD_NAME", pod)
        else:
            loader = await config.load_kube_config(None, None, settings, persist_config=False)
            context: Any = loader.current_context
            namespace, pod = context["context"].get("namespace", "default"), ""
        client = ApiClient(settings)
    except (config.ConfigException, OSError) as error:
        ways = "run in a pod with a service account, or set KUBECONFIG"
        raise SlotwiseError(f"kubernetes: no cluster is known ({error}); {ways}") from None
    client.user_agent = MANAGER
    renewing = background(config.refresh_token(loader, settings)) if loader else nullcontext()
    async with client, renewing:
        yield Api(client, namespace, pod)
