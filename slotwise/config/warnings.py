"""Warnings about what is allowed in an edge file, but may not do what its writer meant."""

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

from slotwise.allocations import Further, further_allocs, possible_allocs
from slotwise.config.commands import command_warnings
from slotwise.config.document import Document
from slotwise.config.drivers import COMMAND_KEYS, DRIVER_KEYS
from slotwise.config.edge_keys import EdgeConfig
from slotwise.config.known_servers import is_postgresql
from slotwise.config.service import ServiceConfig

_Warning = tuple[str, str]
"""A service's key, with dots if it is nested, and what may be wrong with its value."""

_PROTOCOLS = {
    **dict.fromkeys(("postgres", "mysqld", "mariadbd", "redis-server", "valkey-server"), "tcp"),
    **dict.fromkeys(("wyoming-piper", "wyoming-faster-whisper"), "wyoming"),
}
_PROBES = ("ready", "ready_command")
_UNUSED_IF_ALWAYS_THERE = ("size", "devices", "evict", "idle_timeout", "stop_command", *_PROBES)


def find_warnings(
    config: EdgeConfig, document: Document, merged: Mapping[str, Any]
) -> Iterator[str]:
    """Yields a line for each warning. `merged` has each service's keys with the defaults added."""
    if config.remote_peers and "listen" not in config.model_fields_set:
        message = f"they cannot call an edge that listens on {config.listen}; set `listen`"
        yield str(document.error(("peers",), message))
    own = {name: keys or {} for name, keys in (document.data.get("services") or {}).items()}
    alike: dict[_Warning, list[str]] = {}
    for name, warning in _of_services(config, own, merged):
        alike.setdefault(warning, []).append(name)
    for (key, message), (name, *others) in alike.items():
        keys = key.split(".")
        if keys[0] in config.defaults and keys[0] not in own[name]:
            yield str(document.error(("defaults", *keys), message))
        else:
            also = f" (and so for {len(others):,} more of the services)" * bool(others)
            yield str(document.error(("services", name, *keys), message + also))


def _of_services(
    config: EdgeConfig, own: Mapping[str, Any], merged: Mapping[str, Any]
) -> Iterator[tuple[str, _Warning]]:
    """Yields each warning with its service's name. `own` has the services' keys as written."""
    edge, services = config.spec(), config.services
    sizes = [service.total_size for service in services.values() if not service.always_there]
    contested = sum(sizes) > min(edge.room.values()) or any(each.metered for each in edge.services)
    filled = {"PORT", "DEVICE"} if edge.devices else {"PORT"}
    evictable = [
        (name, s)
        for name, s in services.items()
        if s.evict != "pause" and not (s.pinned or s.always_there)
    ]
    slowest = sorted(evictable, key=lambda pair: -pair[1].drain_timeout)[:2]
    further = dict(zip(edge.names, further_allocs(edge, possible_allocs(edge)), strict=True))
    for name, service in services.items():
        found = [*_values(service, own[name]), *_commands(service, merged[name], filled)]
        found += _lowered_concurrency(service, merged[name])
        found += _copies(service, own[name], further[name], bool(config.peers))
        if service.evict == "sleep" and service.total_size > edge.sleep_capacity > 0:
            found.append(("evict", "it is larger than sleep_capacity, so it is always stopped"))
        if contested and not (service.pinned or service.always_there or service.origin):
            found += _timeouts(service, next((pair for pair in slowest if pair[0] != name), None))
        yield from ((name, warning) for warning in found)


def _lowered_concurrency(service: ServiceConfig, written: Mapping[str, Any]) -> Iterator[_Warning]:
    asked = written.get("max_concurrency")
    if asked is not None and (asked := int(float(asked))) != service.max_concurrency:
        yield (
            "max_concurrency",
            f"it is lowered to {service.max_concurrency}, since llama-server's slots share one "
            f"context; to serve {asked} at once, give it `--parallel {asked}` with no "
            f"--kv-unified, and a --ctx-size of {asked} times what one request needs",
        )


def _copies(
    service: ServiceConfig, own: Mapping[str, Any], further: Further, has_peers: bool
) -> Iterator[_Warning]:
    is_alone = not (further.most or (has_peers and service.is_shared))
    if (service.max_copies or 0) < 2:
        return
    if is_alone and own.get("max_copies"):
        why = (
            "it has a fixed port or address" if service.spec("").one_a_box else "it fits one device"
        )
        yield "max_copies", f"there can be only one copy: {why}, and no peer shares it"
    elif not is_alone and service.max_concurrency is None:
        yield (
            "max_copies",
            "with no max_concurrency no request waits, so load starts no second copy",
        )


def _commands(
    service: ServiceConfig, written: Mapping[str, Any], filled: set[str]
) -> Iterator[_Warning]:
    for key in ("command", *COMMAND_KEYS):
        if isinstance(text := written.get(key), str):
            yield from ((key, each) for each in command_warnings(text, getattr(service, key)))
    for key, values in (("env", service.env), ("probe_headers", service.probe_headers)):
        for name in set(re.findall(r"\$\{([\w-]+)\}", " ".join(values.values()))) - filled:
            yield key, f"${{{name}}} stays as it is: it is not among the `vars`"


def _timeouts(
    service: ServiceConfig, rival: tuple[str, ServiceConfig] | None
) -> Iterator[_Warning]:
    drain = rival[1].drain_timeout if rival else 0.0
    if service.queue_timeout <= service.max_wait + drain:
        draining = f" plus the drain_timeout of {rival[0]!r} ({drain:g} s)" if rival else ""
        yield (
            "queue_timeout",
            f"{service.queue_timeout:g} s is no more than max_wait ({service.max_wait:g} s)"
            f"{draining}, so a request can time out before its service gets a slot",
        )


def _values(service: ServiceConfig, own: Mapping[str, Any]) -> Iterator[_Warning]:
    if service.origin is None and service.queue_timeout < service.start_timeout:
        yield (
            "queue_timeout",
            f"{service.queue_timeout:g} s is less than start_timeout ({service.start_timeout:g} s),"
            " so a request can time out while its service is starting",
        )
    for driver, keys in DRIVER_KEYS.items():
        for key in keys if getattr(service, driver) is not None else ():
            if own.get(key) is not None:
                yield key, f"has no effect together with `{driver}`"
    for key in _UNUSED_IF_ALWAYS_THERE if service.always_there else ():
        if own.get(key) is not None and not (key in _PROBES and service.health):
            yield key, "has no effect: with no start_command, the service is always there"
    for key in ("sleep_command", "wake_command") if service.evict != "sleep" else ():
        if own.get(key) is not None:
            yield key, "has no effect without `evict: sleep`"
    is_probed = service.ready or service.health or service.emulate or not service.is_http
    if own.get("probe_headers") and not is_probed:
        yield "probe_headers", "has no effect without `ready` or `health`"
    if own.get("stop_signal") and service.address and not service.command:
        yield "stop_signal", "has no effect: what something else runs gets no signal"
    if own.get("keep_prompts") and service.keep_prompts and not service.keeps_prompts:
        yield "keep_prompts", "has no effect without a `command` with --slot-save-path ${PROMPTS}"
    if own.get("share") and service.share and not service.is_http:
        yield "share", "has no effect: only HTTP is shared between peers"
    if service.evict == "pause" and not (service.is_http or service.silence):
        yield "evict", "an idle connection or stream would keep resuming it; add `silence`"
    if service.pinned and own.get("idle_timeout") is not None:
        yield "idle_timeout", "has no effect on a service that is pinned"
    if "cwd" in service.model_fields_set and not os.path.isdir(service.cwd):
        yield "cwd", f"there is no folder {service.cwd} here, so the service could not start"
    yield from _programs(service)
    for path in service.passive_paths:
        if "?" in path:
            yield "passive_paths", f"{path!r} matches nothing: the query is not compared"
    for host in service.hosts:
        if re.search(r"[/*\s]", host):
            yield "hosts", f"{host!r} matches nothing: give a whole host name, with no scheme"
    for volume in service.container.volumes if service.container else ():
        source, colon, _ = service.mount(volume).partition(":")
        if colon and "/" in source and not os.path.exists(source):
            made = "so Docker makes an empty folder there"
            yield "container.volumes", f"there is no {source}, {made}"


def _programs(service: ServiceConfig) -> Iterator[_Warning]:
    """Warns of what a well-known server needs, and `known_servers` could not give it."""
    first = os.path.basename(next(iter(service.command or ()), ""))
    if service.is_http and first in _PROTOCOLS:
        needs = f"`protocol: {_PROTOCOLS[first]}` and a `listen`"
        yield "command", f"{first} does not speak HTTP; it needs {needs}"
    elif is_postgresql(service) and not service.ready_command:
        ways = "install pg_isready, or give a `ready_command`"
        yield "command", f"PostgreSQL refuses clients while it starts; {ways}"
