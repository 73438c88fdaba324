"""Agents and controllers forked from a process that has done their imports, which take a second."""

import multiprocessing
import os
import subprocess
import sys
from contextlib import suppress

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["slotwise_cli.main", "slotwise_cli.run_agent", "controller.server", __name__]
)


def _run(arguments, folder, log, environment):
    from slotwise_cli.main import main

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for stream, path in ((1, os.devnull), (2, log)):
        os.dup2(os.open(path, os.O_WRONLY), stream)
    sys.argv[1:] = arguments
    main()


class Forked:
    """As much of a Popen as the tests of a server need."""

    stdout = None

    def __init__(self, arguments, folder, log):
        self._process = _CONTEXT.Process(target=_run, args=(arguments, folder, log, {**os.environ}))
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
