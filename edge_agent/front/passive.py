"""A request for a passive path, which neither wakes its service nor counts."""

import asyncio

from edge_agent.front.proxy import Context
from edge_agent.front.routing import Route
from edge_agent.http.exchange import Exchange
from edge_agent.http.messages import AnswerHead
from edge_agent.http.relay import Relay
from edge_agent.http.replies import json_reply, server_timing
from edge_agent.services.drivers.served import ServedDriver
from edge_agent.transport.ending import Ending
from slotwise.scheduling.phases import RUNNING
from slotwise.sharing.census import tag_of


class Passive:
    def __init__(self, context: Context, exchange: Exchange, route: Route) -> None:
        self._exchange, self._route, self._signature = exchange, route, context.signature
        name, edge = route.service, context.runtime.config.name
        service = context.runtime.scheduler.by_name[name]
        running = (copy for copy in service.copies if copy.phase is RUNNING)
        usual = (copy for copy in running if route.usual == tag_of(name, edge, copy.number))
        self._service = next(usual, service.foremost)
        self._driver = context.runtime.running.get(self._service)
        self._inquiry: asyncio.Task[None] | None = None

    def begin(self) -> None:
        if self._service.phase is RUNNING and isinstance(self._driver, ServedDriver):
            relay = Relay(self._exchange, self._driver.upstream, self)
            relay.start(self._route.target, self._route.prefix)
        else:
            self.on_ending(Ending.UNREACHED, "")

    def on_head(self, head: AnswerHead) -> bytes:
        return server_timing(0.0) + self._signature

    def on_ending(self, ending: Ending, why: str) -> None:
        exchange, service = self._exchange, self._service
        if ending is Ending.WHOLE:
            exchange.end()
        elif ending is Ending.CLOSED and isinstance(self._driver, ServedDriver):
            self._inquiry = asyncio.create_task(self._inquire(self._driver))
        else:
            name, phase = service.spec.name, service.phase.value
            state = {"service": name, "placed": service.placed, "phase": phase}
            if why and service.phase is RUNNING:
                state["trouble"] = f"the connection to it failed: {why}"
            # A service that is stopped or asleep is not down, unless its last run failed.
            reply = json_reply(state, 503 if service.failures or "trouble" in state else 200)
            exchange.reply(reply.plus(self._signature))

    async def _inquire(self, driver: ServedDriver) -> None:
        gone = await driver.why_gone(broken=False)
        self.on_ending(Ending.BROKEN if gone else Ending.WHOLE, "")
