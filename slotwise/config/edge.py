"""The edge file. docs/configuration.md describes every key."""

import math
import socket
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, ValidationInfo

from slotwise.config.document import Document, Duration, Name, PositiveDuration, Section
from slotwise.config.values import Address, parse_address, parse_command
from slotwise.errors import InputError
from slotwise.limits import MAX_SERVICES
from slotwise.model import EdgeSpec, Objective, ServiceSpec

_DRIVERS = ("command", "container", "emulate")
_Item = TypeVar("_Item")


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    return Path(info.context or ".") / path.expanduser()


def _url_path(text: str) -> str:
    if not text.startswith("/"):
        raise InputError(f"should be a path that begins with /, not {text!r}")
    return text


def _http_url(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise InputError("should be a URL that begins with http:// or https://")
    if parts.query or parts.fragment or parts.username:
        raise InputError("should be a URL with no query, fragment or user name")
    return text.rstrip("/")


def _one_or_many(value: object) -> object:
    return [value] if isinstance(value, str) else value or []


def _no_nul(text: str) -> str:
    if "\0" in text:
        raise InputError("holds a NUL character")
    return text


Many = Annotated[tuple[_Item, ...], BeforeValidator(_one_or_many)]
File = Annotated[Path, AfterValidator(_beside_the_file)]
Where = Annotated[Address, PlainValidator(parse_address)]
Command = Annotated[tuple[str, ...], PlainValidator(parse_command)]
UrlPath = Annotated[str, AfterValidator(_url_path)]
Url = Annotated[str, AfterValidator(_http_url)]
Count = Annotated[int, Field(ge=1, le=2**31 - 1)]
Port = Annotated[int, Field(ge=1, le=65535)]
Text = Annotated[str, BeforeValidator(lambda value: value or ""), AfterValidator(_no_nul)]


class Emulate(Section):
    delivery_time: Duration = 0.2
    start_time: Duration = 0.0


class Container(Section):
    image: Annotated[str, Field(min_length=1)]
    port: Port
    command: Command | None = None
    volumes: Many[str] = ()
    gpus: bool = False


class ServiceConfig(Section):
    command: Command | None = None
    container: Container | None = None
    emulate: Emulate | None = None
    port: Port | None = None
    ready: UrlPath | None = None
    env: dict[Annotated[str, Field(pattern=r"^[^=\x00]+$")], Text] = Field(default_factory=dict)
    cwd: File = Field(default=Path(), validate_default=True)
    stop_command: Command | None = None

    size: Count = 1
    weight: Annotated[float, Field(ge=1e-6, le=1e6)] = 1.0
    evict: Literal["stop", "pause"] = "stop"
    max_concurrency: Count | None = None
    max_queue: Count = 1024
    max_wait: PositiveDuration = 60.0
    queue_timeout: PositiveDuration = 300.0
    start_timeout: PositiveDuration = 120.0
    drain_timeout: Duration = 300.0
    stop_timeout: Duration = 10.0
    idle_timeout: PositiveDuration | None = None
    pinned: bool = False

    origin: Url | None = None
    on_miss: Literal["wait", "forward"] = "wait"
    aliases: Many[Name] = ()
    hosts: Many[Annotated[Name, AfterValidator(str.lower)]] = ()
    passive_paths: Many[UrlPath] = ()

    def launch(self) -> tuple[object, ...]:
        """The keys whose change calls for a restart."""
        return (self.command, self.container, self.emulate, self.port, self.env, self.cwd)

    def spec(self, name: str) -> ServiceSpec:
        return ServiceSpec(
            name=name,
            size=self.size,
            weight=self.weight,
            pauses=self.evict == "pause",
            slow_pause=self.evict == "pause" and self.container is not None,
            max_concurrency=self.max_concurrency,
            max_queue=self.max_queue,
            max_wait=self.max_wait,
            queue_timeout=self.queue_timeout,
            start_timeout=self.start_timeout,
            drain_timeout=self.drain_timeout,
            idle_timeout=self.idle_timeout or math.inf,
            pinned=self.pinned,
            forwards_misses=self.on_miss == "forward",
        )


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


class EdgeConfig(Section):
    name: Name = Field(default_factory=socket.gethostname)
    capacity: Count
    listen: Where = Address("127.0.0.1", 8080)
    admin: Where = Address("127.0.0.1", 8081)
    url: Url | None = None
    controllers: Many[Where] = ()
    embedded: Embedded = Embedded()
    objective: Objective = Objective.PER_REQUEST
    access_log: File | None = None
    security: Security = Security()
    defaults: dict[str, Any] = Field(default_factory=dict)
    services: dict[Name, ServiceConfig]

    def spec(self) -> EdgeSpec:
        services = tuple(service.spec(name) for name, service in self.services.items())
        return EdgeSpec(self.capacity, services, self.objective)


def load_edge(path: Path) -> EdgeConfig:
    """Reads and checks an edge file. Raises InputError with the file, the line and the cause."""
    document = Document(path)
    data = {key: value for key, value in document.data.items() if value is not None}
    defaults = _with_emulate(data.get("defaults", {}))
    document.validate(ServiceConfig, defaults, ("defaults",))
    if isinstance(services := data.get("services"), dict):
        if not 1 <= len(services) <= MAX_SERVICES:
            raise document.error(("services",), f"an edge has 1 to {MAX_SERVICES:,} services")
        data["services"] = {name: _merged(defaults, own or {}) for name, own in services.items()}
    config = document.validate(EdgeConfig, data)
    _check_edge(config, document)
    _check_services(config, document)
    return config


def _with_emulate(keys: Any) -> Any:
    """A bare `emulate:` asks for the default emulation."""
    if isinstance(keys, dict) and keys.get("emulate", {}) is None:
        return keys | {"emulate": {}}
    return keys


def _merged(defaults: dict[str, Any], own: Any) -> Any:
    if not isinstance(own := _with_emulate(own), dict):
        return own
    if any(driver in own for driver in _DRIVERS):
        defaults = {k: v for k, v in defaults.items() if k in own or k not in _DRIVERS}
    merged = defaults | own
    for key, value in own.items():
        if isinstance(value, dict) and isinstance(defaults.get(key), dict):
            merged[key] = defaults[key] | value
    return merged


def _check_edge(config: EdgeConfig, document: Document) -> None:
    if config.controllers and "embedded" in config.model_fields_set:
        raise document.error(("embedded",), "give either controllers or embedded, not both")
    if config.listen == config.admin and config.listen.port:
        raise document.error(("admin",), "listen and admin need different addresses")
    for pair in (("tls_cert", "tls_key"), ("client_cert", "client_key")):
        given = [key for key in pair if getattr(config.security, key)]
        if len(given) == 1:
            raise document.error(("security", *given), "{} and {} go together".format(*pair))


def _check_services(config: EdgeConfig, document: Document) -> None:
    pinned = sum(service.size for service in config.services.values() if service.pinned)
    taken = {"aliases": {name: name for name in config.services}, "hosts": {}}
    for name, service in config.services.items():
        if problem := _problem(service, config.capacity, pinned):
            raise document.error(("services", name, *problem[:-1]), problem[-1])
        for key, owners in taken.items():
            for word in getattr(service, key):
                if owners.setdefault(word, name) != name:
                    message = f"{word!r} already leads to {owners[word]!r}"
                    raise document.error(("services", name, key), message)


def _problem(service: ServiceConfig, capacity: int, pinned: int) -> tuple[str, ...] | None:
    """The key at fault, if there is one, and then what is wrong."""
    if sum(getattr(service, driver) is not None for driver in _DRIVERS) != 1:
        return ("needs exactly one of command, container and emulate",)
    room = capacity - pinned + service.size * service.pinned
    if service.size > room:
        pins = f", of which pinned services take {capacity - room}" if room < capacity else ""
        return "size", f"size {service.size} can never fit in capacity {capacity}{pins}"
    if service.on_miss == "forward" and service.origin is None:
        return "on_miss", "forward needs an origin"
    return None
