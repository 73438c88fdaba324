"""A service as a pod. The agent dials the pod's own address, since a Service's lags behind."""

import asyncio
from collections.abc import Coroutine
from time import monotonic
from typing import Any

from edge_agent.endpoints.endpoint import PROBE_SECONDS
from edge_agent.kubernetes.logs import follow_log, read_log
from edge_agent.kubernetes.pods import Container, Pod, Probe
from edge_agent.kubernetes.scaler import LOOK_SECONDS, Host, Run, Scaler
from edge_agent.services.drivers.base import RunContext, ServiceError
from edge_agent.services.drivers.served import ServedDriver
from slotwise.daemon.tasks import log_failure

_SCHEDULING_SECONDS = 2.5  # Kubernetes may try once before it has heard of a pod's end
_BACKOFF_SECONDS = 12.0  # after which it has tried again a pod that has long been Pending
_KUBELET_SECONDS = 3.0  # within which the kubelet tells of an exit


class PodDriver(ServedDriver):
    def __init__(self, context: RunContext, scaler: Scaler, run: Run, pool: Host) -> None:
        super().__init__(context, accepts_early=False)
        self._scaler, self._run_of_pod, self._pool = scaler, run, pool
        self._tasks: list[asyncio.Task[None]] = []
        self._is_serving = False

    @property
    def _pod(self) -> Pod:
        assert self._run_of_pod.pod is not None
        return self._run_of_pod.pod

    async def start(self) -> None:
        await super().start()
        self._is_serving = True

    async def launch(self) -> None:
        await self._scaler.acquire(self._run_of_pod, self._say)
        self._begin(self._follow_pod())
        async for _ in self._pool.changed.turns(LOOK_SECONDS):
            if self._end.done():
                raise self._end.result()
            if self._pod.ip:
                break
            where = (
                f"is being made on {self._pod.node}, as its Events tell"
                if self._pod.node
                else "has no node yet"
            )
            self._say(f"its pod {self._pod.name} {where}")
        if not (port := self.config.port or next(iter(self._server.ports), None)):
            raise ServiceError(f"its pod {self._pod.name} lists no containerPort")
        self.use_port(port, self._pod.ip)

    def _say(self, why: str) -> None:
        self.last_error = why

    def _begin(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.append(task := asyncio.create_task(work))
        task.add_done_callback(log_failure)

    @property
    def _server(self) -> Container:
        return self._pod.server(self.config.port)

    async def _follow_pod(self) -> None:
        """Ends the run as soon as Kubernetes knows it to have failed."""
        api, restarts, is_logging = self._pool.cluster.api, self._server.restarts, False
        patience = _BACKOFF_SECONDS if self._pod.unschedulable else _SCHEDULING_SECONDS
        scheduled_by = monotonic() + patience
        asyncio.get_running_loop().call_later(patience + LOOK_SECONDS, self._pool.changed.fire)
        async for _ in self._pool.changed.turns():
            pod, server = self._pod, self._server
            is_refused = bool(pod.unschedulable) and monotonic() > scheduled_by
            if is_refused and self._pool.try_other_nodes(self._scaler, self._run_of_pod):
                return
            if why := self._fault(restarts, is_refused=is_refused):
                break
            if server.has_run and not is_logging:
                is_logging = True
                self._begin(follow_log(api, pod, server.name, self.output.feed))
        culprit = pod.at_fault or server
        if culprit.has_run and not (self.output.written or self._scaler.is_lost(pod)):
            self.output.feed(await read_log(api, pod, culprit.name))
        self.ended(ServiceError(why))
        self._pool.changed.fire()

    def _fault(self, restarts: int, *, is_refused: bool) -> str:
        pod, server = self._pod, self._server
        if loss := self._pool.cluster.loss_of(pod):
            return f"its node {pod.node} is lost: {loss}"
        if pod.has_failed:
            return f"its pod has failed: {pod.fault or server.last_exit}"
        if self._run_of_pod.is_gone or pod.is_terminating:
            return "its pod has been deleted" * self._run_of_pod.is_gone
        if is_refused:
            return f"its pod is Unschedulable: {pod.unschedulable}"
        # Once it serves, a sidecar's restart is no reason to cut its requests.
        culprit = server if self._is_serving else pod.at_fault or server
        return culprit.fault or (server.last_exit if server.restarts > restarts else "")

    async def probe_ready(self, *, fresh: bool) -> str | None:
        """The pod's own probes are run from here, since the kubelet asks only now and then."""
        probes = () if self._pod.is_ready or self.config.ready else self._pod.probes
        for probe in probes:
            if problem := await self._try(probe):
                return problem
        return await super().probe_ready(fresh=fresh)

    async def _try(self, probe: Probe) -> str | None:
        endpoint, headers = self.endpoint, dict(probe.headers)
        if probe.port == self.port:
            if probe.kind == "httpGet" and self.config.is_http:
                path = probe.target if probe.target.startswith("/") else f"/{probe.target}"
                return await endpoint.probe_path(path, headers, PROBE_SECONDS, 400)
            if probe.kind == "grpc":
                return await endpoint.channel.check(probe.target, headers, PROBE_SECONDS)
            if probe.kind == "tcpSocket":
                return None  # the port is tried in any case
        return f"its pod {self._pod.name} is not Ready"

    async def why_gone(self, *, broken: bool) -> str | None:
        """In Kubernetes' words if they come soon, since only those tell a kill for memory."""
        why = await super().why_gone(broken=broken)
        if why and await self._ends_within(_KUBELET_SECONDS):
            return str(self._end.result())
        return why

    async def terminate(self) -> None:
        try:
            await self._scaler.release(self._run_of_pod)
        finally:
            for task in self._tasks:
                task.cancel()
