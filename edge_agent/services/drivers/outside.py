"""A service that something else runs, and that commands start and stop."""

import asyncio
import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path

from edge_agent.endpoints.problems import Unanswered
from edge_agent.services.drivers.base import RunContext, ServiceError
from edge_agent.services.drivers.grace import Grace, Writes
from edge_agent.services.drivers.output import OutputPipe
from edge_agent.services.drivers.ports import servers_on
from edge_agent.services.drivers.served import GLANCE_SECONDS, ServedDriver
from edge_agent.services.state_file import (
    StateError,
    Stored,
    delete_state,
    file_name,
    read_state,
    state_path,
    write_state,
)
from edge_agent.transport.shortage import outlast
from slotwise.config.edge import EdgeConfig
from slotwise.config.service import ServiceConfig
from slotwise.errors import SlotwiseError
from slotwise.scheduling.causes import Cause

log = logging.getLogger(__name__)


class StartRecord(Stored):
    service: str
    address: str
    devices: str


class StartRecords:
    """On disk, the outside services that an edge has started and not stopped: a file for each.

    A record that is missing does little harm: the next boot counts whatever it finds running.
    """

    def __init__(self, edge: str) -> None:
        self._folder = state_path("started", edge)

    def path(self, service: str) -> Path:
        return self._folder / file_name(service)

    def write(self, service: str, address: str, devices: str) -> None:
        record = StartRecord(service=service, address=address, devices=devices)
        try:
            write_state(self.path(service), record)
        except StateError as error:
            log.warning("if the agent is killed, %s will be left running: %s", service, error)

    def delete(self, service: str) -> None:
        with suppress(StateError):
            delete_state(self.path(service))

    def read(self) -> Iterator[StartRecord]:
        for path in sorted(self._folder.glob("*")):
            try:
                if record := read_state(path, StartRecord):
                    yield record
            except StateError as error:
                log.warning("the note of a started service is passed over: %s", error)


class OutsideDriver(ServedDriver):
    def __init__(self, context: RunContext, records: StartRecords) -> None:
        super().__init__(context)
        self._records = records
        self._pipe = OutputPipe(self.output.feed)  # what start_command leaves behind may write on
        self._started = self._listens_asleep = False
        if context.reason is Cause.FOUND:  # it may be stopped before its start has begun
            self._take_charge()

    def _take_charge(self) -> None:
        """Makes the service this agent's to stop."""
        self._records.write(self.name, self.config.address or "", self.devices)
        self._started = True

    async def launch(self) -> None:
        self._take_charge()
        if self.config.evict == "sleep" and not await self.endpoint.probe_port():
            # A sleeper may well say that it is ready, and die of its first request.
            with suppress(ServiceError):
                await self.run_command("wake_command")
        if await self.probe_ready(fresh=True):
            await self.run_command("start_command", self._pipe)
        else:
            log.warning("%s is up already, so it is taken as started", self.name)

    async def sleep(self) -> None:
        await super().sleep()
        self._listens_asleep = not await self.endpoint.probe_port(GLANCE_SECONDS)

    async def check_sleeper(self) -> None:
        problem = await self.endpoint.probe_port(GLANCE_SECONDS) if self._listens_asleep else None
        if problem and self._listens_asleep:
            raise ServiceError(f"it died in its sleep: {problem}")

    async def wake(self) -> None:
        await self.check_sleeper()
        self._listens_asleep = False
        await super().wake()

    async def stop_once(self) -> str | None:
        """Runs the stop_command. Returns None once the service is gone, or else the problem."""
        pids = await self._visible_processes()
        writes = Writes(pids)
        if why := await self.run_stop_command():
            # After a start that failed, the stop may well fail too, with nothing there to stop.
            return None if await self.endpoint.probe_port() else why + self.last_words()
        # Many commands only send a signal. And a proxy in front of a service never closes its port.
        grace = Grace(self.config.stop_timeout, is_fixed=self.has_fixed_stop_timeout)
        ask_at = grace.ends_at
        while not await self.endpoint.probe_port(GLANCE_SECONDS):
            grace.note(has_written=writes.look(pids))
            if time.monotonic() > ask_at:
                if await self._is_only_a_proxy_left(is_writing=grace.is_extended):
                    return None
                # To run the command again could be a second signal, which would cut a save short.
                grace.note(has_written=writes.look(pids))
                if not grace.is_extended:
                    return "it still answers after its stop_command"
                if not self.is_saving:
                    self.tell_of_saving()
                ask_at = grace.ends_at
            await asyncio.sleep(GLANCE_SECONDS)
        return None

    async def _visible_processes(self) -> list[int]:
        """The server's processes, if they are local and their writing could earn more time."""
        if self.has_fixed_stop_timeout or not self.endpoint.address.is_loopback:
            return []
        return await outlast(partial(asyncio.to_thread, servers_on, self.port))

    async def _is_only_a_proxy_left(self, *, is_writing: bool) -> bool:
        """A proxy says at once that its server is gone. A server that saves says nothing."""
        has_probe = self.config.ready or self.config.ready_command or self.config.protocol == "grpc"
        problem = await self.probe_ready(fresh=False) if has_probe else None
        return problem is not None and not (is_writing and isinstance(problem, Unanswered))

    async def terminate(self) -> None:
        for attempt in count() if self._started else ():
            if not (why := await self.stop_once()):
                self._records.delete(self.name)
                break
            log.error("%s is not known to be gone, so its slot stays taken: %s", self.name, why)
            await asyncio.sleep(min(0.25 * 2 ** min(attempt, 10), 30))
        self._pipe.close()


async def stop_leftover(record: StartRecord, config: EdgeConfig, records: StartRecords) -> None:
    """Stops a service that an earlier agent started. Names change, so its address identifies it."""
    stoppable = {n: s for n, s in config.services.items() if s.start_command and s.address}
    names = [name for name, service in stoppable.items() if service.address == record.address]
    service = stoppable[record.service if record.service in names else names[0]] if names else None
    keys = service or ServiceConfig(address=record.address)
    driver = OutsideDriver(RunContext(record.service, keys, record.devices), records)
    try:
        if service is not None:
            log.warning("stopping %s, which an earlier agent left running", record.service)
            why = await driver.stop_once()
        else:
            why = None if await driver.endpoint.probe_port() else "the file has no way to stop it"
    finally:
        await driver.stop()
    if why:
        raise SlotwiseError(
            f"an earlier agent left {record.service} running, on room that would not be counted, "
            f"and {why}; stop it yourself, or delete {records.path(record.service)} to let it run"
        )
    records.delete(record.service)
