"""The memory limits of a process's control group and of those above it, in v1 and v2."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from edge_agent.memory.meters.base import text_of

_LIMITS = {1: ("memory.limit_in_bytes",), 2: ("memory.max", "memory.high")}
_FIRM = {
    1: re.compile(r"^total_(?:rss|shmem) (\d+)", re.MULTILINE),
    2: re.compile(
        r"^(?:anon|shmem|sock|pagetables|kernel_stack|slab_unreclaimable) (\d+)", re.MULTILINE
    ),
}
_UNLIMITED = 2**60


class Limit(NamedTuple):
    folder: str
    version: int
    total: int

    def firm(self) -> int:
        """What the group holds that the kernel cannot drop. Its `usage` counts the cache too."""
        return sum(map(int, _FIRM[self.version].findall(text_of(f"{self.folder}/memory.stat"))))


def group_of(process: Path) -> tuple[int, str]:
    """Its version and path, from the process's folder in /proc. v1 goes first where both are."""
    found = 0, ""
    with suppress(OSError):
        for line in text_of(f"{process}/cgroup").splitlines():
            _, controllers, path = line.split(":", 2)
            if "memory" in controllers.split(","):
                return 1, path
            found = (2, path) if not controllers else found
    return found


def folders_of(process: Path) -> list[tuple[Path, int]]:
    """Its group's and those above, as far as they are mounted. In a container that is its own."""
    version, path = group_of(process)
    for line in (process / "mountinfo").read_text("latin-1").splitlines() if version else ():
        mount, _, source = line.partition(" - ")
        (root, point), (kind, *_, options) = mount.split()[3:5], source.split()
        if kind == "cgroup2" if version == 2 else "memory" in options.split(","):
            own = PurePosixPath(path)
            below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
            return [(Path(point, each), version) for each in (below, *below.parents)]
    return []


def limits_in(folders: list[tuple[Path, int]]) -> Iterator[Limit]:
    for folder, version in folders:
        total = _UNLIMITED
        for name in _LIMITS[version]:
            with suppress(OSError, ValueError):  # the root has none, and v2 writes "max"
                total = min(total, int(text_of(f"{folder}/{name}")))
        if total < _UNLIMITED:
            yield Limit(str(folder), version, total)
