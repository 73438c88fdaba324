"""The folder of saved prompts. What is in it is known only in memory, so it ends with the agent."""

import asyncio
import glob
import os
import shutil
import tempfile
import zlib
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic

from edge_agent.services.state_file import file_name, state_path
from slotwise.config.edge_keys import PromptStore
from slotwise.scheduling.services import Replica

SHARED_MEMORY = Path("/dev/shm")
_DAY = 86400.0
_ON_DISK, _OF_RAM = 32 * 10**9, 0.25  # the default sizes
_OF_WHAT_IS_FREE = 0.5  # the most that one save may take
_PIECE = 4 << 20


@dataclass(slots=True, eq=False)
class Saved:
    """One slot's file."""

    path: Path
    replica: Replica
    slot: int
    fingerprint: str
    tokens: int
    size: int
    used_at: float
    save_seconds: float
    checksum: asyncio.Future[int | None] = field(init=False)
    changed_at: int = field(init=False)
    saved_at: float = field(default_factory=monotonic, init=False)

    def __post_init__(self) -> None:
        """Raises OSError."""
        self.path.chmod(0o600)
        self.changed_at = self.path.stat().st_ctime_ns
        self.checksum = asyncio.ensure_future(asyncio.to_thread(_checksum, self.path))

    @property
    def is_untouched(self) -> bool:
        """For the time between its check and its restore, which a slow start makes long."""
        with suppress(OSError):
            return self.path.stat().st_ctime_ns == self.changed_at
        return False

    async def is_whole(self) -> bool:
        """The server checks nothing, and a damaged file can abort it or make its answers NaN."""
        before = await asyncio.shield(self.checksum)
        return before is not None and before == await asyncio.to_thread(_checksum, self.path)


class Store:
    def __init__(self, edge: str, settings: PromptStore, *, prefers_ram: bool) -> None:
        """Deletes what a killed agent has left. Raises OSError."""
        on_disk = state_path("prompts", edge)
        prefix = f"slotwise-prompts-{file_name(str(on_disk.absolute()))}-"
        default = SHARED_MEMORY if prefers_ram and SHARED_MEMORY.is_dir() else on_disk.parent
        parent = settings.folder or default
        for each in {parent, SHARED_MEMORY, on_disk.parent}:
            for old in each.glob(f"{glob.escape(prefix)}*"):
                shutil.rmtree(old, ignore_errors=True)
        parent.mkdir(parents=True, exist_ok=True)
        self.folder = Path(tempfile.mkdtemp(prefix=prefix, dir=parent)).absolute()  # mode 700
        self._is_in_ram = _is_in_ram(self.folder)
        self._settings, self.saved = settings, list[Saved]()
        self._size = settings.size or (
            _OF_RAM * _meminfo("MemTotal") if self._is_in_ram else _ON_DISK
        )
        self._writes: deque[tuple[float, int]] = deque()

    @property
    def used(self) -> int:
        return sum(each.size for each in self.saved)

    def folder_of(self, replica: Replica) -> Path:
        """Raises OSError."""
        folder = self.folder / f"{replica.service.id}-{replica.number}"
        for each in (self.folder, folder):  # a cleaner of old files may have deleted either
            each.mkdir(mode=0o700, exist_ok=True)
        if (found := self.folder.lstat()).st_uid != os.getuid() or found.st_mode & 0o077:
            raise PermissionError(0, "its folder is no longer private")
        return folder

    def of(self, replica: Replica) -> list[Saved]:
        return [each for each in self.saved if each.replica is replica]

    def why_no_room(self, size: int, spared_since: float) -> str:
        """Why a file of about this size may not be written, or nothing.

        The oldest make way, but not those that have been saved since that time.
        """
        now, settings = monotonic(), self._settings
        needed = size + sum(each.size for each in self.saved if each.saved_at >= spared_since)
        while self._writes and self._writes[0][0] < now - _DAY:
            self._writes.popleft()
        if needed > self._size:
            return "they are larger than the `prompt_store`"
        if not self._is_in_ram and size + sum(n for _, n in self._writes) > settings.writes_a_day:
            return "the `prompt_store` has had its `writes_a_day`"
        free = shutil.disk_usage(self.folder).free
        free = min(free, _meminfo("MemAvailable")) if self._is_in_ram else free
        if needed > _OF_WHAT_IS_FREE * (free + self.used):
            return f"there is too little free {'RAM' if self._is_in_ram else 'disk'}"
        self._shrink_to(min(self._size, _OF_WHAT_IS_FREE * (free + self.used)) - size)
        return ""

    def note_write(self, size: int) -> None:
        self._writes.append((monotonic(), size))

    def add(self, saved: Saved) -> None:
        self.saved.append(saved)
        self._shrink_to(self._size)

    def _shrink_to(self, size: float) -> None:
        while self.saved and self.used > size:
            self.delete([min(self.saved, key=lambda each: each.used_at)])

    def delete(self, unwanted: Iterable[Saved]) -> None:
        for each in {*unwanted}.intersection(self.saved):
            self.saved.remove(each)
            _unlink_soon(each.path)

    def sweep(self, replica: Replica) -> None:
        """Deletes what a save that failed has left. Call it once the server has gone."""
        known = {each.path for each in self.saved}
        with suppress(OSError):
            for path in set(self.folder_of(replica).iterdir()) - known:
                _unlink_soon(path)

    async def close(self) -> None:
        await asyncio.to_thread(shutil.rmtree, self.folder, ignore_errors=True)


def _unlink_soon(path: Path) -> None:
    """To free gigabytes takes a while, and that happens when the last descriptor is closed."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_PATH | os.O_NOFOLLOW)
        try:
            path.unlink()
        finally:
            asyncio.get_running_loop().run_in_executor(None, os.close, descriptor)


def _checksum(path: Path) -> int | None:
    """None if the file cannot be read."""
    with suppress(OSError), path.open("rb", buffering=0) as file:
        checksum, piece = 0, bytearray(_PIECE)
        while count := file.readinto(piece):
            checksum = zlib.crc32(memoryview(piece)[:count], checksum)
        return checksum << 64 | file.tell()
    return None


def _is_in_ram(folder: Path) -> bool:
    device = os.stat(folder).st_dev
    own = f" {os.major(device)}:{os.minor(device)} "
    mounts = Path("/proc/self/mountinfo").read_text("latin-1").splitlines()
    return any(own in line and " - tmpfs " in line for line in mounts)


def _meminfo(key: str) -> int:
    words = Path("/proc/meminfo").read_text().split()
    return 1024 * int(words[words.index(f"{key}:") + 1])
