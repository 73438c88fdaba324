"""The machine's RAM, within the limits of the agent's control group and those above, v1 or v2.

A service's use includes the files that it has mapped, since llama.cpp runs six times slower without
room for its weights, and what a GPU holds for it. Other programs count only for what the kernel
could not take from them.
"""

import re
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from edge_agent.memory.meters.base import Families, MeterError, megabytes, text_of
from edge_agent.memory.meters.processes import Allowance, Family
from edge_agent.memory.meters.unified import UnifiedMemory
from slotwise.sizing.device import Reading
from slotwise.sizing.tenant import Share, Tenant

PROC = Path("/proc")
_ARC = re.compile(r"^(size|c_min) +\d+ +(\d+)", re.MULTILINE)
_MEMINFO = re.compile(r"MemTotal:\s+(\d+).*?MemAvailable:\s+(\d+)", re.DOTALL)
_LIMITS_SECONDS = 5.0
_LIMITS = {1: ("memory.limit_in_bytes",), 2: ("memory.max", "memory.high")}
_FIRM = {
    1: re.compile(r"^total_(?:rss|shmem) (\d+)", re.MULTILINE),
    2: re.compile(
        r"^(?:anon|shmem|sock|pagetables|kernel_stack|slab_unreclaimable) (\d+)", re.MULTILINE
    ),
}
_UNLIMITED = 2**60


class Ram:
    rest_seconds = 0.1

    def __init__(self) -> None:
        self._proc = proc = PROC
        self._allowance, self._gpus = Allowance(), UnifiedMemory(proc)
        self._has_zfs = (proc / "spl/kstat/zfs/arcstats").exists()
        self._group, self._folders = _group_of(proc / "self"), folders_of(proc / "self")
        self._limits: list[_Limit] = []
        self._limits_due = 0.0
        self._families: dict[Tenant, tuple[Family, bool]] = {}

    def read(self, families: Families) -> Reading:
        self._families = {
            tenant: self._families.get(tenant)
            or (Family(self._allowance), self._is_inside(pids[0]))
            for tenant, pids in families.items()
            if pids
        }
        shares, firm, firm_inside = {}, 0, 0
        for tenant, (family, is_inside) in self._families.items():
            if (memory := family.read(families[tenant])) is not None:
                held = self._gpus.held_for(families[tenant])
                use, peak, own_firm = (megabytes(amount + held) for amount in memory)
                shares[tenant] = Share(use, peak, own_firm, held > 0)
                firm, firm_inside = firm + memory.firm + held, firm_inside + memory.firm * is_inside
        if not (found := _MEMINFO.search(text_of(f"{self._proc}/meminfo"))):
            raise MeterError("/proc/meminfo has no MemAvailable")
        total, spare = 1024 * int(found[1]), 1024 * int(found[2]) + firm + self._zfs_cache()
        if time.monotonic() > self._limits_due:
            self._limits = list(_limits_in(self._folders))
            self._limits_due = time.monotonic() + _LIMITS_SECONDS
        for limit in self._limits:
            total = min(total, limit.total)
            spare = min(spare, limit.total - limit.firm() + firm_inside)
        rest = min(max(total - spare, 0), total)
        return Reading(megabytes(total), megabytes(rest), shares, is_ram=True)

    def _zfs_cache(self) -> int:
        """What ZFS would give back. Unlike the page cache, that is not in MemAvailable."""
        text = text_of(f"{self._proc}/spl/kstat/zfs/arcstats") if self._has_zfs else ""
        arc = {key: int(number) for key, number in _ARC.findall(text)}
        return max(arc.get("size", 0) - arc.get("c_min", 0), 0)

    def _is_inside(self, pid: int) -> bool:
        """A container is in a group of its own. It is held to the agent's limit all the same."""
        return _group_of(self._proc / str(pid))[1].startswith(self._group[1])


class _Limit(NamedTuple):
    folder: str
    version: int
    total: int

    def firm(self) -> int:
        """What the group holds that the kernel cannot drop. Its `usage` counts the cache too."""
        return sum(map(int, _FIRM[self.version].findall(text_of(f"{self.folder}/memory.stat"))))


def _group_of(process: Path) -> tuple[int, str]:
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
    version, path = _group_of(process)
    for line in (process / "mountinfo").read_text("latin-1").splitlines() if version else ():
        mount, _, source = line.partition(" - ")
        (root, point), (kind, *_, options) = mount.split()[3:5], source.split()
        if kind == "cgroup2" if version == 2 else "memory" in options.split(","):
            own = PurePosixPath(path)
            below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
            return [(Path(point, each), version) for each in (below, *below.parents)]
    return []


def _limits_in(folders: list[tuple[Path, int]]) -> Iterator[_Limit]:
    for folder, version in folders:
        total = _UNLIMITED
        for name in _LIMITS[version]:
            with suppress(OSError, ValueError):  # the root has none, and v2 writes "max"
                total = min(total, int(text_of(f"{folder}/{name}")))
        if total < _UNLIMITED:
            yield _Limit(str(folder), version, total)
