"""A service as a container on the Docker Engine API."""

import asyncio
from contextlib import suppress
from typing import Any

import aiohttp
from aiodocker import DockerError
from aiodocker.containers import DockerContainer

from edge_agent.services.drivers.base import RunContext, ServiceError
from edge_agent.services.drivers.commands import CommandRunner
from edge_agent.services.drivers.container_stop import TIMEOUT_LABEL, ContainerStop, init_of
from edge_agent.services.drivers.engine import SERVICE_LABEL, Engine, engine_errors
from edge_agent.services.drivers.family import descendants
from edge_agent.services.drivers.served import ServedDriver
from edge_agent.services.drivers.volumes import lasting_binds
from edge_agent.services.drivers.warden import OOM_SCORE_ADJ
from slotwise.config.drivers import Container

_UNLIMITED = aiohttp.ClientTimeout(total=None)


class ContainerDriver(ServedDriver):
    def __init__(self, context: RunContext, settings: Container, engine: Engine) -> None:
        super().__init__(context)
        self._settings, self._engine = settings, engine
        self._creation: asyncio.Task[DockerContainer] | None = None
        self._following: asyncio.Task[None] | None = None
        self._stop: ContainerStop | None = None
        self._init = 0

    def _definition(self, binds: list[str]) -> dict[str, Any]:
        settings, port = self._settings, str(self._settings.port)
        inside = CommandRunner(self.config, self.runner().variables | {"PORT": port})
        env = inside.variables | self.config.env
        which: dict[str, object] = {"Count": -1}
        if isinstance(settings.gpus, tuple):
            listed = ",".join(settings.gpus).replace("${DEVICE}", env.get("DEVICE", ""))
            which = {"DeviceIDs": listed.split(",")}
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
                "DeviceRequests": [which | {"Capabilities": [["gpu"]]}] if settings.gpus else [],
                "Init": True,  # as process 1, most servers would ignore SIGTERM
                "OomScoreAdj": OOM_SCORE_ADJ,
            },
        }

    async def launch(self) -> None:
        image = await self._engine.check_image(self._settings.image)
        with engine_errors(f"run the image {self._settings.image}"):
            binds = await lasting_binds(self._engine, self.name, self.config, image)
            self._engine.in_use.add(self.name)
            # Shielded, or a start that is called off could leave a container that we never hear of.
            self._creation = asyncio.create_task(
                self._engine.docker.containers.create(self._definition(binds))
            )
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
            self._stop = ContainerStop(
                self._creation.result(), self.tell_of_saving, self.tell_of_kill
            )
            # If the engine is away, `clear` goes on with the stop once it is back.
            with suppress(ServiceError), engine_errors("stop the container"):
                await self._stop.run(self.config.stop_timeout, is_fixed=self.has_fixed_stop_timeout)
        # By its labels, since a creation whose answer was lost may have made one too.
        await self._engine.clear(self.name)
        if self._following is not None:
            self._following.cancel()
