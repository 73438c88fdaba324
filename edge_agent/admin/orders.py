"""`warm --group` and `unload --group`: the orders that go to peers, and those that come."""

import asyncio
from functools import partial
from time import monotonic

from edge_agent.admin import operations
from edge_agent.http.replies import HttpError
from edge_agent.runtime.runtime import Runtime
from slotwise.sharing.messages import Order, OrderKind, OrderResult
from slotwise.sharing.routing import MOST_REFERRALS, Routing

__all__ = ["GroupOrders", "OrderResult"]

_UNLOADS = (OrderKind.UNLOAD, OrderKind.UNLOAD_IDLE)


class GroupOrders:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime, self._peers, self._router = runtime, runtime.node.peers, runtime.router

    async def warm(self, name: str) -> str:
        """Where it runs, or where a request would go. Returns that edge, or raises Refusal."""
        router, now = self._router, monotonic()
        stays = name in router.publisher.bound and name in self._runtime.config.services
        routing = Routing(name, MOST_REFERRALS, bound_to=router.name if stays else "")
        if (target := router.running(routing, now) or router.route(routing, now)) is None:
            raise self._runtime.node.entry.no_peer(name)
        for edge in self._edges_of(name) - {target.edge}:
            await self._give(edge, Order(OrderKind.ALLOW, name))
        result = await self._give(target.edge, Order(OrderKind.WARM, name))
        if result.status:
            raise HttpError(result.status, result.code, f"on {target.edge}: {result.message}")
        return target.edge

    async def unload(
        self,
        name: str | None,
        seconds: float,
        kind: OrderKind = OrderKind.UNLOAD,
        key_name: str = "",
    ) -> dict[str, OrderResult]:
        """By edge, those that could not be reached among them."""
        edges = sorted(self._edges_of(name))
        order = Order(kind, name or "", seconds, key_name=key_name)
        orders = (self._give(edge, order) for edge in edges)
        return dict(zip(edges, await asyncio.gather(*orders), strict=True))

    def _edges_of(self, name: str | None) -> set[str]:
        own = self._runtime.config.services.get(name or "")
        if own is not None and not own.is_shared:
            return {self._router.name}
        peers = self._peers
        edges = {each.name for each in peers.others if name is None or peers.may_have(each, name)}
        return edges | {self._router.name} if name is None or own is not None else edges

    async def _give(self, edge: str, order: Order) -> OrderResult:
        if edge == self._router.name:
            return await self.obey(order, is_own=True)
        peer = self._peers.by_edge.get(edge)
        result = None if peer is None else await peer.connection.order(order)
        return result or OrderResult(503, "no_peer", "it cannot be reached")

    async def obey(self, order: Order, *, is_own: bool = False) -> OrderResult:
        """Carries out an order on this edge. A peer's order reaches only what is shared."""
        runtime, name = self._runtime, order.service
        config = runtime.config.services.get(name)
        is_for_all = not name and order.kind in _UNLOADS
        allows = partial(runtime.node.callers.allows, order.key_name)
        try:
            if not (is_for_all or (config and (is_own or config.is_shared) and allows(name))):
                raise HttpError(404, "model_not_found", f"it has no service called {name[:200]!r}")
            if order.kind == OrderKind.WARM:
                await operations.warm(runtime, runtime.scheduler.by_name[name])
            elif order.kind == OrderKind.ALLOW:
                operations.allow(runtime, runtime.scheduler.by_name[name])
            elif order.kind in _UNLOADS and 0 <= order.seconds < float("inf"):
                named = operations.unloadable(runtime, name or None)
                services = [each for each in named if is_own or each.spec.shared]
                if order.kind == OrderKind.UNLOAD_IDLE:
                    models = [s for s in services if runtime.config.services[s.spec.name].is_http]
                    models = [each for each in models if allows(each.spec.name)]
                    services = operations.idle(models, insists=bool(name))
                return await operations.unload(runtime, services, order.seconds)
            else:
                raise HttpError(400, "bad_request", "it does not understand that order")
        except HttpError as error:
            return OrderResult(error.status, error.code, str(error))
        return OrderResult()
