"""On disk, the outside services that an edge has started and not stopped: a file for each."""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from edge_agent.services.state_folder import file_name, state_path

log = logging.getLogger(__name__)

_FORMAT = 1


class Note(NamedTuple):
    service: str
    address: str
    devices: str


class Notes:
    def __init__(self, edge: str) -> None:
        self._folder = state_path("started", edge)

    def path(self, service: str) -> Path:
        return self._folder / file_name(service)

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
