"""How long a service that has been told to stop may take before it is killed.

A `stop_timeout` in the file is a fixed deadline. Without one, the default counts from the last
time that the service was seen to write, so a database may finish its save, while a server that
merely ignores the signal does not hold its slot for long.

Wardens use this module, so it needs no site packages.
"""

import os
import stat
from time import monotonic

from edge_agent.services.drivers.family import numbers_in, read

LONGEST_SAVE = 600.0
LOOK_SECONDS = 0.25
_NOT_DATA = ("/dev/", "/proc/", "/sys/", "/memfd:")


class Grace:
    def __init__(self, seconds: float, *, is_fixed: bool) -> None:
        self.seconds, self.is_fixed = seconds, is_fixed
        self._began = self._looked_at = self.wrote_at = monotonic()

    def note(self, *, has_written: bool) -> None:
        """Records whether the service has written since the last call."""
        if has_written and not self.is_fixed:
            self.wrote_at = self._looked_at
        self._looked_at = monotonic()

    @property
    def ends_at(self) -> float:
        if self.is_fixed:
            return self._began + self.seconds
        return min(self.wrote_at + self.seconds, self._began + LONGEST_SAVE)

    @property
    def is_extended(self) -> bool:
        """Whether the service would have been killed by now, had it not been writing."""
        return self._began + self.seconds <= monotonic() < self.ends_at


class Writes:
    """Tells whether a family of processes is writing anything other than its own output."""

    def __init__(self, pids: list[int], *, already_told: bool = False) -> None:
        """Create this before the stop signal is sent, unless the processes were `already_told`."""
        self.output = 0
        """The bytes of output since this was created. Whoever reads the output adds to it."""
        self._old_files = set() if already_told else _open_for_writing(pids)
        self._counters = {pid: _counters(pid) for pid in pids}
        self._written = self._most_unexplained = 0

    def look(self, pids: list[int]) -> bool:
        """Whether the processes have written since the last look, or are writing now."""
        before, self._counters = self._counters, {pid: _counters(pid) for pid in pids}
        has_written = False
        for pid, (written, activity) in self._counters.items():
            written_before, activity_before = before.get(pid, (0, 0))
            self._written += max(written - written_before, 0)
            has_written |= activity > activity_before
        # Output is counted a moment after it is written, so only a new high shows other writes.
        if (unexplained := self._written - self.output) > self._most_unexplained:
            self._most_unexplained, has_written = unexplained, True
        # A long fsync moves no counter, and neither does a save that is still in its buffer.
        return (
            has_written
            or any(map(_waits_for_the_disk, pids))
            or not _open_for_writing(pids) <= self._old_files
        )


def _counters(pid: int) -> tuple[int, int]:
    """The bytes that a process has passed to `write`, and a count that rises if it may be saving.

    The second is the bytes of files that it has changed, which includes mapped files. Another
    user's process shows neither figure, so there it is how often its threads have run.
    """
    if words := read(f"/proc/{pid}/io").split():
        io = dict(zip(words[::2], map(int, words[1::2]), strict=True))
        return io.get(b"wchar:", 0), io.get(b"write_bytes:", 0)
    lines = (line for status in _of_each_thread(pid, "status") for line in status.splitlines())
    return 0, sum(int(line.split()[1]) for line in lines if b"_ctxt_switches:\t" in line)


def _waits_for_the_disk(pid: int) -> bool:
    return any(each.rpartition(b") ")[2][:1] == b"D" for each in _of_each_thread(pid, "stat"))


def _of_each_thread(pid: int, name: str) -> list[bytes]:
    return [read(f"/proc/{pid}/task/{each}/{name}") for each in numbers_in(f"/proc/{pid}/task")]


def _open_for_writing(pids: list[int]) -> set[str]:
    paths = set()
    for pid in pids:
        for descriptor in numbers_in(f"/proc/{pid}/fd"):
            try:
                path = os.readlink(link := f"/proc/{pid}/fd/{descriptor}")
                is_data = path.startswith("/dev/shm/") or not path.startswith(_NOT_DATA)
                if path.startswith("/") and is_data and os.lstat(link).st_mode & stat.S_IWUSR:
                    paths.add(path.removesuffix(" (deleted)"))
            except OSError:
                continue
    return paths
