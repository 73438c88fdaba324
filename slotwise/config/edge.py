"""Loads an edge file: merges its defaults, fills in its variables, and checks it."""

import os
import shlex
from collections.abc import Callable, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

from slotwise.config.document import Document, Problems
from slotwise.config.drivers import DRIVER_KEYS, Outside, Workload
from slotwise.config.edge_keys import EdgeConfig, Security
from slotwise.config.json_values import merged
from slotwise.config.kubernetes import is_for_a_workload, pool_problems
from slotwise.config.names import name_problems
from slotwise.config.protocols import fitting, protocol_problems
from slotwise.config.room import room_problems
from slotwise.config.service import ServiceConfig
from slotwise.config.unfilled import unfilled
from slotwise.config.variables import VariableError, Variables
from slotwise.config.warnings import find_warnings
from slotwise.errors import InputError
from slotwise.limits import MAX_PEERS, MAX_SERVICES

__all__ = ["EdgeConfig", "Security", "load_edge", "read_edge"]

# A service's own takes the place of the default. Merged, one origin's key would go to another.
_REPLACED = ("size", "origin")
_UNKNOWN_CAPACITY = 1
_POD_START_SECONDS = 600  # an image takes long to pull, and Kubernetes says when a start has failed


def load_edge(path: Path, warn: Callable[[str], object] | None = None) -> EdgeConfig:
    """Reads and checks an edge file. Raises InputError with the file, the line and the cause.

    `warn` is given a line in the same form for each thing that is allowed but may be a mistake.
    """
    return read_edge(Document(path), warn)


def read_edge(
    document: Document,
    warn: Callable[[str], object] | None = None,
    workloads: Mapping[str, dict[str, Any]] | None = None,
) -> EdgeConfig:
    """With `kubernetes`, the `workloads` are the services that it has found, with their keys."""
    data = {key: value for key, value in document.data.items() if value is not None}
    refuse_llama_swap(document)
    if is_pool := "kubernetes" in document.data:
        data = _with_workloads(data, workloads, document)
    defaults = _with_emulate(data.get("defaults", {}))
    document.validate(ServiceConfig, without_variables(defaults), ("defaults",))
    if (meter := data.get("meter")) and "capacity" not in data:
        by_name = isinstance(meter, dict) and list(meter) != ["command"]
        data["capacity"] = dict.fromkeys(meter, "auto") if by_name else "auto"
    # A front door has no services, and a folder of models may have none yet.
    if (data.get("peers") or "models" in data or is_pool) and not data.get("services"):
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
    for *where, message in _problems(config, data["services"]):
        raise document.error(tuple(where), message)
    if warn is not None:
        for warning in find_warnings(config, document, data["services"]):
            warn(warning)
    return config


def _with_workloads(
    data: dict[str, Any], workloads: Mapping[str, dict[str, Any]] | None, document: Document
) -> dict[str, Any]:
    """What the file says of a workload goes before its annotation.

    With no `workloads`, each that the file names is taken to be there, to check its keys.
    """
    for *where, message in pool_problems(data):
        raise document.error(tuple(where), message)
    data = {"kubernetes": {}, "capacity": _UNKNOWN_CAPACITY, "services": {}} | data
    if not isinstance(data["services"], dict):
        return data
    written = {name: keys or {} for name, keys in data["services"].items()}
    services = {name: keys for name, keys in written.items() if not is_for_a_workload(keys)}
    if workloads is None:
        named = written.keys() - services.keys()
        workloads = {name: {"workload": Workload("", "", name)} for name in sorted(named)}
    for name, keys in workloads.items():
        if name in services:
            raise InputError(f"the agent's file has another service called {name!r}")
        services[name] = merged(keys, written.get(name, {}))
    defaults = data.get("defaults", {})
    if isinstance(defaults, dict):
        defaults = {"start_timeout": _POD_START_SECONDS} | defaults
    return data | {"services": services, "defaults": defaults}


def refuse_llama_swap(document: Document) -> None:
    """Its `models` has the keys of each model, where ours has folders."""
    models = document.data.get("models")
    if isinstance(models, dict) and any(isinstance(each, dict) for each in models.values()):
        command = f"slotwise import llama-swap {shlex.quote(str(document.path))} > edge.yaml"
        raise InputError(f"{document.path} is a llama-swap file; convert it with: {command}")


def without_variables(keys: Any) -> Any:
    """Leaves out the defaults that hold a variable, which can be checked only in each service."""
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
    if any(driver in own for driver in DRIVER_KEYS):
        defaults = {k: v for k, v in defaults.items() if k in own or k not in DRIVER_KEYS}
    if isinstance(own.get("size"), dict):
        defaults = {key: value for key, value in defaults.items() if key != "devices"}
    if not (own.get("address") or defaults.get("address")):
        defaults = {key: value for key, value in defaults.items() if key != "headers"}
    return merged({k: v for k, v in defaults.items() if k not in _REPLACED or k not in own}, own)


def _problems(config: EdgeConfig, written: dict[str, Any]) -> Problems:
    yield from _edge_problems(config)
    for name, service in config.services.items():
        for problem in chain(_service_problems(service), unfilled(service, written[name])):
            yield "services", name, *problem
    yield from chain(protocol_problems(config), name_problems(config), room_problems(config))


def _edge_problems(config: EdgeConfig) -> Problems:
    if config.controllers and "embedded" in config.model_fields_set:
        yield "embedded", "give either controllers or embedded, not both"
    if config.listen == config.admin and config.listen.port:
        yield "admin", "listen and admin need different addresses"
    if len(config.peers) > MAX_PEERS:
        message = f"{len(config.peers)} edges are listed, and at most {MAX_PEERS} can share"
        yield "peers", f"{message}; divide them into groups"
    if twice := [url for url in config.peers if config.peers.count(url) > 1]:
        yield "peers", f"{twice[0]} is listed twice"
    for pair in (("tls_cert", "tls_key"), ("client_cert", "client_key")):
        given = [key for key in pair if getattr(config.security, key)]
        if len(given) == 1:
            yield "security", *given, "{} and {} go together".format(*pair)


def _service_problems(service: ServiceConfig) -> Problems:
    drivers = [driver for driver in DRIVER_KEYS if getattr(service, driver) is not None]
    if len(drivers) != 1 and drivers != ["command", "address"] and not service.workload:
        *others, last = DRIVER_KEYS
        yield (f"needs exactly one of {', '.join(others)} and {last}",)
    if service.on_miss == "forward" and service.origin is None:
        yield "on_miss", "forward needs an origin"
    if service.headers and service.address is None:
        hint = "an `origin` has its own, as in {url: ..., headers: ...}"
        yield "headers", f"needs an `address`; {hint}"
    for word in service.named_volumes:
        if os.path.exists(service.folder() / word):
            ways = f"write ./{word} for that path; for Docker's volume, move it or change `cwd`"
            message = f"{word!r} names one of Docker's volumes, and also {service.folder() / word}"
            yield "container", "volumes", f"{message}; {ways}"
    if not service.keep_prompts and "${PROMPTS}" in (service.command or ()):
        yield "command", "${PROMPTS} needs `keep_prompts: true`"
    if isinstance(service.size, dict) and service.devices:
        yield "devices", "its size names its devices already"
    if service.always_there:
        return
    if isinstance(service.driver, Outside) and service.stop_command is None:
        yield "start_command", "needs a stop_command, or its capacity could never be freed"
    if service.address is not None and service.evict == "pause":
        yield "evict", "what something else runs cannot be paused; use stop or sleep"
    commands = (service.sleep_command, service.wake_command)
    if service.evict == "sleep" and service.emulate is None and None in commands:
        yield "evict", "sleep needs a sleep_command and a wake_command"
