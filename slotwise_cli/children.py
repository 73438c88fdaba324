"""Other `slotwise` commands, run as processes that end when this one does."""

import asyncio
import json
import os
import signal
import sys
import tempfile
from asyncio.subprocess import DEVNULL, PIPE, Process
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from slotwise.errors import SlotwiseError
from slotwise_cli.lifetime import PARENT_VARIABLE, on_interrupt

_READY_SECONDS = 120
_STOP_SECONDS = 10
_Result = TypeVar("_Result")


class Child(NamedTuple):
    process: Process
    log: Path

    def failure(self) -> SlotwiseError:
        last = self.log.read_text(errors="replace").strip().rpartition("\n")[2]
        return SlotwiseError(f"the {self.log.stem} process failed: {last}")

    async def event(self, name: str, count: int = 1) -> dict[str, Any]:
        """Waits for so many such lines in a server's JSON log, and returns the last."""
        for _ in range(_READY_SECONDS * 20):
            lines = self.log.read_text(errors="replace").split("\n")[:-1]
            entries = (json.loads(line) for line in lines if line.startswith("{"))
            if len(found := [entry for entry in entries if entry.get("event") == name]) >= count:
                return dict(found[count - 1])
            if self.process.returncode is not None:
                break
            await asyncio.sleep(0.05)
        raise self.failure()

    async def report(self) -> dict[str, Any]:
        """Waits for a command that was given --json."""
        output, _ = await self.process.communicate()
        if not output:
            raise self.failure()
        return dict(json.loads(output))

    async def stop(self) -> None:
        with suppress(ProcessLookupError):
            self.process.terminate()
            try:
                await asyncio.wait_for(self.process.wait(), _STOP_SECONDS)
            except TimeoutError:
                self.process.kill()
                await self.process.wait()


class Children(AsyncExitStack):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder

    async def start(self, name: str, *arguments: object, module: str = "slotwise_cli") -> Child:
        # The user's own settings are for other servers than these.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("SLOTWISE_")}
        environment["STATE_DIRECTORY"] = str(self.folder / "state")  # so two demos can run at once
        log = self.folder / f"{name}.log"
        with log.open("wb") as stderr:
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", module, *map(str, arguments)),
                stdin=DEVNULL,
                stdout=PIPE,
                stderr=stderr,
                cwd=self.folder,
                env=environment | {PARENT_VARIABLE: str(os.getpid())},
                start_new_session=True,  # so that Ctrl-C reaches us alone, and we end them in order
            )
        child = Child(process, log)
        self.push_async_callback(child.stop)
        return child

    async def server(self, name: str, *arguments: object) -> tuple[Child, int, int]:
        """A controller or an agent on free ports, once it is ready, and those two ports."""
        ports = ("--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0")
        child = await self.start(name, *arguments, *ports, "--log-format", "json")
        ready = await child.event(f"{arguments[0]}_ready")
        return child, ready["listen"], ready["admin"]

    async def agent(self, edge: dict[str, Any], *flags: object) -> tuple[Child, str]:
        """An agent of this edge file that has its first table, and its URL."""
        file = self.folder / f"{edge['name']}.yaml"
        file.write_text(json.dumps(edge))
        agent, port, _ = await self.server(edge["name"], "agent", file, *flags)
        await agent.event("connected")
        return agent, f"http://127.0.0.1:{port}"

    async def share(self, agents: Sequence[tuple[Child, str]]) -> None:
        """Makes them peers, by a reload, since their ports are known only once they run."""
        for agent, _ in agents:
            file = agent.log.with_suffix(".yaml")
            peers = {"peers": [url for _, url in agents]}
            file.write_text(json.dumps(json.loads(file.read_text()) | peers))
            agent.process.send_signal(signal.SIGHUP)
        for agent, _ in agents if len(agents) > 1 else ():
            await agent.event("peer_up", len(agents) - 1)


async def with_children(work: Callable[[Children], Coroutine[Any, Any, _Result]]) -> _Result:
    """In a folder of their own. Ctrl-C ends them in order."""
    with tempfile.TemporaryDirectory(prefix="slotwise-demo-") as folder:
        async with Children(Path(folder)) as children:
            task = asyncio.create_task(work(children))
            on_interrupt(task.cancel)
            await asyncio.wait([task])
    if task.cancelled():
        raise KeyboardInterrupt
    return task.result()
