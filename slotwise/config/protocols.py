"""Which keys go with which protocol, and the ports that services are reached on."""

from collections.abc import Mapping
from typing import Any

from slotwise.config.document import Problems
from slotwise.config.edge_keys import EdgeConfig
from slotwise.config.service import ModelKeys, ServiceConfig
from slotwise.config.values import Address

_FOR_HTTP = (
    *("emulate", "ready", "origin", "on_miss", "served_name", "waiting_page", "keep_prompts"),
    *ModelKeys.model_fields,
)
_ONLY_FOR: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(_FOR_HTTP, ("http",)),
    **dict.fromkeys(("hosts", "passive_paths", "headers", "probe_headers"), ("http", "grpc")),
    "grpc_services": ("grpc",),
    "silence": ("grpc", "tcp", "wyoming"),
    "insecure": ("tcp", "wyoming"),
}
_BY_DEFAULT_FOR = _ONLY_FOR | dict.fromkeys(("max_copies", "sticky"), ("http",))
"""A database must not gain a second replica from defaults that were meant for models."""
_HEALTH_ONLY_FOR = {"path": "http", "service": "grpc"}
_SCHEMES = {"http": ("http", "https"), "grpc": ("tcp", "http", "https")}


def fitting(defaults: Mapping[str, Any], protocol: object) -> dict[str, Any]:
    """The defaults that a service of this protocol can use."""
    kept = {k: v for k, v in defaults.items() if protocol in _BY_DEFAULT_FOR.get(k, (protocol,))}
    if isinstance(health := kept.get("health"), dict):
        kept["health"] = {
            k: v for k, v in health.items() if protocol == _HEALTH_ONLY_FOR.get(k, protocol)
        }
    return kept


def protocol_problems(config: EdgeConfig) -> Problems:
    for name, service in config.services.items():
        yield from (("services", name, *problem) for problem in _problems(service, config))
    yield from _port_problems(config)


def _problems(service: ServiceConfig, config: EdgeConfig) -> Problems:
    protocol = service.protocol
    for key, protocols in _ONLY_FOR.items():
        default = ServiceConfig.model_fields[key].get_default(call_default_factory=True)
        if protocol not in protocols and getattr(service, key) != default:
            advice = "; use ready_command" * (key == "ready")
            yield key, f"is for `protocol: {' or '.join(protocols)}`, not {protocol}{advice}"
    for key, only in _HEALTH_ONLY_FOR.items():
        if protocol != only and getattr(service.health, key, None):
            yield "health", key, f"is for `protocol: {only}`, not {protocol}"
    schemes = _SCHEMES.get(protocol, ("tcp",))
    if service.address is not None and service.address.partition(":")[0].lower() not in schemes:
        advice = ", or else set `protocol`" * service.is_http
        yield "address", f"for `protocol: {protocol}` it should begin with {schemes[0]}://{advice}"
    if service.ready and service.ready_command:
        yield "ready_command", "give either ready or ready_command, not both"
    if protocol == "grpc" and config.grpc_listen is None:
        if service.listen is None:
            yield "protocol", "grpc needs a `listen` of its own, or the edge's `grpc_listen`"
        for key in filter(lambda key: getattr(service, key), ("grpc_services", "hosts")):
            yield key, "leads to the service on `grpc_listen`, which the edge does not have"
    if protocol not in ("http", "grpc"):
        if service.workload and not (service.listen and service.insecure):
            ways = "give it a password, and write `listen: 0.0.0.0:5432, insecure: true`"
            yield "protocol", f"{protocol} needs a port of its own, which keys cannot guard; {ways}"
        elif service.listen is None:
            yield "protocol", f"{protocol} needs a port of its own, as in `listen: 127.0.0.1:5432`"
        elif not (service.listen.is_loopback or service.insecure):
            yield (
                "listen",
                f"whoever reaches {service.listen} can start and use the service, which takes them "
                f"for a client on its own machine, and API keys cannot guard {protocol}; listen on "
                "127.0.0.1, or give the service a password and agree with `insecure: true`",
            )


def _port_problems(config: EdgeConfig) -> Problems:
    taken: dict[int, list[tuple[tuple[str, ...], Address]]] = {}

    def take(where: tuple[str, ...], address: Address) -> None:
        taken.setdefault(address.port, []).append((where, address))

    take(("listen",), config.listen)
    take(("admin",), config.admin)
    for key in () if config.controllers else ("listen", "admin"):
        take(("embedded", key), getattr(config.embedded, key))
    for name, service in config.services.items():
        if service.local_port is not None:
            take(("services", name, "port"), Address("127.0.0.1", service.local_port))
        if (server := service.server_address) is not None and server.is_loopback:
            take(("services", name, "address"), server)
    listeners: dict[tuple[str, ...], Address | None] = {("grpc_listen",): config.grpc_listen}
    listeners |= {("services", name, "listen"): s.listen for name, s in config.services.items()}
    for where, address in listeners.items():
        if address is not None and address.port:
            for other, theirs in taken.get(address.port, ()):
                if _overlap(address, theirs):
                    message = f"port {address.port} is also that of `{'.'.join(other)}`"
                    yield *where, f"{message}; the agent needs this one to itself"
            take(where, address)


def _overlap(one: Address, other: Address) -> bool:
    hosts = {"127.0.0.1" if each.host == "localhost" else each.host for each in (one, other)}
    is_one_family = len({":" in host for host in hosts}) == 1
    return len(hosts) == 1 or (is_one_family and (one.is_wildcard or other.is_wildcard))
