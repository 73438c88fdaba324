"""Makes the driver that a service's keys ask for."""

import asyncio
import random
import signal
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from edge_agent.services.drivers.always_there import AlwaysThereDriver
from edge_agent.services.drivers.base import Driver, RunContext
from edge_agent.services.drivers.commands import inherited_environment
from edge_agent.services.drivers.emulated import EmulatedDriver
from edge_agent.services.drivers.outside import OutsideDriver, StartRecords, stop_leftover
from edge_agent.services.drivers.process import ProcessDriver
from edge_agent.services.drivers.wardens import Wardens
from slotwise.config.drivers import AlwaysThere, Container, Emulate, Outside, Process, Workload
from slotwise.config.edge import EdgeConfig
from slotwise.config.service import ServiceConfig
from slotwise.errors import SlotwiseError
from slotwise.model import EdgeSpec

if TYPE_CHECKING:
    from edge_agent.services.drivers.engine import Engine

_LAST_COMMAND_SECONDS = 60.0


class Orchestrator(Protocol):
    """A cluster that runs the services, and has the say on their room."""

    def make(self, context: RunContext, workload: Workload) -> Driver: ...

    def fill_in(self, edge: EdgeSpec, config: EdgeConfig) -> EdgeSpec:
        """Takes a new edge file, and returns its spec with the cluster's room."""

    def shortage(self, service: str) -> str:
        """Why the service has no room at all."""


class Drivers:
    def __init__(
        self, edge: str, boot_id: str, seed: int | None, orchestrator: Orchestrator | None = None
    ) -> None:
        self.orchestrator = orchestrator
        self._records = StartRecords(edge)
        self._boot_id = boot_id
        self._rng = random.Random(seed)
        self._engine: Engine | None = None
        self._wardens = Wardens(edge)

    async def stop_leftovers(self, config: EdgeConfig) -> None:
        """Stops the outside services that an earlier agent of this edge left running."""
        for record in list(self._records.read()):
            await stop_leftover(record, config, self._records)

    async def find_running(self, configs: Mapping[str, ServiceConfig]) -> list[str]:
        """The names of the outside services among these that are up already."""
        outside = [RunContext(n, c) for n, c in configs.items() if isinstance(c.driver, Outside)]
        drivers = [OutsideDriver(context, self._records) for context in outside]
        problems = await asyncio.gather(*(each.probe_ready(fresh=True) for each in drivers))
        await asyncio.gather(*(each.stop() for each in drivers))
        return [each.name for each, problem in zip(drivers, problems, strict=True) if not problem]

    async def prepare(self, config: EdgeConfig) -> None:
        """If the file has containers, checks that the engine is there and has their images."""
        images = {s.container.image for s in config.services.values() if s.container}
        if not images:
            return
        if self._engine is None:
            try:
                from edge_agent.services.drivers.engine import Engine
            except ImportError:
                raise SlotwiseError("containers need: pip install 'slotwise[docker]'") from None
            engine = Engine(config.name, self._boot_id, self._wardens)
            try:
                await engine.open()
            except BaseException:
                await engine.close()
                raise
            self._engine = engine
        for image in sorted(images):
            await self._engine.check_image(image)

    async def run_when_the_agent_ends(self, command: list[str]) -> None:
        """A warden runs it, so it is run even if the agent is killed."""
        plan = command, int(signal.SIGTERM), _LAST_COMMAND_SECONDS, True
        (await self._wardens.take()).run([], plan, Path("/"), inherited_environment())

    def make(self, context: RunContext) -> Driver:
        match settings := context.config.driver:
            case Process():
                return ProcessDriver(context, settings, self._wardens)
            case Container():
                from edge_agent.services.drivers.container import ContainerDriver

                assert self._engine is not None
                return ContainerDriver(context, settings, self._engine)
            case Outside():
                return OutsideDriver(context, self._records)
            case AlwaysThere():
                return AlwaysThereDriver(context)
            case Workload():
                assert self.orchestrator is not None
                return self.orchestrator.make(context, settings)
            case Emulate():
                return EmulatedDriver(context, settings, self._rng)

    async def close(self) -> None:
        if self._engine is not None:
            await self._engine.close()
        await self._wardens.close()
