"""On disk, the outside services that an edge has started and not stopped: a file for each."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from edge_agent.services.state_file import (
    StateError,
    Stored,
    delete_state,
    file_name,
    read_state,
    state_path,
    write_state,
)

log = logging.getLogger(__name__)


class StartRecord(Stored):
    service: str
    address: str
    devices: str


class StartRecords:
    """A record that is missing does little harm: the next boot counts whatever it finds running."""

    def __init__(self, edge: str) -> None:
        self._folder = state_path("started", edge)

    def path(self, service: str) -> Path:
        return self._folder / file_name(service)

    def write(self, service: str, address: str, devices: str) -> None:
        record = StartRecord(service=service, address=address, devices=devices)
        try:
            write_state(self.path(service), record)
        except StateError as error:
            log.warning("if the agent is killed, %s will be left running: %s", service, error)

    def delete(self, service: str) -> None:
        with suppress(StateError):
            delete_state(self.path(service))

    def read(self) -> Iterator[StartRecord]:
        for path in sorted(self._folder.glob("*")):
            try:
                if record := read_state(path, StartRecord):
                    yield record
            except StateError as error:
                log.warning("the note of a started service is passed over: %s", error)
