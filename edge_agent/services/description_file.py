"""What each service last said of itself, kept so that a client can be told while it is stopped."""

import asyncio

from pydantic import BaseModel, Field

from edge_agent.services.state_file import KeptFile, OfEdge


class _Entry(BaseModel):
    launch: str
    card: str  # the description, under the key that stored files have


class _File(OfEdge):
    services: dict[str, _Entry] = Field(default_factory=dict)


class DescriptionFile:
    def __init__(self, kind: str, edge: str) -> None:
        self._file = KeptFile(kind, _File(edge=edge))
        self._writing = asyncio.Lock()

    @property
    def services(self) -> list[str]:
        return list(self._file.content.services)

    def recall(self, service: str, launch: str) -> str | None:
        """The service's description, if it is still launched as it was when it gave that."""
        entry = self._file.content.services.get(service)
        return entry.card if entry is not None and entry.launch == launch else None

    async def keep(self, service: str, launch: str, description: str) -> None:
        entry = _Entry(launch=launch, card=description)
        if self._file.update(services=self._file.content.services | {service: entry}):
            async with self._writing:
                await asyncio.to_thread(self._file.write)
