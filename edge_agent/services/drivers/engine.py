"""The Docker engine, and clearing it of an edge's containers.

Run as a module with labels as its arguments, it stops and removes the containers that bear them. A
warden does that if the agent dies.
"""

import asyncio
import logging
import os
import signal
import socket
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import aiodocker
import aiohttp
from aiodocker.containers import DockerContainer

from edge_agent.services.drivers.base import ServiceError
from edge_agent.services.drivers.container_stop import CONFLICT, GONE, stop_abandoned, tolerating
from edge_agent.services.drivers.grace import LONGEST_SAVE
from edge_agent.services.drivers.wardens import Warden, Wardens
from edge_agent.services.locks import lock_on_engine

log = logging.getLogger(__name__)

EDGE_LABEL, SERVICE_LABEL, BOOT_LABEL = "slotwise.edge", "slotwise.service", "slotwise.boot"
_SWEEP_SECONDS = LONGEST_SAVE + 60.0


@contextmanager
def engine_errors(doing: str) -> Iterator[None]:
    try:
        yield
    except aiodocker.DockerError as error:
        unreachable = "cannot reach the Docker engine: " * (error.status == 900)
        raise ServiceError(f"cannot {doing}: {unreachable}{error.message}") from None
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise ServiceError(f"cannot {doing}: cannot reach the Docker engine: {error}") from None


async def remove_labelled(docker: aiodocker.Docker, labels: Sequence[str]) -> int:
    """Stops and removes the containers with these labels. Returns how many there were."""
    found = await docker.containers.list(all=True, filters={"label": list(labels)})
    await asyncio.gather(*map(_remove, found))
    return len(found)


async def insist(docker: aiodocker.Docker, labels: Sequence[str], whose: str) -> None:
    """Tries `remove_labelled` until it succeeds, so as to outlast an outage of the engine."""
    for attempt in count():
        try:
            with engine_errors(f"remove the container of {whose}"):
                await remove_labelled(docker, labels)
            return
        except ServiceError as error:
            if attempt % 30 == 0:
                log.error("%s; its slot stays taken until it is known to be gone", error)
            await asyncio.sleep(min(0.25 * (attempt + 1), 1))


async def _remove(container: DockerContainer) -> None:
    """Stops a container, and returns when it is gone, whoever removed it. Its volumes stay."""
    await stop_abandoned(container)
    while True:
        with tolerating(CONFLICT):  # someone else is removing it
            with tolerating(GONE):
                await container.delete(force=True)
            return
        await asyncio.sleep(0.05)


class Engine:
    def __init__(self, edge: str, boot_id: str, wardens: Wardens) -> None:
        self.edge, self.labels = edge, {EDGE_LABEL: edge, BOOT_LABEL: boot_id}
        self.in_use: set[str] = set()
        """The services that may have a container."""
        self._wardens = wardens
        self._warden: Warden | None = None
        self._lock: socket.socket | None = None
        with engine_errors("run containers"):
            self.docker = aiodocker.Docker()

    async def open(self) -> None:
        """Removes what an earlier agent of this edge left, before anything is started."""
        with engine_errors("run containers"):
            self._lock = lock_on_engine(self.edge, (await self.docker.system.info())["ID"])
            left = await remove_labelled(self.docker, [f"{EDGE_LABEL}={self.edge}"])
        if left:
            log.warning("removed %d containers that an earlier agent left", left)
        sweep = [sys.executable, "-m", __name__, f"{BOOT_LABEL}={self.labels[BOOT_LABEL]}"]
        self._warden = await self._wardens.take()
        plan = sweep, int(signal.SIGTERM), _SWEEP_SECONDS, True
        self._warden.run([], plan, Path.cwd(), dict(os.environ))

    async def clear(self, service: str) -> None:
        """Returns when the service is known to have no container, however long that takes."""
        labels = self.labels | {SERVICE_LABEL: service}
        await insist(self.docker, [f"{key}={value}" for key, value in labels.items()], service)
        self.in_use.discard(service)

    async def check_image(self, image: str) -> dict[str, Any]:
        """Returns the engine's description of an image. Raises ServiceError if it has none."""
        with engine_errors(f"find the image {image}"), tolerating(GONE):
            return await self.docker.images.inspect(image)
        raise ServiceError(f"the Docker engine has no image {image}; pull or build it first")

    async def close(self) -> None:
        if self._warden is not None and not self.in_use:
            self._wardens.give_back(self._warden)
        if self._lock is not None:
            self._lock.close()
        await self.docker.close()


async def _sweep(labels: Sequence[str]) -> None:
    async with aiodocker.Docker() as docker:
        await insist(docker, labels, "a dead agent")


if __name__ == "__main__" and sys.argv[1:]:
    asyncio.run(_sweep(sys.argv[1:]))
