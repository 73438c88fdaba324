"""A request for a passive path, which neither wakes its service nor counts."""

import asyncio

from edge_agent.front.proxy import Context
from edge_agent.front.routing import Route, is_an_icon
from edge_agent.http.exchange import Exchange
from edge_agent.http.messages import AnswerHead
from edge_agent.http.relay import Relay
from edge_agent.http.replies import HttpError, Reply, json_reply, server_timing
from edge_agent.services.drivers.served import ServedDriver
from edge_agent.transport.ending import Ending
from slotwise.scheduling.phases import RUNNING
from slotwise.sharing.cluster import tag_of


class Passive:
    def __init__(self, context: Context, exchange: Exchange, route: Route) -> None:
        self._exchange, self._route, self._signature = exchange, route, context.signature
        name, edge = route.service, context.runtime.config.name
        service = context.runtime.scheduler.by_name[name]
        running = (copy for copy in service.replicas if copy.phase is RUNNING)
        affinity = (copy for copy in running if route.affinity == tag_of(name, edge, copy.number))
        self._service = next(affinity, service.foremost)
        self._driver = context.runtime.running.get(self._service)
        self._inquiry: asyncio.Task[None] | None = None

    def begin(self) -> None:
        if self._service.phase is RUNNING and isinstance(self._driver, ServedDriver):
            relay = Relay(self._exchange, self._driver.upstream, self, self._driver.config.headers)
            relay.start(self._route.target, self._route.prefix)
        else:
            self.on_ending(Ending.UNREACHED, "")

    def on_head(self, head: AnswerHead) -> bytes:
        return server_timing(0.0) + self._signature

    def on_ending(self, ending: Ending, why: str) -> None:
        exchange = self._exchange
        if ending is Ending.WHOLE:
            exchange.end()
        elif ending is Ending.CLOSED and isinstance(self._driver, ServedDriver):
            self._inquiry = asyncio.create_task(self._inquire(self._driver))
        else:
            exchange.reply(self._own_answer(why).plus(self._signature))

    def _own_answer(self, why: str) -> Reply:
        """A monitor is told the service's state. Any other request is told that it was not run."""
        service, head = self._service, self._exchange.head
        name, phase = service.spec.name, service.phase.value
        trouble = f"the connection to it failed: {why}" if why and service.phase is RUNNING else ""
        if self._route.needs_it_loaded and not trouble:
            return HttpError(400, "model_not_loaded", f"{name}: the model is not loaded").reply()
        if head.method not in (b"GET", b"HEAD") or head.upgrade or is_an_icon(head, self._route):
            message = trouble or f"it is {phase}, and a request for this path does not start it"
            return HttpError(503, "passive", f"{name}: {message}").reply()
        state = {"service": name, "placed": service.placed, "phase": phase}
        # A service that is stopped or asleep is not down, unless its last run failed.
        status = 503 if service.failures or trouble else 200
        return json_reply(state | ({"trouble": trouble} if trouble else {}), status)

    async def _inquire(self, driver: ServedDriver) -> None:
        gone = await driver.why_gone(broken=False)
        self.on_ending(Ending.BROKEN if gone else Ending.WHOLE, "")
