"""Runs the translation of a large body in a process of its own.

Python's JSON library holds the interpreter's lock for the whole of a body, so in a thread it would
stall every other request. The process starts when it is needed, and ends once it has been idle, or
when its input closes. The standard process pool would outlive an agent that is killed.
"""

import asyncio
import pickle
import resource
import struct
import sys
from asyncio.subprocess import PIPE, Process
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

from slotwise.errors import InputError, SlotwiseError

_Result = TypeVar("_Result")
Job = Callable[[bytes], tuple[_Result, bytes]]
"""Takes a body, and gives a small result and another body. It can be pickled."""

_SMALL = 64 * 1024  # the worst of such bodies takes about 10 ms
_IDLE_SECONDS = 30.0
_MOST_MEMORY = 2 << 30
_LENGTH = struct.Struct("<Q")
_HOME = str(Path(__file__).parents[2])  # from where this package was imported


class Worker:
    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._process: Process | None = None
        self._ending: asyncio.TimerHandle | None = None

    async def run(self, job: Job[_Result], pieces: Iterator[bytes]) -> tuple[_Result, list[bytes]]:
        """Raises what the job does, which must be a SlotwiseError."""
        data = b""
        while len(data) <= _SMALL:
            if (piece := next(pieces, None)) is None:
                result, data = job(data)
                return result, [data]
            data += piece
        async with self._lock:
            if self._ending is not None:
                self._ending.cancel()
            try:
                outcome, output = await self._ask(chain([pickle.dumps(job), data], pieces))
            except BaseException as error:
                self._end()
                if isinstance(error, OSError | EOFError):
                    raise SlotwiseError("the process that translates large bodies failed") from None
                raise
            self._ending = asyncio.get_running_loop().call_later(_IDLE_SECONDS, self._end)
        if isinstance(outcome, SlotwiseError):
            raise outcome
        return outcome, output

    async def _ask(self, frames: Iterator[bytes]) -> tuple[Any, list[bytes]]:
        if self._process is None or self._process.returncode is not None:
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-m", __name__),
                stdin=PIPE,
                stdout=PIPE,
                cwd=_HOME,
                start_new_session=True,
            )
        writer, reader = self._process.stdin, self._process.stdout
        assert writer is not None and reader is not None
        for frame in frames:
            writer.write(_LENGTH.pack(len(frame)) * bool(frame) + frame)
            await writer.drain()
            await asyncio.sleep(0)
        writer.write(_LENGTH.pack(0))
        output = []
        while length := _LENGTH.unpack(await reader.readexactly(_LENGTH.size))[0]:
            output.append(await reader.readexactly(length))
        return pickle.loads(output[0]), output[1:]

    def _end(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with suppress(ProcessLookupError):
                process.kill()

    async def close(self) -> None:
        process = self._process
        if self._ending is not None:
            self._ending.cancel()
        self._end()
        if process is not None:
            await process.wait()


def _frames() -> Iterator[bytes]:
    """Of one message. Each has its length before it, and a length of 0 ends them."""
    read = sys.stdin.buffer.read
    while len(head := read(_LENGTH.size)) == _LENGTH.size and (length := _LENGTH.unpack(head)[0]):
        yield read(length)


def _do_one(frames: list[bytes]) -> None:
    try:
        outcome, data = pickle.loads(frames[0])(b"".join(frames[1:]))
    except SlotwiseError as error:
        outcome, data = error, b""
    except MemoryError:
        outcome, data = InputError("the body is too large to translate"), b""
    pieces = (data[at : at + _SMALL] for at in range(0, len(data), _SMALL))
    for frame in chain([pickle.dumps(outcome)], pieces, [b""]):
        sys.stdout.buffer.write(_LENGTH.pack(len(frame)) + frame)
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    with suppress(ValueError):  # the limit is lower already
        resource.setrlimit(resource.RLIMIT_DATA, (_MOST_MEMORY, _MOST_MEMORY))
    with suppress(BrokenPipeError):
        while message := list(_frames()):
            _do_one(message)
