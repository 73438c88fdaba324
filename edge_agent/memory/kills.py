"""Keeps the kernel's kill of one service, for lack of memory, from ending the agent too.

Under cgroup v2 a whole group may go with it: by the kernel if `memory.oom.group` is set, as
Kubernetes sets it, or by systemd, which stops the scope of a terminal or of a pane of tmux.
"""

import logging
import os
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from edge_agent.memory.meters import ram
from edge_agent.services.drivers.family import read

log = logging.getLogger(__name__)

_LIMITS = ("memory.max", "memory.high", "memory.swap.max", "cpu.max")
_MOVE_SECONDS = 2.0


def spare_the_agent() -> None:
    """Call it before anything is started or measured."""
    folders = ram.folders_of(ram.PROC / "self")
    if not folders or folders[0][1] != 2:
        return
    group = folders[0][0]
    if read(f"{group}/memory.oom.group").strip() == b"1":
        try:
            (group / "memory.oom.group").write_text("0")
        except OSError:
            log.warning(
                "a service that is killed for memory will take the agent along, since %s has "
                "memory.oom.group set; on Kubernetes, the kubelet's singleProcessOOMKill unsets it",
                group,
            )
    # Limits that someone has set on the scope must go on holding.
    has_limits = any(read(f"{group}/{name}")[:3] not in (b"", b"max") for name in _LIMITS)
    is_the_users = any(part.startswith("user@") for part in group.parts)
    if (
        group.suffix == ".scope"
        and group.parent.suffix == ".slice"
        and is_the_users
        and not has_limits
    ):
        _move_beside(group)


def _move_beside(scope: Path) -> None:
    """Asks the user's systemd for a scope that outlasts a kill. One too old for that stops none."""
    properties = ["PIDs", "au", "1", str(os.getpid()), "OOMPolicy", "s", "continue"]
    properties += ["Slice", "s", scope.parent.name, "CollectMode", "s", "inactive-or-failed"]
    manager = [
        "org.freedesktop.systemd1",
        "/org/freedesktop/systemd1",
        "org.freedesktop.systemd1.Manager",
    ]
    name = f"slotwise-{os.getpid()}.scope"
    call = ["StartTransientUnit", "ssa(sv)a(sa(sv))", name, "fail", "4", *properties, "0"]
    with suppress(OSError, subprocess.SubprocessError):
        words = ["busctl", "--user", "call", "--", *manager, *call]
        subprocess.run(words, check=True, capture_output=True, timeout=_MOVE_SECONDS)
        deadline = time.monotonic() + _MOVE_SECONDS  # systemd answers first, and moves it after
        while name.encode() not in read(f"{ram.PROC}/self/cgroup") and time.monotonic() < deadline:
            time.sleep(0.01)
