"""The sizes that an edge has learned, in a file of the agent's state folder."""

import hashlib
import json
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, NonNegativeInt

from edge_agent.services.state_folder import state_path
from slotwise.config.edge import EdgeConfig
from slotwise.sizing.fit import Key
from slotwise.sizing.footprint import Footprint

log = logging.getLogger(__name__)

FORMAT = 1


class _Entry(BaseModel):
    service: str
    device: str
    launch: str
    peaks: dict[int, NonNegativeInt]
    is_measured: bool
    least: NonNegativeInt | None
    lacked: NonNegativeInt
    lacked_on: int


class _File(BaseModel):
    format: int = FORMAT
    edge: str
    capacities: dict[str, NonNegativeInt] = {}
    sizes: list[_Entry] = []


_OF_A_FOOTPRINT = {"peaks", "is_measured", "least", "lacked", "lacked_on"}


def launch_of(config: EdgeConfig, name: str) -> str:
    """What a size is good for. It is a hash, since a command or an `env` may hold a key."""
    service = config.services[name]
    kinds = {config.meters[d].kind for d in config.devices_for(service) if d in config.meters}
    keys = service.model_dump(include={"command", "container", "address", "start_command", "env"})
    text = json.dumps([keys, sorted(kinds)], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


class SizeStore:
    def __init__(self, edge: str) -> None:
        self.path, self._file = state_path("sizes", edge), _File(edge=edge)
        self._is_ours, self._has_failed = True, False
        try:
            self._file = _parsed(json.loads(self.path.read_bytes()))
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ValueError) as error:
            self._is_ours, why = False, str(error).partition("\n")[0]
            message = "sizes are learned anew, and not kept until %s is deleted: %s"
            log.warning(message, self.path, why)

    @property
    def capacities(self) -> Mapping[str, int]:
        """As they last were."""
        return self._file.capacities

    def footprints(self, launches: Mapping[str, str]) -> dict[Key, Footprint]:
        """Of the services that are still launched as they were."""
        return {
            (each.service, each.device): Footprint(**each.model_dump(include=_OF_A_FOOTPRINT))
            for each in self._file.sizes
            if launches.get(each.service) == each.launch
        }

    def update(
        self,
        footprints: Mapping[Key, Footprint],
        launches: Mapping[str, str],
        capacities: Mapping[str, int],
    ) -> bool:
        """Whether there is news to `write`. Services that the file no longer lists are kept."""
        sizes = [each for each in self._file.sizes if each.service not in launches]
        for (service, device), each in footprints.items():
            if each.peaks and service in launches:
                own = {name: getattr(each, name) for name in _OF_A_FOOTPRINT}
                sizes.append(
                    _Entry(service=service, device=device, launch=launches[service], **own)
                )
        before = self._file
        self._file = _File(edge=before.edge, capacities=dict(capacities), sizes=sizes)
        return self._is_ours and (self._file != before or self._has_failed)

    def write(self) -> None:
        """It blocks."""
        draft = Path(f"{self.path}.new")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("w", encoding="utf-8") as file:
                print(self._file.model_dump_json(), file=file, flush=True)
                os.fsync(file.fileno())
            draft.replace(self.path)
        except OSError as error:
            if not self._has_failed:
                message = "sizes will not outlast a restart: %s; STATE_DIRECTORY names a folder"
                log.warning(message, error)
            self._has_failed = True
        else:
            self._has_failed = False


def _parsed(stored: Any) -> _File:
    if isinstance(stored, dict) and stored.get("format") != FORMAT:
        raise ValueError(f"its format is {stored.get('format')!r}, and this release reads {FORMAT}")
    return _File.model_validate(stored)
