"""A service as a process, with all that it forks."""

import asyncio
import logging
import signal
import socket
from contextlib import suppress
from functools import partial
from itertools import count

from edge_agent.services.drivers.base import RunContext, ServiceError
from edge_agent.services.drivers.commands import CommandRunner
from edge_agent.services.drivers.ports import any_listens, reserve_port
from edge_agent.services.drivers.served import ServedDriver
from edge_agent.services.drivers.warden import StopPlan
from edge_agent.services.drivers.wardens import Warden, Wardens
from edge_agent.transport.shortage import outlast
from slotwise.config.docker_run import runs_a_container
from slotwise.config.drivers import Process
from slotwise.config.service import ServiceConfig

log = logging.getLogger(__name__)


class ProcessDriver(ServedDriver):
    def __init__(self, context: RunContext, settings: Process, wardens: Wardens) -> None:
        # A stop_command is the sign of a server that runs elsewhere.
        config = context.config
        is_elsewhere = bool(config.stop_command or settings.address) or runs_a_container(config)
        super().__init__(context, accepts_early=is_elsewhere)
        self._settings, self._wardens = settings, wardens
        self._launch: asyncio.Task[None] | None = None
        self._warden: Warden | None = None
        self._reservation: socket.socket | None = None
        self._is_here = self._is_stopping = False

    def runner(self) -> CommandRunner:
        runner = super().runner()
        if self._warden is not None and self._warden.leader:
            runner.variables["PID"] = str(self._warden.leader)
        return runner

    async def launch(self) -> None:
        config = self.config
        if not config.folder().is_dir():
            raise ServiceError(f"its cwd, {config.cwd}, is not a folder")
        if self._settings.address is None:
            if not (reserved := await outlast(partial(reserve_port, config.port))):
                raise ServiceError(f"port {config.port} is already in use by another program")
            port, self._reservation = reserved
            self.use_port(port)
        self._launch = asyncio.create_task(self._spawn())
        await asyncio.shield(self._launch)

    async def _spawn(self) -> None:
        runner = self.runner()
        command, folder = runner.fill(self._settings.command), self.config.folder()
        self._warden = await self._wardens.take()
        plan, env = self._stop_plan(), runner.environment()
        self._warden.run(command, plan, folder, env, self.output.feed, self._on_event)

    def _stop_plan(self) -> StopPlan:
        config = self.config
        command = super().runner().fill(config.stop_command or ())  # the warden fills in ${PID}
        number = int(config.stop_signal or signal.SIGTERM)
        return command, number, config.stop_timeout, self.has_fixed_stop_timeout

    def reconfigure(self, config: ServiceConfig) -> None:
        super().reconfigure(config)
        if self._warden is not None and not self._is_stopping:
            self._warden.set_stop_plan(self._stop_plan())

    async def stranger(self) -> str | None:
        warden = self._warden
        assert warden is not None
        look = partial(asyncio.to_thread, lambda: any_listens(warden.family(), self.port))
        self._is_here = await outlast(look)
        if self._is_here or self.accepts_early:
            return None
        return f"port {self.port} answers, but not from a process that the command started"

    def processes(self) -> list[int]:
        """The command's processes, unless the server is elsewhere, as with `docker run`."""
        warden = self._warden
        return warden.family() if warden and (self._is_here or not self.accepts_early) else []

    def pause(self) -> None:
        super().pause()
        assert self._warden is not None
        self._warden.freeze()

    def resume(self) -> None:
        super().resume()
        assert self._warden is not None
        self._warden.thaw()

    async def terminate(self) -> None:
        if self._launch is None:
            return
        try:
            with suppress(ServiceError):
                await self._launch
            if (warden := self._warden) is not None:
                await self._end_everything(warden)
                self._wardens.give_back(warden)
        finally:
            if self._reservation is not None:
                self._reservation.close()

    async def _end_everything(self, warden: Warden) -> None:
        warden.set_stop_plan(self._stop_plan())
        self._is_stopping = True
        await warden.stop()
        if warden.following.done():  # it was killed, so it has not run the command
            await self._run_stop_command()
        # What runs elsewhere is beyond our signals, so only its port can show that it has gone.
        for attempt in count():
            if not self.accepts_early or await self.endpoint.probe_port():
                return
            await asyncio.sleep(min(0.05 * 2 ** min(attempt, 10), 10))
            if attempt >= 4:
                log.error("%s still listens, so its slot stays taken; stopping it again", self.name)
                await self._run_stop_command()

    def _on_event(self, kind: str, value: str) -> None:
        if kind == "exit":
            self.ended(ServiceError(_describe_exit(int(value)), int(value)))
        elif kind == "error":
            self.ended(ServiceError(value))
        elif kind == "writing":
            self.tell_of_saving()
        elif kind == "killed":
            self.tell_of_kill()
        elif kind == "slow":
            log.warning("the stop_command of %s is slow; its slot stays taken meanwhile", self.name)
        elif kind == "failed":
            log.warning("the stop_command of %s failed: it exited with code %s", self.name, value)

    async def _run_stop_command(self) -> None:
        command, runner = self.config.stop_command or (), self.runner()
        if not command or any("${PID}" in word for word in runner.fill(command)):
            return  # there is no process to name
        if why := await self.run_stop_command():
            log.warning("the stop_command of %s failed: %s", self.name, why)


def _describe_exit(code: int) -> str:
    if code < 0:
        return f"it was killed by signal {-code}"
    return f"it exited with code {code}" + " (a server must stay in the foreground)" * (code == 0)
