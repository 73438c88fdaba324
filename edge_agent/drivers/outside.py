"""A service that something else runs, and that commands start and stop."""

import asyncio
import hashlib
import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import count
from pathlib import Path

from edge_agent.drivers.base import ServiceError
from edge_agent.drivers.output import OutputPipe
from edge_agent.drivers.served import ServedDriver
from edge_agent.drivers.warden import LONGEST_STOP_COMMAND
from edge_agent.http.upstream import Upstream
from slotwise.config.service import ServiceConfig

log = logging.getLogger(__name__)


class Notes:
    """On disk, the outside services that an edge has started and not stopped: a file for each."""

    def __init__(self, edge: str) -> None:
        own = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
        shared = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
        self.folder = Path(own or f"{shared}/slotwise", "started", _digest(edge))

    def write(self, service: str, devices: str) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with (self.folder / _digest(service)).open("w", encoding="utf-8") as file:
                print(service, devices, sep="\n", end="", file=file, flush=True)
                os.fsync(file.fileno())
        except OSError as error:
            log.warning("if the agent is killed, %s will be left running: %s", service, error)

    def strike(self, service: str) -> None:
        with suppress(OSError):
            (self.folder / _digest(service)).unlink()

    def read(self) -> Iterator[tuple[str, str]]:
        """Each service, with its devices."""
        with suppress(OSError):
            for path in sorted(self.folder.iterdir()):
                service, _, devices = path.read_text("utf-8", "replace").partition("\n")
                yield service, devices


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:24]


class OutsideDriver(ServedDriver):
    accepts_early = True  # as Docker's port proxy would

    def __init__(self, name: str, config: ServiceConfig, devices: str, notes: Notes) -> None:
        super().__init__(name, config, devices)
        self.host, self.port = self.upstream.address
        self._notes = notes
        self._pipe = OutputPipe(self.output.feed)  # what start_command leaves behind may write on
        self.started = False

    @cached_property
    def upstream(self) -> Upstream:
        return Upstream(self.config.address or "", relayed=True)

    async def start(self) -> None:
        if self.config.start_command is not None:
            await super().start()

    async def launch(self) -> None:
        self._notes.write(self.name, self.devices)
        self.started = True
        await self.run_command("start_command", self._pipe)

    async def why_gone(self, *, broken: bool) -> str | None:
        """What is always there cannot be restarted, so its requests do not wait for that."""
        return await super().why_gone(broken=broken) if self.started else None

    async def stop_once(self) -> bool:
        try:
            async with asyncio.timeout(LONGEST_STOP_COMMAND):
                await self.run_command("stop_command")
        except (ServiceError, TimeoutError) as error:
            why = str(error) or "its stop_command never ended"
            log.error("%s is not known to be gone: %s%s", self.name, why, self.last_words())
            return False
        self._notes.strike(self.name)
        return True

    async def terminate(self) -> None:
        for attempt in count():
            if not self.started or await self.stop_once():
                break
            # After a start that failed, the stop may well fail too, with nothing there to stop.
            if await self.probe_port():
                self._notes.strike(self.name)
                break
            await asyncio.sleep(min(0.25 * 2 ** min(attempt, 10), 30))
        self._pipe.close()
