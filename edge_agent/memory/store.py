"""The sizes that an edge has learned, in a file of the agent's state folder."""

import hashlib
import json
from collections.abc import Mapping

from pydantic import BaseModel, Field, NonNegativeInt

from edge_agent.services.state_file import KeptFile, OfEdge
from slotwise.config.edge import EdgeConfig
from slotwise.sizing.fit import Key
from slotwise.sizing.footprint import Footprint


class _Entry(BaseModel):
    service: str
    device: str
    launch: str
    peaks: dict[int, NonNegativeInt]
    is_measured: bool
    least: NonNegativeInt | None
    lacked: NonNegativeInt
    lacked_on: int
    recent: tuple[NonNegativeInt, ...] = ()
    loaded: NonNegativeInt = 0
    lacked_to_start: NonNegativeInt = 0
    weights: NonNegativeInt = 0


class _File(OfEdge):
    capacities: dict[str, NonNegativeInt] = Field(default_factory=dict)
    sizes: list[_Entry] = Field(default_factory=list)


_OF_A_FOOTPRINT = _Entry.model_fields.keys() - {"service", "device", "launch"}


def launch_of(config: EdgeConfig, name: str) -> str:
    """What a size or a description is good for, as a hash: a command or an `env` may hold a key."""
    service = config.services[name]
    kinds = {config.meters[d].kind for d in config.devices_for(service) if d in config.meters}
    keys = service.model_dump(include={"command", "container", "address", "start_command", "env"})
    text = json.dumps([keys, sorted(kinds)], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


class SizeStore:
    def __init__(self, edge: str) -> None:
        self.file = KeptFile("sizes", _File(edge=edge))

    @property
    def capacities(self) -> Mapping[str, int]:
        """As they last were."""
        return self.file.content.capacities

    def footprints(self, launches: Mapping[str, str]) -> dict[Key, Footprint]:
        """Of the services that are still launched as they were."""
        return {
            (each.service, each.device): Footprint(**each.model_dump(include=_OF_A_FOOTPRINT))
            for each in self.file.content.sizes
            if launches.get(each.service) == each.launch
        }

    def update(
        self,
        footprints: Mapping[Key, Footprint],
        launches: Mapping[str, str],
        capacities: Mapping[str, int],
    ) -> bool:
        """Whether it needs a `write`. Services that the file no longer lists are kept."""
        sizes = [each for each in self.file.content.sizes if each.service not in launches]
        for (name, device), each in footprints.items():
            if each.peaks and name in launches:
                own = {field: getattr(each, field) for field in _OF_A_FOOTPRINT}
                # The other readings say nothing new, and would cost a write each.
                own["recent"] = (each.peak,) * (each.peak > each.sure_peak)
                sizes.append(_Entry(service=name, device=device, launch=launches[name], **own))
        return self.file.update(capacities=dict(capacities), sizes=sizes)
