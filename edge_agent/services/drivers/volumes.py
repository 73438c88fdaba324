"""A container's volumes. Those that Docker would leave anonymous get a name, so that they last."""

import json
import posixpath
import re
from collections.abc import Mapping
from typing import Any

from edge_agent.services.drivers.engine import EDGE_LABEL, SERVICE_LABEL, Engine
from edge_agent.services.state_file import file_name
from slotwise.config.service import ServiceConfig


async def lasting_binds(
    engine: Engine, service: str, config: ServiceConfig, image: Mapping[str, Any]
) -> list[str]:
    """Creates the volumes of one replica, and returns its mounts as Docker takes them."""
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
        name = volume_name(engine.edge, service, path)
        labels = {EDGE_LABEL: engine.edge, SERVICE_LABEL: service}
        volumes: Any = engine.docker.volumes  # aiodocker gives it no types
        await volumes.create({"Name": name, "Labels": labels})
        binds.append(f"{name}:{path}{options}")
    return binds


def volume_name(edge: str, service: str, path: str) -> str:
    """Users' data is found by this name, so it must never change.

    Docker allows few characters in it, so a hash keeps apart the names that read alike.
    """
    readable = "-".join(re.findall(r"[A-Za-z0-9_.]+", f"{edge} {service} {path}"))[:100]
    return f"slotwise-{readable}-{file_name(json.dumps([edge, service, path]))[:12]}"


def _normal(path: str) -> str:
    return posixpath.normpath("/" + path.lstrip("/"))
