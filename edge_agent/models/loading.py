"""Loads and unloads that clients ask for. They can do no more than requests could."""

import asyncio
import math

from edge_agent.admin.orders import GroupOrders
from edge_agent.admission.admission import Admission
from edge_agent.admission.carrier import Intent
from edge_agent.admission.lease import Lease
from edge_agent.front.dispatch import client_of
from edge_agent.http.exchange import Exchange
from edge_agent.http.replies import HttpError
from edge_agent.models.metadata import MetadataCache
from edge_agent.runtime.runtime import Runtime
from slotwise.daemon.tasks import log_failure
from slotwise.sharing.messages import OrderKind

_HOLD_SECONDS = 2.0


class Loading:
    def __init__(
        self, runtime: Runtime, admission: Admission, orders: GroupOrders, metadata: MetadataCache
    ) -> None:
        self._runtime, self._admission, self._orders, self._metadata_cache = (
            runtime,
            admission,
            orders,
            metadata,
        )
        self._loads: dict[str, tuple[Lease, asyncio.Task[None]]] = {}

    def load(self, name: str, asker: Exchange) -> None:
        """It waits for a lease as a request would, and counts as none. Raises Refusal."""
        if name not in self._loads:
            whose = client_of(asker), Intent.NORMAL, asker.key, asker.id
            lease = self._admission.acquire(name, *whose, any_edge=True, counts=False)
            lease.method, lease.target = asker.head.method, asker.head.target
            if (refusal := lease.refusal) is not None:
                lease.withdraw()
                raise refusal
            self._loads[name] = lease, (task := asyncio.create_task(self._hold(lease)))
            task.add_done_callback(log_failure)

    async def loaded(self, name: str, asker: Exchange) -> None:
        """As `load`, and returns once it runs. It is held for a moment more."""
        while True:  # a request may take the load's place before then
            self.load(name, asker)
            await (lease := self._loads[name][0]).decided()
            if lease.refusal is not None:
                raise lease.refusal
            if lease.state.granted_at < math.inf:
                return

    def is_under_way(self, name: str) -> bool:
        return name in self._loads

    async def _hold(self, lease: Lease) -> None:
        """It keeps its lease a moment, so that a client that polls sees it loaded."""
        await lease.decided()
        if lease.refusal is None:
            if lease.state.request is not None:
                self._metadata_cache.ask(lease.state.request.replica)
            await asyncio.sleep(_HOLD_SECONDS)
        self.make_way(lease.service)

    def make_way(self, name: str) -> None:
        """Gives up its load, if there is one: for a request that has its place, or an unload."""
        if name in self._loads:
            lease, task = self._loads.pop(name)
            lease.withdraw()
            task.cancel()

    async def unload(self, name: str | None, key_name: str) -> None:
        """Wherever it is idle; or else all that are. Raises HttpError if that one has to stay."""
        for each in list(self._loads) if name is None else [name]:
            self.make_way(each)
        results = await self._orders.unload(name, 0.0, OrderKind.UNLOAD_IDLE, key_name)
        if name is None:
            return
        holders = {each.view.name for each in self._runtime.router.held_at_peers(name)}
        for edge, result in results.items():
            # An edge that cannot be reached matters only if it held it.
            if result.status and (result.code != "no_peer" or edge in holders):
                where = f"on {edge}: " * bool(self._runtime.config.peers)
                raise HttpError(result.status, result.code, where + result.message)
