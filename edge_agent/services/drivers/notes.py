"""On disk, the outside services that an edge has started and not stopped: a file for each."""

import hashlib
import json
import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

log = logging.getLogger(__name__)

_FORMAT = 1


class Note(NamedTuple):
    service: str
    address: str
    devices: str


class Notes:
    def __init__(self, edge: str) -> None:
        own = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
        shared = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
        self._folder = Path(own or f"{shared}/slotwise", "started", _digest(edge))

    def path(self, service: str) -> Path:
        return self._folder / _digest(service)

    def write(self, note: Note) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with self.path(note.service).open("w", encoding="utf-8") as file:
                print(json.dumps({"format": _FORMAT, **note._asdict()}), file=file, flush=True)
                os.fsync(file.fileno())
        except OSError as error:
            log.warning("if the agent is killed, %s will be left running: %s", note.service, error)

    def strike(self, service: str) -> None:
        with suppress(OSError):
            self.path(service).unlink()

    def read(self) -> Iterator[Note]:
        for path in sorted(self._folder.glob("*")):
            try:
                stored = json.loads(path.read_bytes())
                yield Note(*(str(stored[field]) for field in Note._fields))
            except (OSError, ValueError, LookupError, TypeError) as error:
                log.warning("the note of a started service, %s, cannot be read: %r", path, error)


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:24]
