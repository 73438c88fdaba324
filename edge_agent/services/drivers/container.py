"""A service as a container on the Docker Engine API."""

import asyncio
import json
import posixpath
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import aiohttp
from aiodocker import DockerError
from aiodocker.containers import DockerContainer

from edge_agent.services.drivers.base import RunContext, ServiceError
from edge_agent.services.drivers.commands import CommandRunner
from edge_agent.services.drivers.container_stop import TIMEOUT_LABEL, ContainerStop, init_of
from edge_agent.services.drivers.engine import EDGE_LABEL, SERVICE_LABEL, Engine, engine_errors
from edge_agent.services.drivers.family import descendants
from edge_agent.services.drivers.gpus import gpu_settings
from edge_agent.services.drivers.served import ServedDriver
from edge_agent.services.drivers.warden import OOM_SCORE_ADJ
from edge_agent.services.state_file import file_name
from slotwise.config.drivers import Container
from slotwise.config.service import ServiceConfig

_UNLIMITED = aiohttp.ClientTimeout(total=None)


class ContainerDriver(ServedDriver):
    def __init__(self, context: RunContext, settings: Container, engine: Engine) -> None:
        super().__init__(context)
        self._settings, self._engine = settings, engine
        self._creation: asyncio.Task[DockerContainer] | None = None
        self._following: asyncio.Task[None] | None = None
        self._stop: ContainerStop | None = None
        self._init = 0

    def _definition(self, binds: list[str], version: Mapping[str, Any]) -> dict[str, Any]:
        settings, port = self._settings, str(self._settings.port)
        inside = CommandRunner(self.config, self.runner().variables | {"PORT": port})
        env = inside.variables | self.config.env
        ids = None
        if isinstance(settings.gpus, tuple):
            ids = ",".join(settings.gpus).replace("${DEVICE}", env.get("DEVICE", "")).split(",")
        labels = self._engine.labels | {SERVICE_LABEL: self.name}
        if self.has_fixed_stop_timeout:
            labels[TIMEOUT_LABEL] = str(self.config.stop_timeout)
        return {
            "Image": settings.image,
            "Cmd": settings.command and inside.fill(settings.command),
            "Env": inside.fill([f"{key}={value}" for key, value in env.items()]),
            "Labels": labels,
            "ExposedPorts": {f"{port}/tcp": {}},
            "StopSignal": self.config.stop_signal and self.config.stop_signal.name,
            "HostConfig": {
                "PortBindings": {f"{port}/tcp": [{"HostIp": "127.0.0.1", "HostPort": ""}]},
                "Binds": binds,
                **(gpu_settings(ids, version) if settings.gpus else {}),
                "Init": True,  # as process 1, most servers would ignore SIGTERM
                "OomScoreAdj": OOM_SCORE_ADJ,
            },
        }

    async def launch(self) -> None:
        image = await self._engine.check_image(self._settings.image)
        with engine_errors(f"run the image {self._settings.image}"):
            binds = await _lasting_binds(self._engine, self.name, self.config, image)
            version = await self._engine.docker.version() if self._settings.gpus else {}
            definition = self._definition(binds, version)
            self._engine.in_use.add(self.name)
            # Shielded, or a start that is called off could leave a container that we never hear of.
            creation = self._engine.docker.containers.create(definition)
            self._creation = asyncio.create_task(creation)
            container = await asyncio.shield(self._creation)
            await container.start()
            self._following = asyncio.create_task(self._follow(container))
            if not (bindings := await container.port(self._settings.port)):
                raise await asyncio.shield(self._end)
            self.use_port(int(bindings[0]["HostPort"]))
            self._init = init_of(await container.show())

    def processes(self) -> list[int]:
        return [self._init, *descendants(self._init)] if self._init else []

    async def _follow(self, container: DockerContainer) -> None:
        try:
            with engine_errors("follow the container"):
                with suppress(DockerError):  # not every logging driver can be read
                    lines = container.log(stdout=True, stderr=True, follow=True, timeout=_UNLIMITED)
                    async for text in lines:
                        self.output.feed(data := text.encode())
                        if self._stop is not None:
                            self._stop.count_output(len(data))
                        await asyncio.sleep(0)
                code = (await container.wait(timeout=_UNLIMITED))["StatusCode"]
            self.ended(ServiceError(f"it exited with code {code}", code))
        except ServiceError as error:
            self.ended(error)

    async def settle(self) -> None:
        assert self._creation is not None
        container = self._creation.result()
        with engine_errors("pause the container" if self.paused else "resume the container"):
            await (container.pause() if self.paused else container.unpause())

    async def terminate(self) -> None:
        if self._creation is None:
            return
        await asyncio.wait([self._creation])
        if self._creation.exception() is None:
            container = self._creation.result()
            self._stop = ContainerStop(container, self.tell_of_saving, self.tell_of_kill)
            # If the engine is away, `clear` goes on with the stop once it is back.
            with suppress(ServiceError), engine_errors("stop the container"):
                await self._stop.run(self.config.stop_timeout, is_fixed=self.has_fixed_stop_timeout)
        # By its labels, since a creation whose answer was lost may have made one too.
        await self._engine.clear(self.name)
        if self._following is not None:
            self._following.cancel()


async def _lasting_binds(
    engine: Engine, service: str, config: ServiceConfig, image: Mapping[str, Any]
) -> list[str]:
    """One replica's mounts. A volume that would be anonymous gets a name, so that it lasts."""
    assert config.container is not None
    declared = (image.get("Config") or {}).get("Volumes") or ()
    unnamed = {_normal(path): "" for path in declared}  # each with its options, such as `:ro`
    binds = []
    for volume in config.container.volumes:
        first, colon, rest = volume.partition(":")
        if rest.startswith("/"):
            binds.append(config.mount(volume))
            unnamed.pop(_normal(rest.partition(":")[0]), None)
        else:
            unnamed[_normal(first)] = colon + rest
    for path, options in unnamed.items():
        name = _volume_name(engine.edge, service, path)
        labels = {EDGE_LABEL: engine.edge, SERVICE_LABEL: service}
        volumes: Any = engine.docker.volumes  # aiodocker gives it no types
        await volumes.create({"Name": name, "Labels": labels})
        binds.append(f"{name}:{path}{options}")
    return binds


def _volume_name(edge: str, service: str, path: str) -> str:
    """Users' data is found by this name, so it must never change.

    Docker allows few characters in it, so a hash keeps apart the names that read alike.
    """
    readable = "-".join(re.findall(r"[A-Za-z0-9_.]+", f"{edge} {service} {path}"))[:100]
    return f"slotwise-{readable}-{file_name(json.dumps([edge, service, path]))[:12]}"


def _normal(path: str) -> str:
    return posixpath.normpath("/" + path.lstrip("/"))
