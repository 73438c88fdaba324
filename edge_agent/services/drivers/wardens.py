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

_SPARE_SECONDS = 2.0


class Warden:
    def __init__(self, process: Process, pipe: OutputPipe) -> None:
        self._process, self.pipe = process, pipe
        self.leader = 0
        """The service's first process, while any of its family lives."""
        self.stopped = asyncio.Event()
        """Set when the stop that was asked for is over, or the warden is."""
        self.on_exit: Callable[[str], None] = lambda _: None
        self.on_stop_news: Callable[[str, str], None] = lambda kind, value: None
        self.following = asyncio.create_task(self._follow())

    @classmethod
    async def spawn(cls, locks: Sequence[int]) -> "Warden":
        pipe, words = OutputPipe(), (sys.executable, "-I", "-S", script.__file__, *map(str, locks))
        try:
            process = await spawn(words, pipe, inherited_environment(), talks=True, keeps=locks)
        except OSError as error:
            raise ServiceError(f"cannot create a process of {sys.executable}: {error}") from None
        return cls(process, pipe)

    def run(
        self, command: Sequence[str], terms: script.Terms, cwd: Path, env: dict[str, str]
    ) -> None:
        if not self.following.done():
            self.stopped.clear()
        self.set_terms(terms)
        self.tell(script.RUN + marshal.dumps((list(command), str(cwd), env)).hex().encode())

    def set_terms(self, terms: script.Terms) -> None:
        self.tell(script.TERMS + marshal.dumps(terms).hex().encode())

    async def stop(self) -> None:
        """Returns when the service and its stop command are gone."""
        on_output = self.pipe.on_output

        def count(data: bytes) -> None:
            self.tell(b"%b%d" % (script.HEARD, len(data)))
            on_output(data)

        self.pipe.drain()
        self.pipe.on_output = count
        self.tell(script.STOP)
        await self.stopped.wait()

    def tell(self, order: bytes) -> None:
        if (stdin := self._process.stdin) is not None and not stdin.is_closing():
            with suppress(OSError, RuntimeError):  # it has just exited
                stdin.write(order + b"\n")

    def family(self) -> list[int]:
        return descendants(self._process.pid)

    def freeze(self) -> None:
        self._signal_group(signal.SIGSTOP)
        self.tell(script.FREEZE)

    def thaw(self) -> None:
        self._signal_group(signal.SIGCONT)
        self.tell(script.THAW)

    def dismiss(self) -> None:
        """It stops the service, if that is still due, and exits."""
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
            elif kind == "stopped":
                self.stopped.set()
            elif kind in ("exit", "error"):
                self.on_exit(value if kind == "error" else _describe_exit(int(value)))
            else:
                self.on_stop_news(kind, value)
        await self._process.wait()
        self._signal_group(signal.SIGKILL)
        self.on_exit("its warden was killed")
        self.leader = 0
        self.stopped.set()
        self.pipe.close()
        self.dismiss()


class Wardens:
    """A warden whose service is gone waits a moment for the next, which spares a swap its start."""

    def __init__(self, edge: str) -> None:
        self._edge = edge
        self._all: set[Warden] = set()
        self._spare: dict[Warden, asyncio.TimerHandle] = {}

    async def take(self) -> Warden:
        while self._spare:
            warden, timer = self._spare.popitem()
            timer.cancel()
            if not warden.following.done():
                return warden
        with lock_for_wardens(self._edge) as locks:
            warden = await Warden.spawn(locks)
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
