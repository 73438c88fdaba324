"""Finds a process's descendants in /proc. Wardens use it, so it needs no site packages."""

import os


def read(path: str) -> bytes:
    """The file's content, or nothing if its process has gone or may not be looked at."""
    try:
        with open(path, "rb") as file:
            return file.read()
    except OSError:
        return b""


def numbers_in(folder: str) -> list[int]:
    try:
        return [int(name) for name in os.listdir(folder) if name.isdigit()]
    except OSError:
        return []


def descendants(root: int) -> list[int]:
    found = [root]
    if os.path.exists("/proc/thread-self/children"):
        for pid in found:
            for thread in numbers_in(f"/proc/{pid}/task"):
                found += map(int, read(f"/proc/{pid}/task/{thread}/children").split())
        return found[1:]
    children: dict[int, list[int]] = {}
    for pid in numbers_in("/proc"):
        if stat := read(f"/proc/{pid}/stat").rpartition(b")")[2].split():
            children.setdefault(int(stat[1]), []).append(pid)
    for pid in found:
        found += children.get(pid, ())
    return found[1:]
