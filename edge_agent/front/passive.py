"""A request for a passive path, which neither wakes its service nor counts."""

import asyncio

from edge_agent.front.routing import Route
from edge_agent.http.exchange import Exchange
from edge_agent.http.relay import Ending, Relay
from edge_agent.http.replies import json_reply, server_timing
from edge_agent.services.drivers.base import Driver
from edge_agent.services.drivers.served import ServedDriver
from slotwise.scheduling.phases import RUNNING
from slotwise.scheduling.services import Service


class PassiveVisit:
    def __init__(
        self,
        exchange: Exchange,
        route: Route,
        service: Service,
        driver: Driver | None,
        signature: bytes,
    ) -> None:
        self._signature = signature
        self._exchange, self._route, self._slot, self._driver = exchange, route, service, driver
        self._inquiry: asyncio.Task[None] | None = None

    def begin(self) -> None:
        if self._slot.phase is RUNNING and isinstance(self._driver, ServedDriver):
            Relay(self._exchange, self._route, self._driver.upstream, self).start()
        else:
            self.on_ending(Ending.UNREACHED, "")

    def own_lines(self) -> bytes:
        return server_timing(0.0) + self._signature

    def stands(self, *, websocket: bool) -> None:
        return None

    def on_ending(self, ending: Ending, why: str) -> None:
        exchange, service = self._exchange, self._slot
        self._route.close()
        if ending is Ending.WHOLE:
            exchange.end()
        elif ending is Ending.CLOSED and isinstance(self._driver, ServedDriver):
            self._inquiry = asyncio.create_task(self._inquire(self._driver))
        elif exchange.status:
            exchange.break_off()
        else:
            # A service that is asleep is not down, unless its last run failed.
            state = {
                "service": service.spec.name,
                "placed": service.placed,
                "phase": service.phase.value,
            }
            exchange.reply(
                json_reply(state, 503 if service.failures else 200).plus(self._signature)
            )

    async def _inquire(self, driver: ServedDriver) -> None:
        gone = await driver.why_gone(broken=False)
        self.on_ending(Ending.BROKEN if gone else Ending.WHOLE, "")
