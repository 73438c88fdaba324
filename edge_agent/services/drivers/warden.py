"""Stands between the agent and one service at a time, so that nothing of it is ever left behind.

It adopts every orphan below it, so even a server that leaves its process group stays in reach. Its
standard input is a pipe from the agent: if the agent dies, however it dies, the pipe closes, and
the warden kills the service, frozen or not, and runs its stop command.

    in:   a line for each order, which is one of the letters below
    out:  "pid N", later "exit CODE" or "error TEXT", and "gone" once no descendant is left
    err:  the service's own output

It is run as a script with no site packages, for a quick start and little memory.
"""

import ctypes
import marshal
import os
import select
import signal
import sys
import time

RUN = b"R"
"""Followed by the command, the stop command, the folder and the environment, in marshalled hex."""
TERMINATE = b"T"
"""Followed by the number of a signal, unless it is SIGTERM."""
KILL, FREEZE, THAW = b"K", b"F", b"W"
STAND_DOWN = b"S"
"""The service is known to be gone, so its stop command is no longer due."""

LONGEST_STOP_COMMAND = 600.0
OOM_SCORE_ADJ = 1000
"""The most there is, so that the kernel kills any service before the agent."""
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_UNHEEDED = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT)
_LIBC = ctypes.CDLL(None)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        _LIBC.prctl(option, value, 0, 0, 0)


def _say(text: str) -> None:
    try:  # noqa: SIM105 - contextlib would slow every start
        os.write(1, f"{text}\n".encode(errors="replace"))
    except OSError:
        pass


def _offer_to_the_killer() -> None:
    try:
        with open("/proc/self/oom_score_adj", "wb", buffering=0) as file:
            file.write(b"%d" % OOM_SCORE_ADJ)
    except OSError:
        pass


def _spawn(command: list[str], folder: str, env: dict[str, str], *, quiet: bool = False) -> int:
    # Until it is rid of our handlers, a child would swallow the signal that is to stop it.
    signal.pthread_sigmask(signal.SIG_BLOCK, _UNHEEDED)
    if not (pid := os.fork()):
        for number in _UNHEEDED:
            signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _UNHEEDED)
    if pid:
        return pid
    status = os.dup(1)
    try:
        os.setsid()
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        _offer_to_the_killer()
        for number in (signal.SIGPIPE, signal.SIGXFSZ):
            signal.signal(number, signal.SIG_DFL)
        null = os.open(os.devnull, os.O_RDWR)
        os.dup2(null, 0)
        if quiet:
            os.dup2(null, 2)
        os.dup2(2, 1)
        os.set_blocking(1, True)  # the service before this one may have changed that
        os.chdir(folder)
        os.execvpe(command[0], command, env)
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", error)
        os.write(status, f"error cannot run {command[0]!r}: {why}\n".encode())
    finally:
        os._exit(127)


def _read(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read()
    except OSError:
        return b""


def _numbers_in(folder: str) -> list[int]:
    try:
        return [int(name) for name in os.listdir(folder) if name.isdigit()]
    except OSError:
        return []


def descendants(root: int) -> list[int]:
    found = [root]
    if os.path.exists("/proc/thread-self/children"):
        for pid in found:
            for thread in _numbers_in(f"/proc/{pid}/task"):
                found += map(int, _read(f"/proc/{pid}/task/{thread}/children").split())
        return found[1:]
    children: dict[int, list[int]] = {}
    for pid in _numbers_in("/proc"):
        if stat := _read(f"/proc/{pid}/stat").rpartition(b")")[2].split():
            children.setdefault(int(stat[1]), []).append(pid)
    for pid in found:
        found += children.get(pid, ())
    return found[1:]


def _signal_all(number: int, *, but_group: int = 0) -> set[int]:
    """Returns those that it reached."""
    reached = set()
    for pid in descendants(os.getpid()):
        try:
            if os.getpgid(pid) != but_group:
                os.kill(pid, number)
                reached.add(pid)
        except OSError:
            pass
    return reached


def _freeze(leader: int) -> None:
    """The agent signals the leader's own group, which is quicker. The rest may fork meanwhile."""
    frozen: set[int] = set()
    while not (reached := _signal_all(signal.SIGSTOP, but_group=leader)) <= frozen:
        frozen |= reached


def _reap(leader: int) -> bool:
    """Whether any child is left."""
    try:
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == leader:
                _say(f"exit {os.waitstatus_to_exitcode(ended[1])}")
    except ChildProcessError:
        return False
    return True


def _obey() -> tuple[list[str], str, dict[str, str]] | None:
    """Until the agent's pipe closes. Returns the stop command that is then due."""
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    leader, killing, unread, due = 0, False, b"", None
    while True:
        if leader and not _reap(leader):
            leader, killing = 0, False
            _say("gone")
        if killing:
            _signal_all(signal.SIGKILL)
        ready = select.select([woken, 0], [], [], 0.05 if killing else None)[0]
        if woken in ready:
            os.read(woken, 256)
        if 0 not in ready:
            continue
        if not (more := os.read(0, 65536)):
            return due
        *orders, unread = (unread + more).split(b"\n")
        for order in orders:
            if order.startswith(RUN):
                command, stop_command, folder, env = marshal.loads(
                    bytes.fromhex(order[1:].decode())
                )
                due = (stop_command, folder, env) if stop_command else None
                if command:
                    leader = _spawn(command, folder, env)
                    _say(f"pid {leader}")
            elif order == STAND_DOWN:
                due = None
            elif order.startswith(TERMINATE):
                _signal_all(int(order[1:] or signal.SIGTERM))
                _signal_all(signal.SIGCONT)
            elif order == KILL:
                killing = bool(leader)
            elif order == FREEZE:
                _freeze(leader)
            elif order == THAW:
                _signal_all(signal.SIGCONT, but_group=leader)


def _outlast_children(patience: float) -> None:
    deadline = time.monotonic() + patience
    while _reap(0):
        if time.monotonic() >= deadline:
            _signal_all(signal.SIGKILL)
        time.sleep(0.02)


def main() -> None:
    for number in _UNHEEDED:
        signal.signal(number, lambda *_: None)  # the agent decides when a service stops
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    due = _obey()
    _outlast_children(0.0)
    if due:
        _spawn(*due, quiet=True)
        _outlast_children(LONGEST_STOP_COMMAND)


if __name__ == "__main__":
    main()
