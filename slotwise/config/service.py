"""One service's keys in an edge file."""

import math
import os
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, InstanceOf
from pydantic.json_schema import SkipJsonSchema

from slotwise.config import drivers
from slotwise.config.document import Duration, Name, PositiveDuration, Section
from slotwise.config.home import Home
from slotwise.config.kinds import (
    Command,
    Count,
    Device,
    File,
    GrpcService,
    HeaderName,
    HeaderValue,
    Many,
    Port,
    ServiceUrl,
    StopSignal,
    Text,
    Url,
    UrlPath,
    Where,
)
from slotwise.config.memory import Sizes
from slotwise.config.params import NO_PARAMS, Metadata, OwnParams, Presets
from slotwise.config.values import Address
from slotwise.model import NO_ROOM, Allocation, ServiceSpec


def _is_a_path(source: str) -> bool:
    """As in Compose, any other word is the name of a volume, whatever files there are."""
    return "/" in source or source[0] in ".~"


def _url_alone(value: object) -> object:
    return {"url": value} if isinstance(value, str) else value


class Origin(Section):
    url: Url
    headers: dict[HeaderName, HeaderValue] = Field(default_factory=dict, repr=False)
    served_name: Annotated[str, Field(min_length=1)] | None = None


class Health(Section):
    path: UrlPath | None = None
    service: Text = ""
    every: PositiveDuration = 10.0
    timeout: PositiveDuration = 5.0
    failures: Count = 3


class ModelKeys(Section):
    """A service's keys for the model API, which its peers are told too."""

    metadata: Metadata = Field(default_factory=dict)
    params: OwnParams = NO_PARAMS
    presets: Presets = Field(default_factory=dict)
    heartbeat: PositiveDuration | None = None
    unlisted: bool = False


class ServiceConfig(ModelKeys):
    command: Command | None = None
    container: drivers.Container | None = None
    emulate: drivers.Emulate | None = None
    address: ServiceUrl | None = None
    workload: SkipJsonSchema[InstanceOf[drivers.Workload] | None] = None
    headers: dict[HeaderName, HeaderValue] = Field(default_factory=dict, repr=False)
    start_command: Command | None = None
    sleep_command: Command | None = None
    wake_command: Command | None = None
    port: Port | None = None
    ready: UrlPath | None = None
    ready_command: Command | None = None
    probe_headers: dict[HeaderName, HeaderValue] = Field(default_factory=dict, repr=False)
    env: dict[Annotated[str, Field(pattern=r"^[^=\x00]+$")], Text] = Field(default_factory=dict)
    vars: dict[str, Text] = Field(default_factory=dict)
    cwd: File = Field(default=Path(), validate_default=True)
    stop_command: Command | None = None
    stop_signal: StopSignal | None = None
    busy_command: Command | None = None
    health: Health | None = None

    size: Sizes = 1
    devices: Many[Device] = ()
    weight: Annotated[float, Field(ge=1e-6, le=1e6)] = 1.0
    evict: Literal["stop", "pause", "sleep"] = "stop"
    max_concurrency: Count | None = None
    max_queue: Count = 1024
    max_wait: PositiveDuration = 60.0
    queue_timeout: PositiveDuration = 600.0
    start_timeout: PositiveDuration = 120.0
    drain_timeout: Duration = 300.0
    stop_timeout: Duration = 10.0
    idle_timeout: PositiveDuration | None = None
    pinned: bool = False
    preload: bool = False
    max_copies: Count | None = None
    sticky: bool = False
    share: bool | None = None

    protocol: Literal["http", "grpc", "tcp", "wyoming"] = "http"
    listen: Where | None = None
    grpc_services: Many[GrpcService] = ()
    silence: PositiveDuration | None = None
    insecure: bool = False

    origin: Annotated[Origin | None, BeforeValidator(_url_alone)] = None
    on_miss: Literal["wait", "forward"] = "wait"
    aliases: Many[Name] = ()
    hosts: Many[Annotated[Name, AfterValidator(str.lower)]] = ()
    passive_paths: Many[UrlPath] = ()
    served_name: Annotated[str, Field(min_length=1)] | None = None
    description: Text = ""
    waiting_page: bool = False
    keep_prompts: bool = False

    _home: Home | None = None

    def model_post_init(self, context: Home | None, /) -> None:
        self._home = context

    def folder(self) -> Path:
        """The service's `cwd`, with its links followed as they are now."""
        return self._home.today(self.cwd) if self._home else self.cwd

    def mount(self, volume: str) -> str:
        """A volume as Docker takes it, with its path made absolute."""
        source, colon, rest = volume.partition(":")
        path = os.path.normpath(self.folder() / os.path.expanduser(source))
        return f"{path}{colon}{rest}" if _is_a_path(source) else volume

    @property
    def named_volumes(self) -> list[str]:
        volumes = self.container.volumes if self.container else ()
        sources = (each.partition(":")[0] for each in volumes)
        return [source for source in sources if not _is_a_path(source)]

    @property
    def server_command(self) -> tuple[str, ...]:
        """The words that run the server: its `command`, or its image and that one's command."""
        container = self.container
        return (container.image, *(container.command or ())) if container else self.command or ()

    def commands(self) -> dict[str, tuple[str, ...]]:
        """The service's commands by key, with ${PORT}, ${PID} and ${DEVICE} not yet filled in."""
        keys = [key for key in type(self).model_fields if key.endswith("command")]
        found = {key: getattr(self, key) for key in keys}
        found["container.command"] = self.container and self.container.command
        return {key: words for key, words in found.items() if words}

    @cached_property
    def driver(self) -> drivers.DriverSettings:
        """How the service is run. Loading has checked that its keys name exactly one way."""
        if section := self.emulate or self.container or self.workload:
            return section
        if self.command is not None:
            return drivers.Process(self.command, self.address)
        assert self.address is not None
        if self.start_command is not None:
            return drivers.Outside(self.address, self.start_command)
        return drivers.AlwaysThere(self.address)

    @cached_property
    def keeps_prompts(self) -> bool:
        """`keep_prompts` in the defaults is only for the commands that have a place for them."""
        return self.keep_prompts and any("${PROMPTS}" in word for word in self.command or ())

    def launch(self) -> tuple[object, ...]:
        """The values whose change calls for a restart."""
        cwd = self._home.relative(self.cwd) if self._home else self.cwd
        return self.driver, self.start_command, self.protocol, self.port, self.env, cwd

    @property
    def model_keys(self) -> ModelKeys:
        return self

    @property
    def always_there(self) -> bool:
        return isinstance(self.driver, drivers.AlwaysThere)

    @property
    def server_address(self) -> Address | None:
        """The host and the port of its `address`."""
        if self.address is None:
            return None
        parts = urlsplit(self.address)
        return Address(parts.hostname or "", parts.port or (443 if parts.scheme == "https" else 80))

    @property
    def local_port(self) -> int | None:
        """The fixed port that its server takes on the agent's own machine."""
        return None if self.container or self.workload else self.port

    @property
    def is_http(self) -> bool:
        return self.protocol == "http"

    @property
    def is_shared(self) -> bool:
        """Whether the service is offered to peers, which pass on only HTTP."""
        return self.share is not False and self.is_http

    @property
    def is_interchangeable(self) -> bool:
        """Whether any box's replica may serve any request, and not only one routed by its model."""
        return self.is_shared and (self.share is True or self.emulate is not None)

    @property
    def has_size(self) -> bool:
        return "size" in self.model_fields_set

    @property
    def total_size(self) -> int:
        return self.size if isinstance(self.size, int) else sum(self.size.values())

    def _allocs(self) -> tuple[Allocation, ...]:
        if self.always_there:
            return NO_ROOM
        if isinstance(self.size, dict):
            return (tuple(self.size.items()),)
        return tuple(((device, self.size),) for device in dict.fromkeys(self.devices))

    def spec(self, name: str, *, metered: bool = False) -> ServiceSpec:
        evict = "stop" if self.always_there else self.evict
        return ServiceSpec(
            name=name,
            size=1 if self.always_there else self.total_size,
            allocs=self._allocs(),
            sleeps=evict == "sleep",
            preload=self.preload,
            max_copies=self.max_copies or 0,
            one_a_box=self.address is not None or self.local_port is not None,
            sticky=self.sticky,
            shared=self.is_shared,
            interchangeable=self.is_interchangeable,
            metered=metered and not self.always_there,
            weight=self.weight,
            pauses=evict == "pause",
            slow_pause=self.evict == "pause" and self.container is not None,
            max_concurrency=self.max_concurrency,
            max_queue=self.max_queue,
            max_wait=self.max_wait,
            max_wait_grows="max_wait" not in self.model_fields_set,
            queue_timeout=self.queue_timeout,
            start_timeout=self.start_timeout,
            drain_timeout=self.drain_timeout,
            cuts_work="drain_timeout" in self.model_fields_set,
            idle_timeout=self.idle_timeout or math.inf,
            pinned=self.pinned or self.always_there,
            forwards_misses=self.on_miss == "forward",
            by_connection=self.protocol in ("tcp", "wyoming"),
        )
