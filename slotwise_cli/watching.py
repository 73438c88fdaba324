"""`agent --watch`. It looks at the path, since a watch on a file is lost when that is replaced."""

import asyncio
import fcntl
import os
import signal
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_LOOK_SECONDS = 0.5


class FileWatch:
    def __init__(self, path: Path) -> None:
        """Make it before the file is first read, so that no change is missed."""
        self._path, self._read = path, _version(path)

    async def run(self, on_change: Callable[[], None]) -> None:
        """A change counts once the file has stood still from one look to the next."""
        last = self._read
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            before, last = last, await asyncio.to_thread(_version, self._path)
            is_settled = last is not None and last == before and last != self._read
            if is_settled and await asyncio.to_thread(_whole_version, self._path) == last:
                self._read = last
                on_change()


def _version(path: Path) -> tuple[int, ...] | None:
    """None while it is missing or empty, as it is in the middle of a save."""
    with suppress(OSError):
        if (found := path.stat()).st_size:
            return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
    return None


def _whole_version(path: Path) -> tuple[int, ...] | None:
    """None while the file is open for writing, since half of it may be valid and drop services."""
    return None if is_open_for_writing(path) else _version(path)


def is_open_for_writing(path: Path) -> bool | None:
    """The kernel gives no lease on such a file.

    None if it will not say: it tells only the file's owner and root, on a local file system.
    """
    with suppress(OSError), open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # a writer that came now would send SIGIO
        try:
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except BlockingIOError:
            return True
        return False
    return None
