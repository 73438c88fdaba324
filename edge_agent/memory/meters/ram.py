"""The machine's RAM, within the limits of the agent's own control group.

A service's use includes the files that it has mapped, since llama.cpp runs six times slower without
room for its weights. Other programs count only for what the kernel could not take from them.
"""

import re
import time
from pathlib import Path

from edge_agent.memory.meters.base import Families, MeterError, megabytes, text_of
from edge_agent.memory.meters.cgroups import Limit, folders_of, group_of, limits_in
from edge_agent.memory.meters.processes import Allowance, Family
from slotwise.sizing.device import Reading, Share, Tenant

_MEMINFO = re.compile(r"MemTotal:\s+(\d+).*?MemAvailable:\s+(\d+)", re.DOTALL)
_LIMITS_SECONDS = 5.0


class Ram:
    rest_seconds = 0.1

    def __init__(self, proc: Path = Path("/proc")) -> None:
        self._proc, self._allowance = proc, Allowance()
        self._group, self._folders = group_of(proc / "self"), folders_of(proc / "self")
        self._limits: list[Limit] = []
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
                shares[tenant] = Share(*map(megabytes, memory))
                firm, firm_inside = firm + memory.firm, firm_inside + memory.firm * is_inside
        if not (found := _MEMINFO.search(text_of(f"{self._proc}/meminfo"))):
            raise MeterError("/proc/meminfo has no MemAvailable")
        total, spare = 1024 * int(found[1]), 1024 * int(found[2]) + firm
        if time.monotonic() > self._limits_due:
            self._limits = list(limits_in(self._folders))
            self._limits_due = time.monotonic() + _LIMITS_SECONDS
        for limit in self._limits:
            total, spare = (
                min(total, limit.total),
                min(spare, limit.total - limit.firm() + firm_inside),
            )
        return Reading(megabytes(total), megabytes(min(max(total - spare, 0), total)), shares)

    def _is_inside(self, pid: int) -> bool:
        """A container is in a group of its own. It is held to the agent's limit all the same."""
        return group_of(self._proc / str(pid))[1].startswith(self._group[1])
