"""The agent's side of its wardens."""

import asyncio
import marshal
import os
import signal
import sys
from asyncio.subprocess import Process
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from edge_agent.services.drivers import warden as script
from edge_agent.services.drivers.base import ServiceError
from edge_agent.services.drivers.commands import inherited_environment, spawn
from edge_agent.services.drivers.output import OutputPipe

_SPARE_SECONDS = 2.0


class Warden:
    def __init__(self, process: Process, pipe: OutputPipe) -> None:
        self._process, self.pipe = process, pipe
        self.leader = 0
        """The service's first process, while any of its family lives."""
        self.gone = asyncio.Event()
        self.gone.set()
        self.on_exit: Callable[[str], None] = lambda _: None
        self.following = asyncio.create_task(self._follow())

    @classmethod
    async def spawn(cls) -> "Warden":
        pipe, words = OutputPipe(), (sys.executable, "-I", "-S", script.__file__)
        try:
            process = await spawn(words, pipe, inherited_environment(), talks=True)
        except OSError as error:
            raise ServiceError(f"cannot create a process of {sys.executable}: {error}") from None
        return cls(process, pipe)

    def run(
        self, command: Sequence[str], stop_command: Sequence[str], cwd: Path, env: dict[str, str]
    ) -> None:
        if command and not self.following.done():
            self.gone.clear()
        orders = marshal.dumps((list(command), list(stop_command), str(cwd), env))
        self.tell(script.RUN + orders.hex().encode())

    def tell(self, order: bytes) -> None:
        if (stdin := self._process.stdin) is not None and not stdin.is_closing():
            with suppress(OSError, RuntimeError):  # it has just exited
                stdin.write(order + b"\n")

    def family(self) -> list[int]:
        return script.descendants(self._process.pid)

    def freeze(self) -> None:
        self._signal_group(signal.SIGSTOP)
        self.tell(script.FREEZE)

    def thaw(self) -> None:
        self._signal_group(signal.SIGCONT)
        self.tell(script.THAW)

    def dismiss(self) -> None:
        """It kills what is left, runs the stop command if that is still due, and exits."""
        if self._process.stdin is not None:
            self._process.stdin.close()

    def _signal_group(self, number: int) -> None:
        if self.leader:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.leader, number)

    async def _follow(self) -> None:
        assert self._process.stdout is not None
        async for line in self._process.stdout:
            kind, _, value = line.decode().strip().partition(" ")
            self.pipe.drain()  # for its last words
            if kind == "pid":
                self.leader = int(value)
            elif kind == "gone":
                self.leader = 0
                self.gone.set()
            else:
                self.on_exit(value if kind == "error" else _describe_exit(int(value)))
        await self._process.wait()
        self._signal_group(signal.SIGKILL)
        self.on_exit("its warden was killed")
        self.leader = 0
        self.gone.set()
        self.pipe.close()
        self.dismiss()


class Wardens:
    """A warden whose service is gone waits a moment for the next, which spares a swap its start."""

    def __init__(self) -> None:
        self._all: set[Warden] = set()
        self._spare: dict[Warden, asyncio.TimerHandle] = {}

    async def take(self) -> Warden:
        while self._spare:
            warden, timer = self._spare.popitem()
            timer.cancel()
            if not warden.following.done():
                return warden
        warden = await Warden.spawn()
        self._all.add(warden)
        warden.following.add_done_callback(lambda _: self._all.discard(warden))
        return warden

    def give_back(self, warden: Warden) -> None:
        warden.tell(script.STAND_DOWN)
        later = asyncio.get_running_loop().call_later
        self._spare[warden] = later(_SPARE_SECONDS, self._retire, warden)

    def _retire(self, warden: Warden) -> None:
        self._spare.pop(warden).cancel()
        warden.dismiss()

    async def close(self) -> None:
        """One that was not given back still has work to do, and finishes it by itself."""
        leaving = [warden.following for warden in self._spare]
        for warden in list(self._spare):
            self._retire(warden)
        for warden in self._all:
            warden.dismiss()
        await asyncio.gather(*leaving)


def _describe_exit(code: int) -> str:
    if code < 0:
        return f"it was killed by signal {-code}"
    return f"it exited with code {code}" + " (a server must stay in the foreground)" * (code == 0)
