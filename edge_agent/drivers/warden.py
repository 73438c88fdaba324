"""Stands between the agent and one service, so that nothing of the service is ever left behind.

It adopts every orphan below it, so even a server that leaves its process group stays in reach, and
it exits only when they have all gone. Its standard input is a pipe from the agent: if the agent
dies, however it dies, the pipe closes and the warden kills the service, frozen or not.

    in:   one line of JSON (command, stop_command), then b"T" to terminate and b"K" to kill
    out:  "pid N", and later "exit CODE" or "error TEXT"; the service's own output goes to stderr

It is run as a script with no site packages, for a quick start and little memory.
"""

import ctypes
import json
import os
import select
import signal
import sys
import time

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_LAST_COMMAND_SECONDS = 30


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, value, 0, 0, 0)


def _say(text: str) -> None:
    try:  # noqa: SIM105 - contextlib would slow every start
        os.write(1, f"{text}\n".encode(errors="replace"))
    except OSError:
        pass


def _spawn(command: list[str], *, quiet: bool = False) -> int:
    if pid := os.fork():
        return pid
    status = os.dup(1)
    try:
        os.setsid()
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        for number in (signal.SIGPIPE, signal.SIGXFSZ):
            signal.signal(number, signal.SIG_DFL)
        null = os.open(os.devnull, os.O_RDWR)
        os.dup2(null, 0)
        if quiet:
            os.dup2(null, 2)
        os.dup2(2, 1)
        os.execvp(command[0], command)
    except OSError as error:
        os.write(status, f"error cannot run {command[0]!r}: {error.strerror}\n".encode())
    finally:
        os._exit(127)


def _descendants() -> list[int]:
    children: dict[int, list[int]] = {}
    for name in os.listdir("/proc") if os.path.isdir("/proc") else ():
        if name.isdigit():
            try:
                with open(f"/proc/{name}/stat", "rb") as stat:
                    parent = int(stat.read().rpartition(b")")[2].split()[1])
            except (OSError, IndexError):
                continue
            children.setdefault(parent, []).append(int(name))
    found = [os.getpid()]
    for pid in found:
        found += children.get(pid, ())
    return found[1:]


def _signal_all(leader: int, number: int) -> None:
    for pid in _descendants() or [-leader]:
        try:  # noqa: SIM105
            os.kill(pid, number)
        except OSError:
            pass


def _reap(leader: int) -> bool:
    """Whether any child is left."""
    try:
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == leader:
                _say(f"exit {os.waitstatus_to_exitcode(ended[1])}")
    except ChildProcessError:
        return False
    return True


def _watch(leader: int) -> bool:
    """Obeys the agent until the service is gone. Returns whether the agent died first."""
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    killing = orphaned = False
    while _reap(leader):
        if killing:
            _signal_all(leader, signal.SIGKILL)
        sources = [woken] if orphaned else [woken, 0]
        for source in select.select(sources, [], [], 0.05 if killing else None)[0]:
            order = os.read(source, 256)
            if source == 0:
                orphaned = not order
                killing = killing or orphaned or b"K" in order
                if b"T" in order:
                    _signal_all(leader, signal.SIGTERM)
                    _signal_all(leader, signal.SIGCONT)
    return orphaned


def main() -> None:
    line = b""
    while not line.endswith(b"\n") and (byte := os.read(0, 1)):
        line += byte
    if not line.endswith(b"\n"):
        return
    orders = json.loads(line)
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)  # the agent decides when a service stops
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    if orders["command"]:
        leader = _spawn(orders["command"])
        _say(f"pid {leader}")
        orphaned = _watch(leader)
    else:
        orphaned = not os.read(0, 1)
    if orphaned and orders["stop_command"]:
        last, deadline = _spawn(orders["stop_command"], quiet=True), time.monotonic()
        while _reap(0):
            if time.monotonic() > deadline + _LAST_COMMAND_SECONDS:
                _signal_all(last, signal.SIGKILL)
            time.sleep(0.05)


if __name__ == "__main__":
    main()
