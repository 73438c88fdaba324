"""A service that is only an address. The agent can do no more than notice when it is down."""

import asyncio
import logging
from typing import NoReturn

from edge_agent.endpoints.endpoint import PROBE_SECONDS
from edge_agent.services.drivers.base import RunContext
from edge_agent.services.drivers.served import GLANCE_SECONDS, ServedDriver
from slotwise.daemon.tasks import background
from slotwise.scheduling.services import Replica

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.0


class AlwaysThereDriver(ServedDriver):
    def __init__(self, context: RunContext) -> None:
        super().__init__(context)
        self._outage: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        """Done, with the cause, while the address is known to be down."""
        self._inquiry: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """The service is taken to be up until a request shows that it is not."""

    async def terminate(self) -> None:
        if self._inquiry is not None:
            self._inquiry.cancel()

    async def watch(self, replica: Replica) -> NoReturn:
        if replica.failures:  # its last run failed its health checks
            self._found_down("it has not answered since it failed")
        async with background(self._follow_outages(replica)):
            await super().watch(replica)

    async def why_gone(self, *, broken: bool) -> str | None:
        """Always None: the service cannot be restarted, so no request is to wait for that."""
        if broken and not self._outage.done():
            if self._inquiry is None or self._inquiry.done():  # many requests may fail at once
                self._inquiry = asyncio.create_task(self._inquire())
            await asyncio.wait([self._inquiry])
        return None

    async def _inquire(self) -> None:
        if problem := await self._probe_connection():
            self._found_down(problem)

    def _found_down(self, why: str) -> None:
        if not self._outage.done():
            self._outage.set_result(why)

    async def _follow_outages(self, replica: Replica) -> None:
        """Keeps the replica's `failures` above zero while its address is down.

        Lists, choices and peers go by that count, and any request that is served clears it.
        """
        while why := await self._outage:
            replica.failures = max(replica.failures, 1)
            log.warning("%s is down: %s", self.name, why)
            self.note(f"down: {why}")
            try:
                await asyncio.sleep(_LOOK_SECONDS)
                while replica.failures and await self._is_still_down():
                    await asyncio.sleep(_LOOK_SECONDS)
                replica.failures, self._outage = 0, asyncio.get_running_loop().create_future()
                log.info("%s answers again", self.name)
            finally:
                self.note("")

    async def _is_still_down(self) -> bool:
        problem, health = await self._probe_connection(), self.config.health
        return bool(problem or (health and await self.probe_health(health)))

    async def _probe_connection(self) -> str | None:
        endpoint = self.endpoint
        return await endpoint.probe_port(GLANCE_SECONDS) or await endpoint.probe_tls(PROBE_SECONDS)
