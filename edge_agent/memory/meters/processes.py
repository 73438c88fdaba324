"""What a family of processes has in RAM.

`status` is cheap and has each process's peak, but counts shared pages once for each. `smaps_rollup`
counts them rightly, at a hundred times the cost. So it is read seldom, to learn what to take off.
"""

import math
import os
import re
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from edge_agent.memory.meters.base import text_of
from edge_agent.services.drivers.family import read

_STATUS = re.compile(
    r"VmHWM:\s+(\d+).*\nVmRSS:\s+(\d+).*\nRssAnon:\s+(\d+).*\n.*\nRssShmem:\s+(\d+)"
)
_ROLLUP = re.compile(r"^(Pss|Pss_File):\s+(\d+)", re.MULTILINE)
_SLIGHT = 0.05  # of the largest process: the others together, as a shell in front of a server is
_ROLLUP_SECONDS, _ROLLUP_CHANGE = 60.0, 0.15
_ROLLUP_CORES, _ROLLUP_BURST = 0.002, 0.25


class Memory(NamedTuple):
    """In bytes."""

    use: int
    peak: int
    firm: int
    """What no file backs, and the kernel cannot drop."""


class Allowance:
    """CPU time for rollups, which all families share."""

    def __init__(self) -> None:
        self.seconds, self._counted_at = _ROLLUP_BURST, time.monotonic()

    def is_left(self) -> bool:
        before, self._counted_at = self._counted_at, time.monotonic()
        earned = _ROLLUP_CORES * (self._counted_at - before)
        self.seconds = min(self.seconds + earned, _ROLLUP_BURST)
        return self.seconds > 0


class Family:
    def __init__(self, allowance: Allowance) -> None:
        self._allowance = allowance
        self._peaks: dict[int, int] = {}
        self._last_peak = 0
        self._shared: dict[int, tuple[int, int]] = {}  # what `status` overstates: of all, of firm
        self._largest = Memory(0, 0, 0)  # at the last rollup: no newer process can share more
        self._rolled_at, self._rolled_use = -math.inf, 0

    def read(self, pids: Sequence[int]) -> Memory | None:
        """None if no process is left.

        A peak that the kernel has recorded is no false reading. It is given twice, to be believed.
        """
        if not (found := {pid: memory for pid in pids if (memory := _status(pid))}):
            return None
        use, firm = sum(m.use for m in found.values()), sum(m.firm for m in found.values())
        if use > (1 + _SLIGHT) * max(found.values()).use:
            if self._is_rollup_due(found, use):
                self._roll_up(found, use)
            for pid, each in found.items():
                shared = self._shared.get(pid, (self._largest.use, self._largest.firm))
                use, firm = use - min(shared[0], each.use), firm - min(shared[1], each.firm)
        passed = [m.peak - m.use for pid, m in found.items() if m.peak > self._peaks.get(pid, 0)]
        self._peaks = {pid: each.peak for pid, each in found.items()}
        before, self._last_peak = self._last_peak, use + max(passed) if passed else 0
        return Memory(use, max(use, before, self._last_peak), firm)

    def _is_rollup_due(self, found: dict[int, Memory], use: int) -> bool:
        is_stale = (
            found.keys() != self._shared.keys()
            or abs(use - self._rolled_use) > _ROLLUP_CHANGE * use
            or time.monotonic() > self._rolled_at + _ROLLUP_SECONDS
        )
        return is_stale and self._allowance.is_left()

    def _roll_up(self, found: dict[int, Memory], use: int) -> None:
        began, self._shared = time.thread_time(), dict.fromkeys(found, (0, 0))
        for pid, each in found.items():
            with suppress(OSError, KeyError):  # it has gone, or is another user's
                rollup = dict(_ROLLUP.findall(text_of(f"/proc/{pid}/smaps_rollup")))
                own, files = 1024 * int(rollup["Pss"]), 1024 * int(rollup.get("Pss_File", 0))
                self._shared[pid] = max(each.use - own, 0), max(each.firm - own + files, 0)
        self._largest = max(found.values())
        self._rolled_at, self._rolled_use = time.monotonic(), use
        self._allowance.seconds -= time.thread_time() - began


def _status(pid: int) -> Memory | None:
    with suppress(OSError):
        if found := _STATUS.search(text_of(f"/proc/{pid}/status")):
            peak, use, anonymous, shared = (1024 * int(number) for number in found.groups())
            return Memory(use, peak, anonymous + shared)
    return None


def cpu_seconds(pids: Sequence[int]) -> float:
    """Not of their children that have ended, such as those of a script that polls."""
    times = (read(f"/proc/{pid}/stat").rpartition(b")")[2].split()[11:13] for pid in pids)
    return sum(int(ticks) for own in times for ticks in own) / os.sysconf("SC_CLK_TCK")
