"""`slotwise` commands, forked from a process that has done their imports, which take a second."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

_COMMANDS = ("main", "run_agent", "run_controller", "simulate", "status", "load")
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload([*(f"slotwise_cli.{name}" for name in _COMMANDS), __name__])


def _run(arguments, folder, output, log, environment):
    from slotwise_cli.main import main

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for stream, path in ((1, output), (2, log)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), stream)
    sys.argv[1:] = arguments
    main()


def run_forked(arguments, timeout, cwd="."):
    with tempfile.TemporaryDirectory() as folder:
        output, log = Path(folder, "output"), Path(folder, "log")
        process = Forked(arguments, Path(cwd).absolute(), log, output)
        try:
            code = process.wait(timeout)
        finally:
            process.kill()
        return subprocess.CompletedProcess(arguments, code, output.read_text(), log.read_text())


class Forked:
    """As much of a Popen as the tests of a server need."""

    stdout = None

    def __init__(self, arguments, folder, log, output=os.devnull):
        given = (arguments, folder, output, log, {**os.environ})
        self._process = _CONTEXT.Process(target=_run, args=given)
        self._process.start()
        self.pid, self.args = self._process.pid, arguments
        self.terminate, self.kill = self._process.terminate, self._process.kill

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)
