"""Stops a container in good order: its stop signal, and then as much time as its grace allows.

The engine's own stop takes a fixed time, so it is not used. What must be known to go on with a stop
is kept in the container's name and labels, for the warden or the next agent if this one dies.
"""

import asyncio
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from time import monotonic
from typing import Any

from aiodocker import DockerError
from aiodocker.containers import DockerContainer

from edge_agent.services.drivers.family import descendants, read
from edge_agent.services.drivers.grace import LOOK_SECONDS, Grace, Writes

log = logging.getLogger(__name__)

TIMEOUT_LABEL = "slotwise.stop-timeout"
"""The `stop_timeout` in seconds, if the file gives one."""
_DEFAULT_SECONDS = 10.0
_TOLD = "slotwise-stopping-"
"""A container is renamed once it has had its signal. Many servers quit unsaved at a second one."""
_IDLE_NANOSECONDS = 1_000_000  # of CPU between two readings; Docker's init alone uses some
_CPU_READINGS = ("cpu_stats", "precpu_stats")
GONE, CONFLICT = 404, 409


@contextmanager
def tolerating(*statuses: int) -> Iterator[None]:
    """Suppresses the engine's errors with these HTTP statuses."""
    try:
        yield
    except DockerError as error:
        if error.status not in statuses:
            raise


class ContainerStop:
    def __init__(
        self, container: DockerContainer, on_saving: Callable[[], None], on_kill: Callable[[], None]
    ) -> None:
        self._container, self._on_saving, self._on_kill = container, on_saving, on_kill
        self._init, self._writes = 0, Writes([])
        self._disk_bytes: int | None = None

    def count_output(self, size: int) -> None:
        self._writes.output += size

    async def run(self, seconds: float, *, is_fixed: bool) -> None:
        """Returns when the container has exited or been killed. Raises aiodocker's errors."""
        with tolerating(GONE, CONFLICT):  # a conflict is that it no longer runs
            if (details := await self._container.show())["State"]["Running"]:
                await self._tell(details)
                await self._outwait(Grace(seconds, is_fixed=is_fixed))

    async def _tell(self, details: Mapping[str, Any]) -> None:
        container, was_told = self._container, details["Name"].startswith(f"/{_TOLD}")
        self._init = init_of(details)
        self._writes = Writes(self._processes(), already_told=was_told)
        if details["State"]["Paused"]:
            await container.unpause()
        if not was_told:
            await container.kill(signal=details["Config"].get("StopSignal") or "SIGTERM")
            with suppress(DockerError):  # it may have exited already
                await container.rename(f"{_TOLD}{details['Id'][:12]}")

    async def _outwait(self, grace: Grace) -> None:
        exit_, is_saving = asyncio.ensure_future(self._container.wait()), False
        try:
            while not (await asyncio.wait([exit_], timeout=LOOK_SECONDS))[0]:
                if not grace.is_fixed:
                    grace.note(has_written=await self._has_written())
                if grace.is_extended and not is_saving:
                    is_saving = True
                    self._on_saving()
                if monotonic() >= grace.ends_at and not exit_.done():
                    self._on_kill()
                    await self._container.kill()
                    break
            await exit_
        finally:
            exit_.cancel()

    def _processes(self) -> list[int]:
        """The container's processes but its init, which wakes every second in any case."""
        return descendants(self._init) if self._init else []

    async def _has_written(self) -> bool:
        if self._init:
            return self._writes.look(self._processes())
        # Its processes are out of sight, so any work that the engine reports may be a save.
        for stats in await self._container.stats(stream=False):
            rows = stats.get("blkio_stats", {}).get("io_service_bytes_recursive") or ()
            before, self._disk_bytes = self._disk_bytes, sum(row["value"] for row in rows)
            now, then = (stats[key]["cpu_usage"]["total_usage"] for key in _CPU_READINGS)
            return now - then > _IDLE_NANOSECONDS or before not in (None, self._disk_bytes)
        return False


async def stop_abandoned(container: DockerContainer) -> None:
    """Stops a container that no driver is in charge of, with the timeout in its labels."""
    with tolerating(GONE):
        details = await container.show()
        given, name = (details["Config"]["Labels"] or {}).get(TIMEOUT_LABEL), details["Id"][:12]
        if details["State"]["Running"]:
            log.info("stopping the container %s, which was left running", name)
            stop = ContainerStop(
                container,
                lambda: log.info("the container %s is still writing, so it is given time", name),
                lambda: log.warning("the container %s did not stop in time, so it is killed", name),
            )
            await stop.run(float(given or _DEFAULT_SECONDS), is_fixed=given is not None)


def init_of(details: Mapping[str, Any]) -> int:
    """The id of a container's first process, or 0 if it cannot be seen from here.

    The engine's process ids mean nothing to an agent in a container, or on another machine.
    """
    pid = int(details["State"]["Pid"])
    return pid if details["Id"].encode() in read(f"/proc/{pid}/cgroup") else 0
