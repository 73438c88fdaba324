"""What a server's processes were started with, as /proc shows it.

A saved slot names neither weights nor flags. Restored into a server with other ones of the same
shape, it is taken, and gives wrong answers. So each is kept with a fingerprint of all of this.
"""

import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from edge_agent.services.drivers.family import read
from slotwise.errors import SlotwiseError
from slotwise.weights.header import parts_of

_CODE = re.compile(rb"^\S+ ..x. \S+ \S+ \S+ +(/.*)$", re.MULTILINE)  # in /proc/PID/maps
_OF_THE_RUN = re.compile(r"(PORT|DEVICE|\w+_VISIBLE_DEVICES)=")
_WRITTEN = ("tee", "--log-file", "LLAMA_LOG_FILE", "LLAMA_ARG_LOG_FILE")


class ChangedError(SlotwiseError):
    def __init__(self, path: str) -> None:
        super().__init__(
            f"{os.path.basename(path)} changed as it started, so what it loaded is unknown"
        )


class Launch(NamedTuple):
    words: list[str]
    variables: list[str]
    folder: str
    code: set[str]
    """The programs and libraries that it has loaded."""

    def setting(self, flag: str, variable: str) -> str:
        given = dict(each.partition("=")[::2] for each in self.variables)
        return dict(pairwise(self.words)).get(flag) or given.get(variable, "")

    @property
    def api_key(self) -> str:
        keys = self.setting("--api-key", "LLAMA_API_KEY").split(",")
        if file := self.setting("--api-key-file", "LLAMA_ARG_API_KEY_FILE"):
            lines = read(os.path.join(self.folder, file)).decode(errors="replace").splitlines()
            keys += (line for line in lines if not line.startswith("#"))
        return next((key for key in map(str.strip, keys) if key and key.isprintable()), "")

    def fingerprint(self, port: int, model: str, began: float) -> str:
        """Raises ChangedError if a file has changed since the run `began`."""
        settings = [*self.words, *(each for each in self.variables if not _OF_THE_RUN.match(each))]
        stamps = []
        for path in sorted({*self.code, *self._files(model)}):
            try:
                link, file = os.lstat(path), os.stat(path)
            except OSError:  # a library that has been replaced is listed as deleted
                raise ChangedError(path) from None
            if max(link.st_ctime, file.st_ctime) >= began:
                raise ChangedError(path)
            stamps.append((path, file.st_ino, file.st_size, file.st_mtime_ns, file.st_ctime_ns))
        text = repr(([re.sub(rf"(?<!\d){port}(?!\d)", "", each) for each in settings], stamps))
        return hashlib.sha256(text.encode(errors="replace")).hexdigest()

    def _files(self, model: str) -> Iterator[str]:
        """Any that a flag or a variable names, also as in `a.gguf:0.5,b.gguf:1`."""
        given = [word for before, word in pairwise(["", *self.words]) if before not in _WRITTEN]
        for name, _, value in (each.partition("=") for each in self.variables):
            given += [value] * (name.startswith("LLAMA_") and name not in _WRITTEN)
        for word in (model, *given):
            for name in {word, *re.split(r"[,:=]", word)}:
                with suppress(ValueError):
                    if os.path.isfile(path := os.path.join(self.folder, name)):
                        yield from map(str, parts_of(Path(path)))


def launch_of(pids: Sequence[int]) -> Launch | None:
    """None unless all of the processes can be read."""
    words, variables, code, folder = list[str](), set[str](), set[str](), ""
    for pid in pids:
        command, maps = read(f"/proc/{pid}/cmdline"), read(f"/proc/{pid}/maps")
        if not (command and maps):
            return None
        words += os.fsdecode(command).split("\0")
        variables.update(os.fsdecode(read(f"/proc/{pid}/environ")).split("\0"))
        code.update(map(os.fsdecode, _CODE.findall(maps)))
        folder = os.path.realpath(f"/proc/{pid}/cwd")
    # A GPU's device files, and code that was made in memory, are no program.
    code = {path for path in code if not path.startswith(("/dev/", "/memfd:"))}
    return Launch(words, sorted(variables), folder, code) if pids else None
