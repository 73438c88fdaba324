"""A command that prints the bytes in use, and then the bytes in all."""

import os
import re
import select
import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from edge_agent.memory.meters.base import Families, MeterError, card_reading
from edge_agent.services.drivers.commands import inherited_environment
from slotwise.config.values import parse_size
from slotwise.sizing.device import Reading

COMMAND_SECONDS = 5.0
_AMOUNT = r"(\d{1,15}(?:\.\d+)?(?: ?[kKMGT]i?B| ?B)?)"
_BOTH = re.compile(rf"{_AMOUNT}[\s,/]+{_AMOUNT}")
_MOST_OUTPUT = 4096


class Command:
    rest_seconds = 1.0

    def __init__(self, words: Sequence[str], folder: Path) -> None:
        self._words, self._folder = words, folder

    def read(self, families: Families) -> Reading:
        text = self._output().strip()
        if not (found := _BOTH.fullmatch(text)):
            raise MeterError(f"it printed {text[:40]!r}, and not the bytes in use and in all")
        return card_reading(parse_size(found[1]), parse_size(found[2]))

    def _start(self) -> subprocess.Popen[bytes]:
        try:
            return subprocess.Popen(
                self._words,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                cwd=self._folder,
                env=inherited_environment(),
                start_new_session=True,
            )
        except OSError as error:
            raise MeterError(f"{self._words[0]} cannot be run: {error.strerror}") from None

    def _output(self) -> str:
        process = self._start()
        assert process.stdout is not None
        output, pipe, deadline = b"", process.stdout.fileno(), time.monotonic() + COMMAND_SECONDS
        try:
            while select.select([pipe], [], [], max(deadline - time.monotonic(), 0))[0]:
                if not (more := os.read(pipe, _MOST_OUTPUT)):
                    break
                if len(output := output + more) > _MOST_OUTPUT:
                    raise MeterError("it printed far more than two numbers")
            if code := process.wait(max(deadline - time.monotonic(), 0)):
                raise MeterError(f"it exited with code {code}")
        except subprocess.TimeoutExpired:
            raise MeterError(f"it did not end within {COMMAND_SECONDS:g} s") from None
        finally:
            process.stdout.close()
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
        return output.decode(errors="replace")
