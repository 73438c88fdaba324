"""One agent's life in a cluster: it stands by, becomes active, and hands over."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from time import monotonic

from edge_agent.kubernetes.api import MERGE, ApiError, open_api, path_of
from edge_agent.kubernetes.cluster import Cluster
from edge_agent.kubernetes.election import LEASE_SECONDS, Election
from edge_agent.kubernetes.events import Events
from edge_agent.kubernetes.pods import FINISHING
from edge_agent.kubernetes.pool import Pool
from edge_agent.kubernetes.services import Admitted, Candidate, admit, candidates, unused_keys
from edge_agent.kubernetes.traffic import Traffic
from edge_agent.ports import Ports
from edge_agent.runtime.runtime import Runtime
from slotwise.config.document import Document
from slotwise.config.edge import EdgeConfig
from slotwise.daemon.logs import fields
from slotwise.daemon.tasks import background, wait_for
from slotwise.errors import SlotwiseError
from slotwise.scheduling.phases import RUNNING

log = logging.getLogger(__name__)

_GATHER_SECONDS = 0.2  # a chart's workloads come one by one, and are taken in together
_RETRY_SECONDS = 2.0
_PROXY_SECONDS = 3.0  # for every node's proxy to hear that another agent is active
_QUIET_SECONDS = 120.0


class Member:
    def __init__(self, cluster: Cluster, events: Events, election: Election) -> None:
        self._cluster, self._events, self._election = cluster, events, election
        self.pool = Pool(cluster, events, lambda: election.is_certain)
        self._admitted: Admitted | None = None
        self._offered: list[Candidate] = []
        self._warnings: list[str] = []
        self._renewing: asyncio.Task[str] | None = None
        self._has_handed_over = asyncio.Event()

    async def stand_by(self) -> None:
        """Returns when this agent is the active one. Raises SlotwiseError."""
        await self._election.win()
        self._renewing = asyncio.create_task(self._election.keep(self._on_lease))
        log.info("this agent is now the active one", extra=fields(event="active"))

    def _on_lease(self) -> None:
        if self._election.is_certain:
            self._cluster.watch_anew()
        self.pool.reconcile()

    async def with_workloads(self, document: Document, edge: EdgeConfig) -> EdgeConfig:
        """The edge file with the pool's workloads as its services."""
        self._offered = self._candidates()
        self._admitted = await asyncio.to_thread(
            admit, document, edge, self._offered, self._admitted
        )
        self._events.keep_warning("InvalidService", self._admitted.problems)
        said, self._warnings = self._warnings, unused_keys(document, edge, self._offered)
        for warning in (each for each in self._warnings if each not in said):
            log.warning("%s", warning)
        return self._admitted.config

    def _candidates(self) -> list[Candidate]:
        declared = (each.declared for each in self._cluster.workloads.values())
        return candidates(declared, self._cluster.services, self._cluster.namespaces)

    @asynccontextmanager
    async def serving(
        self,
        runtime: Runtime,
        ports: Ports,
        reload: Callable[[], Awaitable[object]],
        stop: Callable[[], None],
    ) -> AsyncIterator[None]:
        """Takes over the running pods, and follows the cluster. `reload` takes in new workloads.

        If another agent takes the Lease, it calls `stop`, and then raises SlotwiseError.
        """
        renewing = self._renewing
        assert renewing is not None

        self.pool.attach(runtime)
        following = asyncio.create_task(
            self._follow(Traffic(self._cluster, self._events, runtime, ports), reload)
        )
        for task in (renewing, following):
            task.add_done_callback(lambda _: stop())
        try:
            yield
        finally:
            following.cancel()
        if following.done():
            following.result()  # an agent that no longer follows its cluster must not stay active
        if renewing.done():
            raise SlotwiseError(f"{renewing.result()} has taken over as the active agent")

    async def _follow(self, traffic: Traffic, reload: Callable[[], Awaitable[object]]) -> None:
        async for _ in self.pool.changed.turns():
            if self._candidates() != self._offered:
                await asyncio.sleep(_GATHER_SECONDS)
                with suppress(SlotwiseError):  # it has been logged
                    await reload()
            try:
                if self._election.is_certain:
                    await traffic.lead_here()
            except ApiError as error:
                log.warning("not every Service leads to this agent yet: %s", error)
                await asyncio.sleep(_RETRY_SECONDS)
                self.pool.changed.fire()

    async def hand_over(self, runtime: Runtime, hurry: asyncio.Event) -> None:
        """If its pod is being replaced, it serves until the standby does, and then drains.

        The successor sees that pod, and stops nothing where it may still have requests. Any
        other agent keeps the Lease until it has drained.
        """
        cluster, own = self._cluster, self._cluster.own_pod

        async def wait_while(is_so: Callable[[], bool], seconds: float) -> None:
            give_up_at = monotonic() + seconds
            while is_so() and monotonic() < give_up_at and not await wait_for(hurry, 0.02):
                pass

        def has_standby() -> bool:
            return any(each.is_live and each.is_ready for each in cluster.agents)

        if own is not None and own.is_terminating:
            # Without the Lease it can start nothing, so it first serves the requests that wait.
            await wait_while(lambda: _has_cold_requests(runtime), _QUIET_SECONDS)
            if has_standby() and self._election.is_certain:
                log.info("handing over to the standby", extra=fields(event="handing_over"))
                await self.resign()
                await wait_while(
                    lambda: not any(p.is_live and p.is_active for p in cluster.agents),
                    LEASE_SECONDS,
                )
                await wait_for(hurry, _PROXY_SECONDS)
                self._has_handed_over.set()
        log.info("the pods are left running, for the next agent to take over")

    async def tell_successor(self) -> None:
        """Says where it still has requests, so that a long one holds only its own workload."""
        await self._has_handed_over.wait()
        async for _ in self.pool.changed.turns(_RETRY_SECONDS):
            own, names = self._cluster.own_pod, self.pool.finishing
            if own is not None and names is not None and names != own.finishing:
                path = path_of("Pod", own.namespace, own.name)
                patch = {"metadata": {"annotations": {FINISHING: " ".join(sorted(names))}}}
                with suppress(ApiError):  # the successor waits, and the next turn tries again
                    await self._cluster.api.call("PATCH", path, patch, MERGE)

    async def resign(self) -> None:
        if self._renewing is not None:
            self._renewing.cancel()
            await asyncio.wait([self._renewing])
        await self._election.resign()
        self.pool.reconcile()


def _has_cold_requests(runtime: Runtime) -> bool:
    return any(each.queue and each.phase is not RUNNING for each in runtime.scheduler.replicas)


@asynccontextmanager
async def join(config: EdgeConfig) -> AsyncIterator[Member]:
    """Raises SlotwiseError if the cluster cannot be read."""
    assert config.kubernetes is not None
    async with open_api() as api:
        cluster, events = Cluster(api, config.name, config.kubernetes), Events(api)
        try:
            await cluster.load()
        except ApiError as error:
            raise SlotwiseError(f"kubernetes: {error}") from None
        member = Member(cluster, events, Election(api, cluster.namespaces[0], config.name))
        async with background(cluster.follow(), events.run(), member.tell_successor()):
            try:
                yield member
            finally:
                member.pool.close()
                await member.resign()
