"""A service that is only an address. The agent can do no more than notice when it is down."""

import asyncio
from collections.abc import Callable

from edge_agent.endpoints.endpoint import PROBE_SECONDS
from edge_agent.services.drivers.served import ServedDriver
from slotwise.config.service import ServiceConfig

_GLANCE_SECONDS = 0.05


class AlwaysThereDriver(ServedDriver):
    accepts_early = True  # as Docker's port proxy would

    def __init__(self, name: str, config: ServiceConfig, devices: str) -> None:
        super().__init__(name, config, devices)
        self.port = self.endpoint.address.port
        self.down = asyncio.Event()
        self.on_down: Callable[[str], None] = lambda why: None
        self._inquiry: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """It is taken to be up until a request shows that it is not."""

    async def launch(self) -> None:
        """Something else runs it."""

    async def terminate(self) -> None:
        if self._inquiry is not None:
            self._inquiry.cancel()

    async def why_gone(self, *, broken: bool) -> str | None:
        """Always None: it cannot be restarted, so no request is to wait for that."""
        if broken and not self.down.is_set():
            if self._inquiry is None or self._inquiry.done():  # many requests may fail at once
                self._inquiry = asyncio.create_task(self._inquire())
            await asyncio.wait([self._inquiry])
        return None

    async def _inquire(self) -> None:
        if problem := await self._probe_connection():
            self.found_down(problem)

    def found_down(self, why: str) -> None:
        self.down.set()
        self.on_down(why)

    async def probe_return(self) -> str | None:
        """Why it is still down, if it is."""
        problem, health = await self._probe_connection(), self.config.health
        return problem or (await self.probe_health(health) if health else None)

    async def _probe_connection(self) -> str | None:
        endpoint = self.endpoint
        return await endpoint.probe_port(_GLANCE_SECONDS) or await endpoint.probe_tls(PROBE_SECONDS)
