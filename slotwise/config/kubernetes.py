"""The `kubernetes` key, and the keys that a workload may have."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Final

from pydantic import Field

from slotwise.config.document import Problems, Section
from slotwise.config.drivers import DRIVER_KEYS
from slotwise.config.kinds import Many, Text, matching
from slotwise.config.service import ModelKeys

POOL_LABEL: Final = "slotwise/pool"
SERVICE_ANNOTATION: Final = "slotwise/service"

ANNOTATION_KEYS: Final = (
    *("weight", "pinned", "preload", "max_copies", "sticky", "share", "on_miss"),
    *("max_concurrency", "max_queue", "max_wait"),
    *("queue_timeout", "start_timeout", "drain_timeout", "idle_timeout"),
    *("protocol", "port", "ready", "health", "listen", "grpc_services", "silence", "insecure"),
    *("aliases", "hosts", "passive_paths", "served_name", "description", "waiting_page"),
    *ModelKeys.model_fields,
)
"""Whoever edits a workload may set these. None runs a command, or sends a request elsewhere."""
_FILE_KEYS = (*ANNOTATION_KEYS, "origin", "probe_headers", "vars")
_FROM_THE_CLUSTER = ("capacity", "meter", "sleep_capacity", "models")
_LABEL = r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?"
_LONGEST_NAME = 50  # with a prefix, it names a Lease

Namespace = Annotated[str, matching(_LABEL, "{!r} cannot be the name of a namespace")]
Resource = Annotated[
    str,
    matching(r"cpu|memory|[\w.-]+/[\w.-]+", "should be cpu, memory or a name like nvidia.com/gpu"),
]


class Kubernetes(Section):
    namespaces: Many[Namespace] = ()
    """With none, the agent's own."""
    resource: Resource = "nvidia.com/gpu"
    nodes: dict[str, Text] = Field(default_factory=dict)
    """The labels that a node of the pool has."""


def is_for_a_workload(keys: Any) -> bool:
    """Whether a service's keys name no way to run it, and so add to the workload of its name."""
    return isinstance(keys, dict) and keys.keys().isdisjoint(DRIVER_KEYS)


def pool_problems(data: Mapping[str, Any]) -> Problems:
    """Checks an edge file with `kubernetes`, as it is written."""
    for key in filter(data.__contains__, _FROM_THE_CLUSTER):
        yield key, "does not go with `kubernetes`, where the cluster has the services and the room"
    name = data.get("name")
    if not isinstance(name, str) or len(name) > _LONGEST_NAME or not re.fullmatch(_LABEL, name):
        rule = f"up to {_LONGEST_NAME} small letters, digits and hyphens"
        yield "name", f"`kubernetes` needs a name for the label {POOL_LABEL}, of {rule}"
    yield from _foreign_keys(data.get("defaults"), "defaults")
    services = data.get("services")
    for name, keys in services.items() if isinstance(services, dict) else ():
        if is_for_a_workload(keys):
            yield from _foreign_keys(keys, "services", name)
        elif isinstance(keys, dict):
            for key in {*DRIVER_KEYS, "start_command"}.intersection(keys) - {"address"}:
                why = "beside `kubernetes`, a service is a workload, or an `address` alone"
                yield "services", name, key, why


def _foreign_keys(keys: Any, *where: str) -> Problems:
    for key in keys if isinstance(keys, dict) else ():
        if key not in _FILE_KEYS:
            yield *where, key, "is not a key of a Kubernetes workload"
