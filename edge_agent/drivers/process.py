"""A service as a process, with all that it forks."""

import asyncio
import json
import logging
import os
import random
import signal
import socket
import sys
from asyncio.subprocess import DEVNULL, PIPE, STDOUT, Process
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from edge_agent.drivers.base import ServiceError
from edge_agent.drivers.served import ServedDriver
from slotwise.config.edge import ServiceConfig

log = logging.getLogger(__name__)

_WARDEN = str(Path(__file__).with_name("warden.py"))
# Below the range that the kernel gives outgoing connections, one of which could otherwise take the
# port while the service is loading.
_PORTS = range(20_000, 32_000)
_ports_in_use: set[int] = set()


async def spawn_warden(
    command: Sequence[str], stop_command: Sequence[str], **options: Any
) -> Process:
    warden = await asyncio.create_subprocess_exec(
        *(sys.executable, "-I", "-S", _WARDEN), stdin=PIPE, start_new_session=True, **options
    )
    orders = json.dumps({"command": command, "stop_command": stop_command})
    tell(warden, orders.encode() + b"\n")
    return warden


def tell(warden: Process, order: bytes) -> None:
    if warden.stdin is not None and not warden.stdin.is_closing():
        with suppress(OSError, RuntimeError):  # it has just exited
            warden.stdin.write(order)


def _is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


class ProcessDriver(ServedDriver):
    def __init__(self, name: str, config: ServiceConfig) -> None:
        super().__init__(name, config)
        # A stop_command is the sign of a server that runs elsewhere, as `docker run` does.
        self.accepts_early = config.stop_command is not None
        self._launch: asyncio.Task[Process] | None = None
        self._following: asyncio.Task[None] | None = None
        self._warden_pid = self._leader = 0

    def _fill(self, words: Sequence[str] | None) -> list[str]:
        return [word.replace("${PORT}", str(self.port)) for word in words or ()]

    def _environment(self) -> dict[str, str]:
        """The agent's own, less its settings, which is where its secrets are."""
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("SLOTWISE_")}
        own = dict(zip(self.config.env, self._fill(list(self.config.env.values())), strict=True))
        return inherited | {"PORT": str(self.port)} | own

    async def launch(self) -> None:
        config = self.config
        wanted = [config.port] if config.port else random.sample(_PORTS, 50)
        port = next((p for p in wanted if p not in _ports_in_use and _is_free(p)), None)
        if port is None:
            raise ServiceError(f"port {wanted[0]} is already in use by another program")
        if not config.cwd.is_dir():
            raise ServiceError(f"its cwd, {config.cwd}, is not a folder")
        self.port = port
        _ports_in_use.add(port)
        self._launch = asyncio.create_task(self._spawn())
        await asyncio.shield(self._launch)

    async def _spawn(self) -> Process:
        try:
            warden = await spawn_warden(
                self._fill(self.config.command),
                self._fill(self.config.stop_command),
                stdout=PIPE,
                stderr=PIPE,
                cwd=self.config.cwd,
                env=self._environment(),
            )
        except OSError as error:
            raise ServiceError(f"cannot create a process: {error}") from None
        self._warden_pid = warden.pid
        self._following = asyncio.create_task(self._follow(warden))
        return warden

    async def _follow(self, warden: Process) -> None:
        assert warden.stdout is not None and warden.stderr is not None
        copying = asyncio.create_task(self._copy_output(warden.stderr))
        async for line in warden.stdout:
            kind, _, value = line.decode().strip().partition(" ")
            if kind == "pid":
                self._leader = int(value)
                continue
            await asyncio.wait([copying], timeout=0.05)  # for its last words
            self.ended(value if kind == "error" else _describe_exit(int(value)))
        if await warden.wait() != 0:
            self._signal_group(signal.SIGKILL)
        self._leader = 0
        self.ended("its warden was killed")
        await asyncio.wait([copying], timeout=1)
        copying.cancel()
        if warden.stdin is not None:
            warden.stdin.close()

    async def _copy_output(self, stream: asyncio.StreamReader) -> None:
        while data := await stream.read(65536):
            self.output.feed(data)
            if len(data) > 16384:
                await asyncio.sleep(0.001)  # a flood must not have the loop to itself

    async def stranger(self) -> str | None:
        if self.accepts_early or await asyncio.to_thread(self._listens):
            return None
        return f"port {self.port} answers, but not from a process that the command started"

    def _listens(self) -> bool:
        try:
            family = psutil.Process(self._warden_pid).children(recursive=True)
        except psutil.Error:
            return False
        for process in family:
            try:
                sockets = process.net_connections("tcp")
            except psutil.AccessDenied:
                return True  # it runs as another user, so there is no telling
            except psutil.Error:
                continue
            if any(s.status == psutil.CONN_LISTEN and s.laddr.port == self.port for s in sockets):
                return True
        return False

    def _signal_group(self, number: int) -> None:
        if self._leader:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._leader, number)

    def pause(self) -> None:
        super().pause()
        self._signal_group(signal.SIGSTOP)

    def resume(self) -> None:
        super().resume()
        self._signal_group(signal.SIGCONT)

    async def terminate(self) -> None:
        if self._launch is None:
            return
        try:
            with suppress(ServiceError):
                await self._end_family(await self._launch)
        finally:
            _ports_in_use.discard(self.port)

    async def _end_family(self, warden: Process) -> None:
        assert self._following is not None
        try:
            async with asyncio.timeout(self.config.stop_timeout):
                if self.config.stop_command:
                    self._signal_group(signal.SIGCONT)
                    await self._run_stop_command()
                tell(warden, b"T")
                await asyncio.shield(self._following)
        except TimeoutError:
            log.warning("%s did not stop within stop_timeout, so it is killed", self.name)
            tell(warden, b"K")
            await self._following

    async def _run_stop_command(self) -> None:
        words = [
            w.replace("${PID}", str(self._leader)) for w in self._fill(self.config.stop_command)
        ]
        if not self._leader and any("${PID}" in word for word in self.config.stop_command or ()):
            return  # there is no process to name, and to `kill`, 0 means the whole group
        try:
            stopper = await asyncio.create_subprocess_exec(
                *words,
                stdin=DEVNULL,
                stdout=PIPE,
                stderr=STDOUT,
                cwd=self.config.cwd,
                env=self._environment() | {"PID": str(self._leader)},
                start_new_session=True,
            )
        except OSError as error:
            log.warning("cannot run the stop_command of %s: %s", self.name, error)
            return
        assert stopper.stdout is not None
        try:
            await self._copy_output(stopper.stdout)
            code = await stopper.wait()
        finally:
            if stopper.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(stopper.pid, signal.SIGKILL)
        if code:
            log.warning("the stop_command of %s exited with code %d", self.name, code)
        else:
            await self.ends_within(self.config.stop_timeout / 2)


def _describe_exit(code: int) -> str:
    if code < 0:
        return f"it was killed by signal {-code}"
    return f"it exited with code {code}" + " (a server must stay in the foreground)" * (code == 0)
