"""Whether a service failed for lack of memory."""

import re

from edge_agent.services.drivers.family import read

_KILLED = re.compile(r"killed by signal 9\b|exited with code 137\b")
_ENDED = re.compile(r"killed by signal|exited with code [1-9]")
_SAYS_SO = re.compile(
    rb"(?i)out ?of ?(?:device ?|host ?)?memory|MemoryError|bad_alloc"
    rb"|(?:cannot|can't|failed to|unable to) allocate"
    rb"|(?:not enough|insufficient|no available) (?:free )?(?:memory|vram)"
    rb"|free memory on device .* is less than"
)
_LAST_BYTES = 1000  # of one that had been serving, whose output may quote its clients


def kills() -> int:
    """How many processes the kernel has killed for memory, in any control group."""
    found = re.search(rb"\noom_kill (\d+)", read("/proc/vmstat"))
    return int(found[1]) if found else 0


def sign_of_lack(how: str, output: bytes, kills_before: int, *, starting: bool) -> str | None:
    """`how` it ended, as its driver says."""
    if _KILLED.search(how):
        return "the kernel killed it for lack of memory" if kills() > kills_before else None
    if _ENDED.search(how) and _SAYS_SO.search(output if starting else output[-_LAST_BYTES:]):
        return "its output says that it lacked memory"
    return None
