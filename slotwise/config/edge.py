"""The edge file. docs/configuration.md describes every key."""

import math
import os
import shlex
import socket
from collections.abc import Callable, Iterator
from ipaddress import ip_network
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from slotwise.config.document import Document, Name, Section
from slotwise.config.doubts import Doubt, doubts
from slotwise.config.home import Home
from slotwise.config.json_values import merged
from slotwise.config.kinds import File, Many, Network, Size, Url, WebOrigin, Where
from slotwise.config.known_servers import completed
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
from slotwise.config.names import check_names
from slotwise.config.protocols import check_protocols, fitting
from slotwise.config.room import check_room
from slotwise.config.service import Container, Emulate, ServiceConfig
from slotwise.config.unfilled import unfilled
from slotwise.config.values import Address
from slotwise.config.variables import VariableError, Variables
from slotwise.errors import InputError
from slotwise.limits import MAX_PEERS, MAX_SERVICES
from slotwise.model import EdgeSpec, Objective

__all__ = [
    "Container",
    "EdgeConfig",
    "Embedded",
    "Emulate",
    "Security",
    "ServiceConfig",
    "load_edge",
]

_DRIVERS = ("command", "container", "emulate", "address")
# A service's own takes the place of the default. Merged, one origin's key would go to another.
_REPLACED = ("size", "origin")


class Embedded(Section):
    listen: Where = Address("127.0.0.1", 7070)
    admin: Where = Address("127.0.0.1", 7071)
    policy: Literal["ucb-whittle", "q-whittle", "lru", "longest-queue", "greedy-dual"] = (
        "ucb-whittle"
    )
    store: str = "slotwise.db"
    insecure: bool = False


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
    defaults: dict[str, Any] = Field(default_factory=dict)
    services: dict[Name, Annotated[ServiceConfig, AfterValidator(completed)]]
    choices: dict[Name, Many[Name]] = Field(default_factory=dict)
    default_model: Name | None = None

    _folder: Path = Path()

    def model_post_init(self, context: Home | None, /) -> None:
        self._folder = context.folder if context else Path()

    @property
    def folder(self) -> Path:
        """The file's."""
        return self._folder

    @property
    def has_copies(self) -> bool:
        """Whether a request may have to choose among them, here or at peers."""
        return bool(self.peers) or any(service.max_copies for service in self.services.values())

    @property
    def total_capacity(self) -> int:
        return self.capacity if isinstance(self.capacity, int) else sum(self.capacity.values())

    @property
    def capacity_in_words(self) -> str:
        return in_words(self.capacity) if self.in_megabytes else str(self.total_capacity)

    @property
    def in_megabytes(self) -> bool:
        return any(isinstance(each, Megabytes) for each in by_device(self.capacity).values())

    @property
    def meters(self) -> dict[str, Meter]:
        """By device."""
        if isinstance(self.meter, Meter):
            return dict.fromkeys(by_device(self.capacity), self.meter)
        return self.meter or {}

    def is_auto(self, device: str) -> bool:
        return by_device(self.capacity)[device] is AUTO

    def devices_for(self, service: ServiceConfig) -> list[str]:
        """All that it may take something of."""
        named = service.size if isinstance(service.size, dict) else service.devices
        return [] if service.always_there else list(named or by_device(self.capacity))

    @property
    def remote_peers(self) -> list[str]:
        return [
            url for url in self.peers if not Address(urlsplit(url).hostname or "", 0).is_loopback
        ]

    def spec(self) -> EdgeSpec:
        """With a meter, `slotwise.sizing` fills in the sizes and capacities."""
        metered = self.meter is not None
        services = tuple(each.spec(name, metered=metered) for name, each in self.services.items())
        devices = () if isinstance(self.capacity, int) else tuple(self.capacity.items())
        asleep = math.inf if self.sleep_capacity is None else self.sleep_capacity
        return EdgeSpec(
            self.total_capacity,
            services,
            self.objective,
            devices,
            asleep,
            self.in_megabytes,
        )


def load_edge(path: Path, warn: Callable[[str], object] | None = None) -> EdgeConfig:
    """Reads and checks an edge file. Raises InputError with the file, the line and the cause.

    `warn` is told, in the same form, of what is allowed but doubtful.
    """
    return read_edge(Document(path), warn)


def read_edge(document: Document, warn: Callable[[str], object] | None = None) -> EdgeConfig:
    data = {key: value for key, value in document.data.items() if value is not None}
    if "models" in data and "services" not in data:
        command = f"slotwise import llama-swap {shlex.quote(str(document.path))} > edge.yaml"
        raise InputError(f"{document.path} is a llama-swap file; convert it with: {command}")
    defaults = _with_emulate(data.get("defaults", {}))
    document.validate(ServiceConfig, _without_variables(defaults), ("defaults",))
    if (meter := data.get("meter")) and "capacity" not in data:
        by_name = isinstance(meter, dict) and list(meter) != ["command"]
        data["capacity"] = dict.fromkeys(meter, "auto") if by_name else "auto"
    if data.get("peers") and not data.get("services"):  # a front door
        data["capacity"], data["services"] = data.get("capacity", 1), data.get("services", {})
    elif isinstance(services := data.get("services"), dict):
        if not 1 <= len(services) <= MAX_SERVICES:
            message = f"an edge has 1 to {MAX_SERVICES:,} services, or none if it has `peers`"
            raise document.error(("services",), message)
        data["services"] = {
            name: _filled(name, _merged(defaults, own or {}), document)
            for name, own in services.items()
        }
    config = document.validate(EdgeConfig, data)
    _check_edge(config, document)
    _check_services(config, document, data["services"])
    check_protocols(config, document)
    check_names(config, document)
    check_room(config, document)
    if warn is not None:
        for warning in _warnings(config, document, data["services"]):
            warn(warning)
    return config


def _without_variables(keys: Any) -> Any:
    """What holds a variable can be checked only in each service."""
    if not isinstance(keys, dict):
        return keys
    known = ServiceConfig.model_fields
    return {key: value for key, value in keys.items() if key not in known or "${" not in str(value)}


def _filled(name: str, keys: Any, document: Document) -> Any:
    if not isinstance(keys, dict):
        return keys
    try:
        return Variables(name, keys).fill_keys(keys)
    except VariableError as error:
        own = document.data["services"][name] or {}
        is_a_var = len(error.keys) > 1
        inherited = error.keys[-1] not in ((own.get("vars") or {}) if is_a_var else own)
        where = ("defaults",) if inherited else ("services", name)
        raise document.error((*where, *error.keys), str(error)) from None


def _warnings(config: EdgeConfig, document: Document, filled: dict[str, Any]) -> Iterator[str]:
    if config.remote_peers and "listen" not in config.model_fields_set:
        message = f"they cannot call an edge that listens on {config.listen}; set `listen`"
        yield str(document.error(("peers",), message))
    own = {name: keys or {} for name, keys in (document.data.get("services") or {}).items()}
    alike: dict[Doubt, list[str]] = {}
    for name, doubt in doubts(config.spec(), config.services, own, filled, bool(config.peers)):
        alike.setdefault(doubt, []).append(name)
    for (keys, message), (name, *others) in alike.items():
        if keys[0] in config.defaults and keys[0] not in own[name]:
            yield str(document.error(("defaults", *keys), message))
        else:
            also = f" (and so for {len(others):,} more of the services)" * bool(others)
            yield str(document.error(("services", name, *keys), message + also))


def _with_emulate(keys: Any) -> Any:
    """A bare `emulate:` asks for the default emulation."""
    if isinstance(keys, dict) and keys.get("emulate", {}) is None:
        return keys | {"emulate": {}}
    return keys


def _merged(defaults: dict[str, Any], own: Any) -> Any:
    if not isinstance(own := _with_emulate(own), dict):
        return own
    protocol = own.get("protocol") or defaults.get("protocol") or "http"
    defaults = fitting(defaults, protocol)
    if any(driver in own for driver in _DRIVERS):
        defaults = {k: v for k, v in defaults.items() if k in own or k not in _DRIVERS}
    if isinstance(own.get("size"), dict):
        defaults = {key: value for key, value in defaults.items() if key != "devices"}
    if not (own.get("address") or defaults.get("address")):
        defaults = {key: value for key, value in defaults.items() if key != "headers"}
    return merged({k: v for k, v in defaults.items() if k not in _REPLACED or k not in own}, own)


def _check_edge(config: EdgeConfig, document: Document) -> None:
    if config.controllers and "embedded" in config.model_fields_set:
        raise document.error(("embedded",), "give either controllers or embedded, not both")
    if config.listen == config.admin and config.listen.port:
        raise document.error(("admin",), "listen and admin need different addresses")
    if len(config.peers) > MAX_PEERS:
        message = f"{len(config.peers)} edges are listed, and at most {MAX_PEERS} can share"
        raise document.error(("peers",), f"{message}; divide them into groups")
    if twice := [url for url in config.peers if config.peers.count(url) > 1]:
        raise document.error(("peers",), f"{twice[0]} is listed twice")
    for pair in (("tls_cert", "tls_key"), ("client_cert", "client_key")):
        given = [key for key in pair if getattr(config.security, key)]
        if len(given) == 1:
            raise document.error(("security", *given), "{} and {} go together".format(*pair))


def _check_services(config: EdgeConfig, document: Document, written: dict[str, Any]) -> None:
    for name, service in config.services.items():
        if problem := _problem(service) or next(unfilled(service, written[name]), None):
            raise document.error(("services", name, *problem[:-1]), problem[-1])


def _problem(service: ServiceConfig) -> tuple[str, ...] | None:
    """The key at fault, if there is one, and then what is wrong."""
    drivers = [driver for driver in _DRIVERS if getattr(service, driver) is not None]
    if len(drivers) != 1 and drivers != ["command", "address"]:
        return ("needs exactly one of command, container, emulate and address",)
    if service.on_miss == "forward" and service.origin is None:
        return "on_miss", "forward needs an origin"
    if service.headers and service.address is None:
        return (
            "headers",
            "needs an `address`; an `origin` has its own, as in {url: ..., headers: ...}",
        )
    for word in service.named_volumes:
        if os.path.exists(service.folder() / word):
            ways = f"write ./{word} for that path; for Docker's volume, move it or change `cwd`"
            message = f"{word!r} names one of Docker's volumes, and also {service.folder() / word}"
            return "container", "volumes", f"{message}; {ways}"
    if isinstance(service.size, dict) and service.devices:
        return "devices", "its size names its devices already"
    if service.always_there:
        return None
    if service.address is not None and service.command is None and service.stop_command is None:
        return "start_command", "needs a stop_command, or its capacity could never be freed"
    if service.address is not None and service.evict == "pause":
        return "evict", "what something else runs cannot be paused; use stop or sleep"
    commands = (service.sleep_command, service.wake_command)
    if service.evict == "sleep" and service.emulate is None and None in commands:
        return "evict", "sleep needs a sleep_command and a wake_command"
    return None
