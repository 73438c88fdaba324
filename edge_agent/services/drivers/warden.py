"""Stands between the agent and one service at a time, so that nothing of it is ever left behind.

It adopts every orphan below it, so even a server that leaves its process group stays in reach. It
also carries out the service's stop: the stop command, the stop signal, and SIGKILL once the
service's grace is over. Its standard input is a pipe from the agent. If the agent dies, however it
dies, the pipe closes, and the warden stops the service in just the same way, or goes on doing so.

    in:   a line for each instruction, which is one of the letters below
    out:  "pid N", later "exit CODE" or "error TEXT", and "gone" once no descendant is left;
          during a stop "writing", "killed", "slow" or "failed CODE", and at its end "stopped"
    err:  the service's own output

It is run as a script with no site packages, for a quick start and little memory. Its arguments are
the descriptors of locks, which it holds until it exits.
"""

import ctypes
import marshal
import os
import select
import signal
import sys
from time import monotonic

if __name__ == "__main__":
    sys.path.append(os.path.normpath(f"{__file__}/../../../.."))

from edge_agent.services.drivers.family import descendants
from edge_agent.services.drivers.grace import LOOK_SECONDS, Grace, Writes

RUN = b"R"
"""Followed by the command, the folder and the environment, in marshalled hex."""
PLAN = b"T"
"""Followed by the `StopPlan` by which the service is to be stopped, in marshalled hex."""
OUTPUT_READ = b"H"
"""Followed by the number of bytes of output that the agent has just read, during a stop."""
STOP, FREEZE, THAW = b"X", b"F", b"W"
RELEASE = b"S"
"""The service is known to be gone, so no stop is due any more."""

StopPlan = tuple[list[str], int, float, bool]
"""The stop command, the stop signal, the stop_timeout, and whether the file gives that."""

LONGEST_STOP_COMMAND = 600.0
OOM_SCORE_ADJ = 1000
"""The most there is, so that the kernel kills any service before the agent."""
_NEVER = float("inf")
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


def _spawn(command: list[str], folder: str, env: dict[str, str]) -> int:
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
        os.dup2(2, 1)
        os.set_blocking(1, True)  # the service before this one may have changed that
        os.chdir(folder)
        os.execvpe(command[0], command, env)
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", error)
        os.write(status, f"error cannot run {command[0]!r}: {why}\n".encode())
    finally:
        os._exit(127)


def _signal_all(number: int, *, but_group: int = 0, but_family: int = 0) -> set[int]:
    """Signals the warden's descendants, and returns those that it reached."""
    reached, exempt = set(), [but_family, *descendants(but_family)] if but_family else []
    for pid in descendants(os.getpid()):
        try:
            if pid not in exempt and os.getpgid(pid) not in (but_group, but_family):
                os.kill(pid, number)
                reached.add(pid)
        except OSError:
            pass
    return reached


def _freeze(leader: int) -> None:
    """Freezes all but the leader's group, which the agent does. They may fork meanwhile."""
    frozen: set[int] = set()
    while not (reached := _signal_all(signal.SIGSTOP, but_group=leader)) <= frozen:
        frozen |= reached


class _Stop:
    """One stop of a service, from its stop command to its kill."""

    def __init__(self, plan: StopPlan, leader: int, folder: str, env: dict[str, str]) -> None:
        command, self._signal, seconds, is_fixed = plan
        self._grace = Grace(seconds, is_fixed=is_fixed)
        self.writes = Writes([] if is_fixed else descendants(os.getpid()))
        self.command = 0
        """The stop command's process, while it runs."""
        self._command_ends_at = monotonic() + max(LONGEST_STOP_COMMAND, seconds)
        self._command_done_at, self._wrote_at = _NEVER, -_NEVER
        self._look_at = monotonic() + LOOK_SECONDS
        self._is_signalled = self._is_killing = False
        self._said: set[str] = set()
        if command and (leader or not any("${PID}" in word for word in command)):
            _signal_all(signal.SIGCONT)
            if leader:
                command = [word.replace("${PID}", str(leader)) for word in command]
                own = {key: value.replace("${PID}", str(leader)) for key, value in env.items()}
                env = {"PID": str(leader)} | own
            self.command = _spawn(command, folder, env)
        else:
            self._send_signal()

    def on_command_exit(self, code: int) -> None:
        self.command, self._command_done_at = 0, monotonic()
        if code:
            _say(f"failed {code}")
            self._send_signal()

    def carry_on(self) -> None:
        """Does whatever has become due."""
        grace, now = self._grace, monotonic()
        if now >= min(self._look_at, grace.ends_at) and not (grace.is_fixed or self._is_killing):
            if has_written := self.writes.look(descendants(os.getpid())):
                self._wrote_at = now
            # The slot stays taken while the stop command runs, so a kill would gain nothing.
            grace.note(has_written=has_written or bool(self.command))
            self._look_at = now + LOOK_SECONDS
        if grace.is_extended:
            self._say_once("writing" if now < self._wrote_at + grace.seconds else "slow")
        # The stop command may only have begun a save, which a signal could cut short.
        if now >= max(self._command_done_at, grace.wrote_at) + grace.seconds / 2:
            self._send_signal()
        if self.command and now >= self._command_ends_at:
            _signal_all(signal.SIGKILL)
        if now >= grace.ends_at:
            self._is_killing = True
            if _signal_all(signal.SIGKILL, but_family=self.command):
                self._say_once("killed")
            elif self.command and "killed" not in self._said:
                self._say_once("slow")

    def _send_signal(self) -> None:
        """Sends the stop signal only once, since many servers quit unsaved at a second."""
        if not self._is_signalled:
            self._is_signalled = True
            _signal_all(self._signal)
            _signal_all(signal.SIGCONT)

    def _say_once(self, word: str) -> None:
        if word not in self._said:
            self._said.add(word)
            _say(word)


class _Ward:
    """The service that is in the warden's care."""

    def __init__(self) -> None:
        self._leader, self._folder = 0, "/"
        self._env: dict[str, str] = {}
        self._stop_plan: StopPlan | None = None
        self.stop: _Stop | None = None

    def obey(self, instruction: bytes) -> None:
        kind, rest = instruction[:1], instruction[1:].decode()
        if kind == RUN:
            command, self._folder, self._env = marshal.loads(bytes.fromhex(rest))
            if command:
                self._leader = _spawn(command, self._folder, self._env)
                _say(f"pid {self._leader}")
        elif kind == PLAN:
            self._stop_plan = marshal.loads(bytes.fromhex(rest))
        elif kind == STOP:
            self.begin_stop()
        elif kind == OUTPUT_READ:
            self.count_output(int(rest))
        elif kind == RELEASE:
            self._stop_plan = None
        elif kind == FREEZE:
            _freeze(self._leader)
        elif kind == THAW:
            _signal_all(signal.SIGCONT, but_group=self._leader)

    def begin_stop(self) -> None:
        if self.stop is None and self._stop_plan is not None:
            self.stop = _Stop(self._stop_plan, self._leader, self._folder, self._env)

    def count_output(self, size: int) -> None:
        if self.stop is not None:
            self.stop.writes.output += size

    def reap(self) -> None:
        try:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                pid, code = ended[0], os.waitstatus_to_exitcode(ended[1])
                if pid == self._leader:
                    _say(f"exit {code}")
                elif self.stop is not None and pid == self.stop.command:
                    self.stop.on_command_exit(code)
        except ChildProcessError:
            if self._leader:
                _say("gone")
            if self.stop is not None:
                self._stop_plan = None
                _say("stopped")
            self._leader, self.stop = 0, None


def _open_output() -> list[int]:
    """The warden's own reading end of the output's pipe, if it can be had.

    Without it, a service that logged a line after the agent's death would die of SIGPIPE.
    """
    try:
        return [os.open("/proc/self/fd/2", os.O_RDONLY | os.O_NONBLOCK)]
    except OSError:
        return []


def _read(source: int) -> bytes:
    """Returns nothing if the pipe is empty, or its writer has gone."""
    try:
        return os.read(source, 65536)
    except (BlockingIOError, ConnectionError):
        return b""


def main() -> None:
    for number in _UNHEEDED:
        signal.signal(number, lambda *_: None)  # the agent decides when a service stops
    for lock in sys.argv[1:]:
        os.set_inheritable(int(lock), False)
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    ward, output, has_agent, unread = _Ward(), _open_output(), True, b""
    while True:
        ward.reap()
        if not has_agent and ward.stop is None:
            return
        if ward.stop is not None:
            ward.stop.carry_on()
        pause = None if ward.stop is None else 0.05
        for source in select.select([woken, *([0] if has_agent else output)], [], [], pause)[0]:
            if source == woken:
                os.read(woken, 256)
            elif source != 0:
                ward.count_output(len(_read(source)))
            elif more := _read(0):
                *instructions, unread = (unread + more).split(b"\n")
                for instruction in instructions:
                    ward.obey(instruction)
            else:
                has_agent = False
                ward.begin_stop()


if __name__ == "__main__":
    main()
