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
from edge_agent.services.drivers.family import descendants
from edge_agent.services.drivers.output import OutputPipe
from edge_agent.services.locks import lock_for_wardens

_IDLE_SECONDS = 2.0


def _ignore(*_: object) -> None:
    pass


class Warden:
    _process: Process
    following: asyncio.Task[None]
    """Reads the warden's events, and is done once the warden has exited."""

    def __init__(self) -> None:
        self.leader = 0
        """The service's first process, while any of its family lives."""
        self._pipe = OutputPipe(self._pass_on)
        self._is_stopping, self._stopped = False, asyncio.Event()
        self._on_output: Callable[[bytes], None] = _ignore
        self._on_event: Callable[[str, str], None] = _ignore

    async def spawn(self, locks: Sequence[int]) -> None:
        words = (sys.executable, "-I", "-S", script.__file__, *map(str, locks))
        env = inherited_environment()
        try:
            self._process = await spawn(words, self._pipe, env, talks=True, keeps=locks)
        except OSError as error:
            raise ServiceError(f"cannot create a process of {sys.executable}: {error}") from None
        self.following = asyncio.create_task(self._follow())

    def run(
        self,
        command: Sequence[str],
        plan: script.StopPlan,
        cwd: Path,
        env: dict[str, str],
        on_output: Callable[[bytes], None] = _ignore,
        on_event: Callable[[str, str], None] = _ignore,
    ) -> None:
        """Runs a service. `on_event` is given the first word and the rest of the warden's lines."""
        self._on_output, self._on_event, self._is_stopping = on_output, on_event, False
        if not self.following.done():
            self._stopped.clear()
        self.set_stop_plan(plan)
        self.send(script.RUN + marshal.dumps((list(command), str(cwd), env)).hex().encode())

    def set_stop_plan(self, plan: script.StopPlan) -> None:
        self.send(script.PLAN + marshal.dumps(plan).hex().encode())

    async def stop(self) -> None:
        """Returns when the service and its stop command are gone, or the warden is."""
        self._pipe.drain()
        self._is_stopping = True
        self.send(script.STOP)
        await self._stopped.wait()

    def _pass_on(self, data: bytes) -> None:
        if self._is_stopping:
            self.send(b"%b%d" % (script.OUTPUT_READ, len(data)))
        self._on_output(data)

    def send(self, instruction: bytes) -> None:
        if (stdin := self._process.stdin) is not None and not stdin.is_closing():
            with suppress(OSError, RuntimeError):  # it has just exited
                stdin.write(instruction + b"\n")

    def family(self) -> list[int]:
        return descendants(self._process.pid)

    def freeze(self) -> None:
        self._signal_group(signal.SIGSTOP)
        self.send(script.FREEZE)

    def thaw(self) -> None:
        self._signal_group(signal.SIGCONT)
        self.send(script.THAW)

    def dismiss(self) -> None:
        """Makes the warden exit, after it has stopped any service that it still has."""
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
            self._pipe.drain()  # for its last words
            if kind == "pid":
                self.leader = int(value)
            elif kind == "gone":
                self.leader = 0
            elif kind == "stopped":
                self._stopped.set()
            else:
                self._on_event(kind, value)
        await self._process.wait()
        self._signal_group(signal.SIGKILL)
        self._on_event("error", "its warden was killed")
        self.leader = 0
        self._stopped.set()
        self._pipe.close()
        self.dismiss()


class Wardens:
    """A warden whose service is gone waits a moment for the next, so a swap need not spawn one."""

    def __init__(self, edge: str) -> None:
        self._edge = edge
        self._all: set[Warden] = set()
        self._idle: dict[Warden, asyncio.TimerHandle] = {}

    async def take(self) -> Warden:
        while self._idle:
            warden, timer = self._idle.popitem()
            timer.cancel()
            if not warden.following.done():
                return warden
        warden = Warden()
        with lock_for_wardens(self._edge) as locks:
            await warden.spawn(locks)
        self._all.add(warden)
        warden.following.add_done_callback(lambda _: self._all.discard(warden))
        return warden

    def give_back(self, warden: Warden) -> None:
        warden.send(script.RELEASE)
        later = asyncio.get_running_loop().call_later
        self._idle[warden] = later(_IDLE_SECONDS, self._retire, warden)

    def _retire(self, warden: Warden) -> None:
        self._idle.pop(warden).cancel()
        warden.dismiss()

    async def close(self) -> None:
        """Dismisses all wardens. One that was not given back finishes its stop by itself."""
        leaving = [warden.following for warden in self._idle]
        for warden in list(self._idle):
            self._retire(warden)
        for warden in self._all:
            warden.dismiss()
        await asyncio.gather(*leaving)
