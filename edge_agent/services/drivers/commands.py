"""A service's commands: their variables, their environment, and running one to its end."""

import asyncio
import os
import signal
from asyncio.subprocess import DEVNULL, PIPE, Process
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from edge_agent.services.drivers.output import OutputPipe
from edge_agent.transport.shortage import outlast
from slotwise.config.service import ServiceConfig


def inherited_environment() -> dict[str, str]:
    """The agent's environment without its SLOTWISE_ variables, which may hold secrets."""
    return {key: value for key, value in os.environ.items() if not key.startswith("SLOTWISE_")}


async def spawn(
    words: Sequence[str],
    pipe: OutputPipe,
    env: dict[str, str],
    cwd: Path | None = None,
    *,
    talks: bool = False,
    keeps: Sequence[int] = (),
) -> Process:
    """Starts a process, or raises OSError. If it `talks`, its stdin and stdout are pipes.

    The descriptors that it `keeps` stay open in it.
    """

    async def attempt() -> Process:
        with pipe.lend() as output:
            return await asyncio.create_subprocess_exec(
                *words,
                stdin=PIPE if talks else DEVNULL,
                stdout=PIPE if talks else output,
                stderr=output,
                cwd=cwd,
                env=env,
                start_new_session=True,
                pass_fds=keeps,
            )

    return await outlast(attempt)


@dataclass(frozen=True, slots=True)
class CommandRunner:
    """Runs a service's commands in its folder, with its environment and variables."""

    config: ServiceConfig
    variables: dict[str, str]

    def fill(self, words: Sequence[str]) -> list[str]:
        for name, value in self.variables.items():
            words = [word.replace(f"${{{name}}}", value) for word in words]
        return list(words)

    def environment(self) -> dict[str, str]:
        own = zip(self.config.env, self.fill(list(self.config.env.values())), strict=True)
        return inherited_environment() | self.variables | dict(own)

    async def run(
        self,
        command: Sequence[str],
        on_output: Callable[[bytes], None],
        kept: OutputPipe | None = None,
    ) -> int:
        """Runs a command and returns its exit code. Cancelling kills it. Raises OSError.

        Its output goes through a pipe that is closed when it exits, unless one is `kept`.
        """
        with nullcontext(kept) if kept else closing(OutputPipe(on_output)) as pipe:
            words, folder = self.fill(command), self.config.folder()
            process = await spawn(words, pipe, self.environment(), folder)
            try:
                return await process.wait()
            finally:
                if process.returncode is None:
                    with suppress(ProcessLookupError):
                        os.killpg(process.pid, signal.SIGKILL)
