"""The Docker engine, and clearing it of an edge's containers.

Run as a module with labels as its arguments, it removes the containers that bear them. A warden
does that if the agent dies.
"""

import asyncio
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import aiodocker
import aiohttp

from edge_agent.services.drivers.base import ServiceError
from edge_agent.services.drivers.warden import STAND_DOWN
from edge_agent.services.drivers.wardens import Warden

log = logging.getLogger(__name__)

EDGE_LABEL, SERVICE_LABEL, BOOT_LABEL = "slotwise.edge", "slotwise.daemon", "slotwise.boot"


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
    found = await docker.containers.list(all=True, filters={"label": list(labels)})
    await asyncio.gather(*(remove(docker, container.id) for container in found))
    return len(found)


async def insist(docker: aiodocker.Docker, labels: Sequence[str], whose: str) -> None:
    """As `remove_labelled`, but it outlasts an outage of the engine."""
    for attempt in count():
        try:
            with engine_errors(f"remove the container of {whose}"):
                await remove_labelled(docker, labels)
            return
        except ServiceError as error:
            if attempt % 30 == 0:
                log.error("%s; its slot stays taken until it is known to be gone", error)
            await asyncio.sleep(min(0.25 * (attempt + 1), 1))


async def remove(docker: aiodocker.Docker, container: str) -> None:
    """Returns when the container is gone, whoever removed it."""
    while True:
        try:
            await docker.containers.container(container).delete(force=True, v=True)
        except aiodocker.DockerError as error:
            if error.status == 409:  # someone else is removing it
                await asyncio.sleep(0.05)
                continue
            if error.status != 404:
                raise
        return


class Engine:
    def __init__(self, edge: str, boot_id: str) -> None:
        self.labels = {EDGE_LABEL: edge, BOOT_LABEL: boot_id}
        self._warden: Warden | None = None
        self._clearing: set[str] = set()
        with engine_errors("run containers"):
            self.docker = aiodocker.Docker()

    async def open(self) -> None:
        """Removes what an earlier agent of this edge left, before anything is started."""
        with engine_errors("run containers"):
            left = await remove_labelled(self.docker, [f"{EDGE_LABEL}={self.labels[EDGE_LABEL]}"])
        if left:
            log.warning("removed %d containers that an earlier agent left", left)
        sweep = [sys.executable, "-m", __name__, f"{BOOT_LABEL}={self.labels[BOOT_LABEL]}"]
        self._warden = await Warden.spawn()
        self._warden.run([], sweep, Path.cwd(), dict(os.environ))

    async def clear(self, service: str) -> None:
        """Returns when the service is known to have no container, however long that takes."""
        labels = self.labels | {SERVICE_LABEL: service}
        self._clearing.add(service)
        await insist(self.docker, [f"{key}={value}" for key, value in labels.items()], service)
        self._clearing.discard(service)

    async def check_image(self, image: str) -> None:
        with engine_errors(f"find the image {image}"):
            try:
                await self.docker.images.inspect(image)
            except aiodocker.DockerError as error:
                if error.status != 404:
                    raise
                message = f"the Docker engine has no image {image}; pull or build it first"
                raise ServiceError(message) from None

    async def close(self) -> None:
        if self._warden is not None:
            if not self._clearing:
                self._warden.tell(STAND_DOWN)
            self._warden.dismiss()
            await asyncio.wait([self._warden.following], timeout=1)
        await self.docker.close()


async def _sweep(labels: Sequence[str]) -> None:
    async with aiodocker.Docker() as docker:
        await insist(docker, labels, "a dead agent")


if __name__ == "__main__" and sys.argv[1:]:
    asyncio.run(_sweep(sys.argv[1:]))
