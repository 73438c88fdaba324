"""A service as a process, with all that it forks."""

import asyncio
import logging
import signal
from contextlib import suppress
from functools import partial
from itertools import count

from edge_agent.services.drivers.base import ServiceError
from edge_agent.services.drivers.commands import Setting
from edge_agent.services.drivers.listeners import any_listens
from edge_agent.services.drivers.ports import PortClaim, claim_port
from edge_agent.services.drivers.served import ServedDriver
from edge_agent.services.drivers.warden import Terms
from edge_agent.services.drivers.wardens import Warden, Wardens
from edge_agent.transport.shortage import outlast
from slotwise.config.service import ServiceConfig

log = logging.getLogger(__name__)


class ProcessDriver(ServedDriver):
    def __init__(self, name: str, config: ServiceConfig, devices: str, wardens: Wardens) -> None:
        super().__init__(name, config, devices)
        # A stop_command is the sign of a server that runs elsewhere, as `docker run` does.
        self.accepts_early = config.stop_command is not None or config.address is not None
        self._wardens = wardens
        self._launch: asyncio.Task[None] | None = None
        self._warden: Warden | None = None
        self._claim: PortClaim | None = None
        self._is_here = self._is_stopping = False

    def setting(self) -> Setting:
        setting = super().setting()
        if self._warden is not None and self._warden.leader:
            setting.variables["PID"] = str(self._warden.leader)
        return setting

    async def launch(self) -> None:
        config = self.config
        if not config.folder().is_dir():
            raise ServiceError(f"its cwd, {config.cwd}, is not a folder")
        if config.address is not None:  # it runs its server there
            self.port = self.endpoint.address.port
        elif claim := await outlast(partial(claim_port, config.port)):
            self._claim, self.port = claim, claim.port
        else:
            raise ServiceError(f"port {config.port} is already in use by another program")
        self._launch = asyncio.create_task(self._spawn())
        await asyncio.shield(self._launch)

    async def _spawn(self) -> None:
        config, setting = self.config, self.setting()
        self._warden = warden = await self._wardens.take()
        warden.on_exit, warden.pipe.on_output = self.ended, self.output.feed
        warden.on_stop_news = self._on_stop_news
        command = setting.fill(config.command or ())
        warden.run(command, self._terms(), config.folder(), setting.environment())

    def _terms(self) -> Terms:
        config = self.config
        command = super().setting().fill(config.stop_command or ())  # the warden fills in ${PID}
        number = int(config.stop_signal or signal.SIGTERM)
        return command, number, config.stop_timeout, self.has_fixed_stop_timeout

    def reconfigure(self, config: ServiceConfig) -> None:
        super().reconfigure(config)
        if self._warden is not None and not self._is_stopping:
            self._warden.set_terms(self._terms())

    async def stranger(self) -> str | None:
        warden = self._warden
        assert warden is not None
        look = partial(asyncio.to_thread, lambda: any_listens(warden.family(), self.port))
        self._is_here = await outlast(look)
        if self._is_here or self.accepts_early:
            return None
        return f"port {self.port} answers, but not from a process that the command started"

    def processes(self) -> list[int]:
        """Those of a `docker run` or an `ssh` are not the server."""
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
            if self._claim is not None:
                self._claim.release()

    async def _end_everything(self, warden: Warden) -> None:
        warden.set_terms(self._terms())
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

    def _on_stop_news(self, kind: str, value: str) -> None:
        if kind == "writing":
            self.tell_of_saving()
        elif kind == "killed":
            self.tell_of_kill()
        elif kind == "slow":
            log.warning("the stop_command of %s is slow; its slot stays taken meanwhile", self.name)
        elif kind == "failed":
            log.warning("the stop_command of %s failed: it exited with code %s", self.name, value)

    async def _run_stop_command(self) -> None:
        command, setting = self.config.stop_command or (), self.setting()
        if not command or any("${PID}" in word for word in setting.fill(command)):
            return  # there is no process to name
        if why := await self.run_stop_command():
            log.warning("the stop_command of %s failed: %s", self.name, why)
