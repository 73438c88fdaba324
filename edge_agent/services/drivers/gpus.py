"""What a container needs in order to use GPUs, by their make and by the engine."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from edge_agent.drm import amd_gpus, render_nodes
from edge_agent.services.drivers.base import ServiceError

DEV = Path("/dev")
_NVIDIAS_DRIVER = Path("/proc/driver/nvidia")  # which shows in a container too
_FIRST_PODMAN = (5, 4)  # earlier ones pass over a request for a GPU, and say nothing


def gpu_settings(ids: Sequence[str] | None, version: Mapping[str, Any]) -> dict[str, Any]:
    """Keys for its HostConfig. `ids` is None for every GPU. Raises ServiceError.

    `version` is what the engine says of itself.
    """
    # PyTorch passes tensors through /dev/shm, and Docker's 64 MB is too little. This is the size
    # that Linux gives its own, and takes memory only as it is used.
    shared = {"ShmSize": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2}
    has_nvidia = any(path.exists() for path in (DEV / "nvidiactl", DEV / "dxg", _NVIDIAS_DRIVER))
    if not has_nvidia and any((DEV / "dri" / node).exists() for node in render_nodes()):
        return shared | _by_their_files(ids)
    if not any("Podman" in each.get("Name", "") for each in version.get("Components") or ()):
        which = {"Count": -1} if ids is None else {"DeviceIDs": list(ids)}
        return shared | {"DeviceRequests": [which | {"Capabilities": [["gpu"]]}]}
    if tuple(map(int, re.findall(r"\d+", version["Version"])[:2])) < _FIRST_PODMAN:
        raise ServiceError(
            f"Podman {version['Version']} would run it with no GPU; upgrade to 5.4, or give the "
            "service a `command` with `podman run --device nvidia.com/gpu=all`"
        )
    names = [f"nvidia.com/gpu={each}" for each in ids or ["all"]]
    return shared | {"DeviceRequests": [{"Driver": "cdi", "DeviceIDs": names}]}


def _by_their_files(ids: Sequence[str] | None) -> dict[str, Any]:
    """For ROCm and Vulkan. AMD's GPUs are numbered as their meters are."""
    gpus = [each.render_nodes for each in amd_gpus()] or [[node] for node in render_nodes()]
    numbered = {str(number): nodes for number, nodes in enumerate(gpus)}
    if unknown := [each for each in ids or () if each not in numbered]:
        raise ServiceError(f"there is no GPU {unknown[0]}: this machine has {len(gpus)}, from 0")
    nodes = render_nodes() if ids is None else [node for each in ids for node in numbered[each]]
    paths = [path for path in (DEV / "kfd", *(DEV / "dri" / n for n in nodes)) if path.exists()]
    return {
        "Devices": [
            {"PathOnHost": str(path), "PathInContainer": str(path), "CgroupPermissions": "rw"}
            for path in paths
        ],
        # By number, since the image may have no `render` group, or another.
        "GroupAdd": sorted({str(path.stat().st_gid) for path in paths}),
    }
