"""The keys at the top of an edge file. docs/reference/configuration.md describes each."""

import math
import socket
from ipaddress import ip_network
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field

from slotwise.clients.keys import KeySpec
from slotwise.config.document import Name, PositiveDuration, Section
from slotwise.config.home import Home
from slotwise.config.kinds import Count, File, Many, Network, Size, Text, Url, WebOrigin, Where
from slotwise.config.known_servers import completed
from slotwise.config.kubernetes import Kubernetes
from slotwise.config.memory import (
    AUTO,
    Capacities,
    Megabytes,
    Meter,
    Meters,
    SleepCapacity,
    by_device,
    in_words,
)
from slotwise.config.service import ServiceConfig
from slotwise.config.values import Address
from slotwise.model import EdgeSpec, Objective


class Embedded(Section):
    listen: Where = Address("127.0.0.1", 7070)
    admin: Where = Address("127.0.0.1", 7071)
    policy: Literal["ucb-whittle", "q-whittle", "lru", "longest-queue", "greedy-dual"] = (
        "ucb-whittle"
    )
    store: str = "slotwise.db"
    insecure: bool = False


class PromptStore(Section):
    folder: File | None = None
    size: Size | None = None
    max_age: PositiveDuration = 7200.0
    writes_a_day: Size = 100 * 10**9


class Models(Section):
    """Where models are found. `slotwise_cli.models` turns them into services."""

    folders: Annotated[Many[Annotated[Text, Field(min_length=1)]], Field(min_length=1)] = ("auto",)
    server: Text = ""


def _folders_alone(value: object) -> object:
    return value if isinstance(value, dict | Models | None) else {"folders": value}


ModelsKey = Annotated[Models | None, BeforeValidator(_folders_alone)]


class Security(Section):
    api_keys_file: File | None = None
    tls_cert: File | None = None
    tls_key: File | None = None
    agent_token_file: File | None = None
    reader_token_file: File | None = None
    controller_ca: File | None = None
    client_cert: File | None = None
    client_key: File | None = None
    operator_token_file: File | None = None
    peer_token_file: File | None = None
    peer_ca: File | None = None


class NamedClient(Section):
    weight: Annotated[float, Field(ge=1e-3, le=1e3)] = 1.0
    max_concurrency: Count | None = None
    services: Many[Name] = ()
    """If it is left out, the key may use them all."""


class EdgeConfig(Section):
    name: Name = Field(default_factory=socket.gethostname)
    capacity: Capacities
    meter: Meters | None = None
    sleep_capacity: SleepCapacity | None = None
    listen: Where = Address("127.0.0.1", 8080)
    admin: Where = Address("127.0.0.1", 8081)
    grpc_listen: Where | None = None
    url: Url | None = None
    peers: Many[Url] = ()
    controllers: Many[Where] = ()
    embedded: Embedded = Embedded()
    objective: Objective = Objective.PER_REQUEST
    access_log: File | None = None
    max_body: Size = 256_000_000
    cors: Many[WebOrigin] | None = None
    trusted_proxies: Many[Network] = (ip_network("127.0.0.0/8"), ip_network("::1"))
    security: Security = Security()
    clients: dict[Name, NamedClient] = Field(default_factory=dict)
    models: ModelsKey = None
    kubernetes: Kubernetes | None = None
    prompt_store: PromptStore = PromptStore()
    defaults: dict[str, Any] = Field(default_factory=dict)
    services: dict[Name, Annotated[ServiceConfig, AfterValidator(completed)]]
    choices: dict[Name, Many[Name]] = Field(default_factory=dict)
    default_model: Name | None = None

    _folder: Path = Path()

    def model_post_init(self, context: Home | None, /) -> None:
        self._folder = context.folder if context else Path()

    @property
    def folder(self) -> Path:
        """The folder from which the file's relative paths start."""
        return self._folder

    @property
    def is_a_front_door(self) -> bool:
        return not (self.services or self.finds_services)

    @property
    def finds_services(self) -> bool:
        """Whether services come and go with no change to the file."""
        return self.models is not None or self.kubernetes is not None

    @property
    def total_capacity(self) -> int:
        return sum(by_device(self.capacity).values())

    @property
    def named_devices(self) -> dict[str, int]:
        return self.capacity if isinstance(self.capacity, dict) else {}

    @property
    def capacity_in_words(self) -> str:
        return in_words(self.capacity) if self.in_megabytes else str(self.total_capacity)

    @property
    def in_megabytes(self) -> bool:
        return any(isinstance(each, Megabytes) for each in by_device(self.capacity).values())

    @property
    def meters(self) -> dict[str, Meter]:
        """The meter of each device that has one."""
        if isinstance(self.meter, Meter):
            return dict.fromkeys(by_device(self.capacity), self.meter)
        return self.meter or {}

    def is_auto(self, device: str) -> bool:
        return by_device(self.capacity)[device] is AUTO

    def devices_for(self, service: ServiceConfig) -> list[str]:
        """The devices on which the service may take capacity."""
        named = service.size if isinstance(service.size, dict) else service.devices
        return [] if service.always_there else list(named or by_device(self.capacity))

    @property
    def remote_peers(self) -> list[str]:
        return [
            url for url in self.peers if not Address(urlsplit(url).hostname or "", 0).is_loopback
        ]

    def key_specs(self) -> dict[str, KeySpec]:
        """An alias stands for its service, and a choice for all the services behind it."""
        own = {word: n for n, s in self.services.items() for word in (*s.aliases, *s.presets)}

        def behind(words: tuple[str, ...]) -> frozenset[str]:
            members = (each for word in words for each in self.choices.get(word, [word]))
            return frozenset(own.get(word, word) for word in members)

        return {
            name: KeySpec(
                name,
                each.weight,
                each.max_concurrency or 0,
                behind(each.services) if "services" in each.model_fields_set else None,
            )
            for name, each in self.clients.items()
        }

    def spec(self) -> EdgeSpec:
        """The edge as the scheduler sees it, until a meter or a cluster fills in the room."""
        metered = self.meter is not None
        services = tuple(each.spec(name, metered=metered) for name, each in self.services.items())
        devices = tuple(self.named_devices.items())
        asleep = math.inf if self.sleep_capacity is None else self.sleep_capacity
        room = devices, asleep, self.in_megabytes, self.kubernetes is not None
        return EdgeSpec(self.total_capacity, services, self.objective, *room)
